"""Distances on the Earth, and which station a user is attached to."""

import numpy as np

from pdma_stream._kernels.shared import EARTH_RADIUS_M as EARTH_RADIUS_M
from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.settings.decisions import Radio

_FEW_SITES = 200  # Up to here, trying them all costs little more than a tree, and saves importing one.
_SCANNED_AT_ONCE = 128
_JITTER_M, _JITTER_SHARE = 100, 0.1


def points_of(lat: Floats, lon: Floats) -> Floats:
    """Points on the unit sphere. Straight lines between them rank like great circles, at the poles too."""
    lat, lon = np.radians(lat), np.radians(lon)
    across = np.cos(lat)
    return np.stack([across * np.cos(lon), across * np.sin(lon), np.sin(lat)], axis=-1)


def metres_between(a: Floats, b: Floats) -> Floats:
    """Great-circle distance between points on the unit sphere."""
    apart = a - b
    chord = np.sqrt(np.einsum("...i,...i", apart, apart))
    return np.asarray(2 * EARTH_RADIUS_M * np.arcsin(np.minimum(chord / 2, 1)))


class NearestSite:
    """Finds the nearest of some stations. Of several on one spot, the first is taken."""

    def __init__(self, points: Floats, among: Mask) -> None:
        candidates = np.flatnonzero(among)
        self._sites = candidates[np.unique(points[candidates], axis=0, return_index=True)[1]]
        self._axes = np.ascontiguousarray(points[self._sites].T)
        self._tree = None
        if len(self._sites) > _FEW_SITES:
            from scipy.spatial import KDTree

            self._tree = KDTree(points[self._sites])

    def __call__(self, points: Floats) -> Ints:
        return np.asarray(self._sites[self._tree.query(points)[1] if self._tree else self._scan(points)])

    def _scan(self, points: Floats) -> Ints:
        nearest = np.empty(len(points), np.int64)
        for start in range(0, len(points), _SCANNED_AT_ONCE):
            block = slice(start, start + _SCANNED_AT_ONCE)
            x, y, z = ((points[block, axis, None] - self._axes[axis]) ** 2 for axis in range(3))
            nearest[block] = (x + y + z).argmin(axis=1)
        return nearest


def attach(
    users: Floats, current: Ints, sites: Floats, nearest: NearestSite, radio: Radio
) -> tuple[Ints, Floats]:
    """Each user's station, NONE if uncovered, and the metres to it."""
    station = current.copy()
    metres = np.where(current == NONE, np.inf, metres_between(users, sites[current]))
    looking = np.flatnonzero(metres > min(radio.distance_threshold_m, radio.coverage_m))
    found = nearest(users[looking])
    found_metres = metres_between(users[looking], sites[found])
    changes = metres[looking] > radio.distance_threshold_m
    station[looking[changes]] = found[changes]
    metres[looking[changes]] = found_metres[changes]
    station[looking[found_metres > radio.coverage_m]] = NONE
    return station, metres


def attach_to_nearest(
    users: Floats, current: Ints, sites: Floats, nearest: NearestSite
) -> tuple[Ints, Floats]:
    """Each user's nearest site, however far, and the metres to it. The jitter of a GPS changes none."""
    found = nearest(users)
    found_metres, metres = metres_between(users, sites[found]), metres_between(users, sites[current])
    keeps = (current != NONE) & (metres - found_metres <= np.minimum(_JITTER_M, _JITTER_SHARE * found_metres))
    return np.where(keeps, current, found), np.where(keeps, metres, found_metres)
