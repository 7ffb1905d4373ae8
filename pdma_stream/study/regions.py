"""Gives stations their regions."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pdma_stream.arrays import Floats
from pdma_stream.errors import InputError
from pdma_stream.events import Positions
from pdma_stream.model.geography import NearestSite, points_of
from pdma_stream.model.partition import partition
from pdma_stream.model.stations import Stations
from pdma_stream.settings import Settings


def load_of(stations: Stations, positions: Positions, settings: Settings) -> Floats:
    """How many times a user was nearest to each station in an interval, however often it reported."""
    nearest = NearestSite(points_of(stations.lat, stations.lon), ~stations.is_cloud)
    visits = zip(positions.user.tolist(), (positions.time // settings.time.interval_s).tolist(), strict=True)
    fixes = positions[np.array(list({visit: row for row, visit in enumerate(visits)}.values()))]
    index_of = {name: index for index, name in enumerate(stations.id.tolist())}
    named = fixes.station != ""
    at = [index_of[name] for name in fixes.station[named].tolist()]
    located = nearest(points_of(fixes.lat[~named], fixes.lon[~named]))
    return np.bincount(np.append(located, at).astype(np.int64), minlength=len(stations)).astype(float)


def with_regions(stations: Stations, count: int, load: Floats | None = None) -> Stations:
    """A cloud gets none, since all regions use it."""
    is_edge, edge = ~stations.is_cloud, stations.edge()
    if not 1 <= count <= len(edge):
        raise InputError(f"--count takes a number from 1 to {len(edge)}, the number of stations, not {count}")
    # A small weight for each station spreads those that nobody visits.
    weights = np.ones(len(edge)) if load is None else load[is_edge] + 1e-3
    numbers, region = (
        partition(points_of(edge.lat, edge.lon), weights, count),
        np.full(len(stations), "", object),
    )
    region[is_edge] = [f"r{n + 1:0{len(str(count))}}" for n in numbers.tolist()]
    return replace(stations, region=region)


def describe(stations: Stations, load: Floats | None) -> Iterator[str]:
    for name in stations.regions():
        own = (stations.region == name) & ~stations.is_cloud
        share = "" if load is None else f", {load[own].sum() / load.sum():.1%} of the load"
        yield f"{name}: {own.sum():,} stations{share}"
