"""Makes up stations where the users are: k-means on a sample of the fixes, in which far ones do not pull."""

import math

import numpy as np
from scipy.spatial import KDTree

from pdma_stream.arrays import Floats, Mask
from pdma_stream.errors import InputError
from pdma_stream.model import draws
from pdma_stream.model.geography import EARTH_RADIUS_M, points_of
from pdma_stream.model.stations import Stations
from pdma_stream.settings import Settings

_SEEDING_ROUNDS, _SETTLING_ROUNDS = 30, 20
_NEIGHBOURS = 20
_STRAY_FACTOR = 3
_DECIMALS = 6  # A tenth of a metre.


def sample_size(count: int) -> int:
    return max(100_000, 10 * count)


def make_stations(lat: Floats, lon: Floats, count: int, settings: Settings) -> Stations:
    """Numbered from south to north. Their sizes are left to be drawn."""
    places, fixes = np.unique(np.column_stack([lat, lon]).round(_DECIMALS), axis=0, return_counts=True)
    if len(places) < count:
        raise InputError(f"--count is {count:,}, but the fixes are at only {len(places):,} different places")
    spots, reach = _in_metres(places[:, 0], places[:, 1]), settings.radio.coverage_m
    if (usual := ~_strays(spots, reach)).sum() >= count:
        spots, fixes = spots[usual], fixes[usual]
    weights = fixes.astype(float)
    x, y, z = _settled(_seeded(spots, weights, count, reach, settings.seed), spots, weights, reach).T
    lat, lon = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(_DECIMALS)
    order = np.lexsort((lon, lat))
    ids = [f"s{number:0{len(str(count))}}" for number in range(1, count + 1)]
    return Stations.of(id=ids, lat=lat[order], lon=lon[order])


def metres_to_nearest(stations: Stations, lat: Floats, lon: Floats) -> Floats:
    chords = KDTree(_in_metres(stations.lat, stations.lon)).query(_in_metres(lat, lon))[0]
    return np.asarray(2 * EARTH_RADIUS_M * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_M), 1)))


def _in_metres(lat: Floats, lon: Floats) -> Floats:
    return EARTH_RADIUS_M * points_of(lat, lon)


def _strays(spots: Floats, reach: float) -> Mask:
    """Far lonelier than nine in ten. All fixes of a stuck receiver, as at 0,0, are one spot."""
    neighbours = min(_NEIGHBOURS, len(spots) // 10 + 1)
    loneliness = KDTree(spots).query(spots, [neighbours + 1])[0][:, 0]
    return np.asarray(loneliness > max(reach, _STRAY_FACTOR * np.quantile(loneliness, 0.9, method="lower")))


def _seeded(spots: Floats, weights: Floats, count: int, reach: float, seed: int) -> Floats:
    """k-means++ in batches. Beyond `reach`, being further away makes a spot no likelier."""
    keys, apart = np.arange(len(spots), dtype=np.uint64), np.full(len(spots), reach)
    is_site = np.zeros(len(spots), bool)
    batch = math.ceil(count / _SEEDING_ROUNDS)
    for done in range(0, count, batch):
        waits = -np.log1p(-draws.uniform(keys, draws.salt(seed, "station sites", done)))
        waits = np.where(is_site, np.inf, waits / (weights * np.maximum(apart, 1e-3) ** 2))
        chosen = np.argsort(waits, kind="stable")[: min(batch, count - done)]
        is_site[chosen] = True
        apart = np.minimum(apart, KDTree(spots[chosen]).query(spots, distance_upper_bound=reach)[0])
    return spots[is_site]


def _settled(sites: Floats, spots: Floats, weights: Floats, reach: float) -> Floats:
    """Each site moves to the middle of the fixes that it covers."""
    for _ in range(_SETTLING_ROUNDS):
        nearest = KDTree(sites).query(spots, distance_upper_bound=reach)[1]  # len(sites) if none.
        total, *sums = (
            np.bincount(nearest, each, len(sites) + 1)[:-1] for each in (weights, *(spots.T * weights))
        )
        used = total > 0
        middles = np.column_stack(sums)[used]
        sites[used] = middles * (EARTH_RADIUS_M / np.linalg.norm(middles, axis=1, keepdims=True))
    return sites
