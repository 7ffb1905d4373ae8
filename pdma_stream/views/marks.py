"""The map's data, which `map.js` draws. Its size is bounded, whatever the network's."""

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdma_stream.arrays import Floats, Ints
from pdma_stream.model.geography import EARTH_RADIUS_M
from pdma_stream.model.stations import Stations

MOST_MARKS = 2000
MOST_MOVES_IN_A_FRAME = 400
_CLOUD_GAP = 0.08  # As a share of the map's width.

# A mark's byte. From IN_USE on, the rest is the load in percent, rounded up.
NO_SERVER, OFF, EMPTY, IN_USE = range(4)
FULLEST = 255 - IN_USE


@dataclass(frozen=True)
class Marks:
    """A mark is a station, or in a large network the stations of one square."""

    names: list[str]
    km: Floats
    """East and north."""
    of_station: Ints

    @property
    def are_merged(self) -> bool:
        return len(self.names) < len(self.of_station)


def marks_of(stations: Stations) -> Marks:
    stations = stations[np.argsort(stations.id)]
    edge, is_cloud = stations.edge(), stations.is_cloud
    # Counted from one station, so that a network across the 180th meridian stays in one piece.
    east = ((stations.lon - edge.lon[0] + 180) % 360 - 180) * np.cos(np.radians(edge.lat.mean()))
    km = np.radians(np.stack([east, stations.lat], axis=1)) * EARTH_RADIUS_M / 1000
    km -= km[~is_cloud].min(axis=0)
    # In its true place, a cloud would shrink the edge to a dot.
    corner = km[~is_cloud].max(axis=0)
    km[is_cloud] = corner + _CLOUD_GAP * max(corner.max(), 1) * np.array(
        [[1 - n, 1] for n in range(is_cloud.sum())]
    ).reshape(-1, 2)
    ids = np.where(is_cloud, stations.id + " (cloud)", stations.id)
    first = of_station = np.arange(len(km))
    side_km = max(km.max(), 1e-3) / 500
    while len(first) > MOST_MARKS:
        _, first, of_station = np.unique(km // side_km, axis=0, return_index=True, return_inverse=True)
        side_km *= 1.2
    of_station = of_station.ravel()
    names = [
        name if count == 1 else f"{name} and {count - 1} more"
        for name, count in zip(ids[first], np.bincount(of_station), strict=True)
    ]
    return Marks(names, km[first], of_station)


def layout_of(marks: Marks, overload_threshold: float) -> dict[str, object]:
    """What all frames share."""
    return {
        "names": marks.names,
        "km": marks.km.round(3).tolist(),
        "threshold": round(overload_threshold * 100, 6),
    }


def codes_of(utilization: Floats, *, is_off: np.ndarray, is_empty: np.ndarray) -> Ints:
    in_use = IN_USE + np.minimum(np.ceil(utilization * 100), FULLEST)
    return np.select([is_off, is_empty], [OFF, EMPTY], in_use).astype(np.int64)


def frame_of(
    marks: Marks, codes: Ints, moves: Mapping[tuple[int, int], int], most_routes: int = MOST_MOVES_IN_A_FRAME
) -> dict[str, object]:
    """Stations count in the order of their ids. `moves` are by source and target."""
    loads = np.zeros(len(marks.names), np.uint8)
    np.maximum.at(loads, marks.of_station, codes.astype(np.uint8))
    routes: Counter[tuple[int, int]] = Counter()
    for (source, target), count in moves.items():
        routes[marks.of_station[source], marks.of_station[target]] += count
    drawn = routes.most_common(most_routes)
    return {
        "loads": _packed(loads),
        "routes": _packed(np.array([route for route, _ in drawn], "<u2")),
        "moves": routes.total(),
        "drawn": sum(count for _, count in drawn),
        "active": int(np.count_nonzero(codes >= IN_USE)),
    }


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()
