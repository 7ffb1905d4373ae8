"""Which stations of a large network each region holds: its own, and those nearest to them."""

from functools import cached_property

import numpy as np

from pdma_stream.arrays import Floats, Ints, Mask

TIMES_A_REGION = 4
"""A compact region then has about half its width on every side. Up to four regions hold everything."""
LEAST_STATIONS = 256
_NO_CLOUDS: Ints = np.empty(0, np.int64)


class Surroundings:
    """Regions and stations are given by index."""

    def __init__(self, points: Floats, region_of: Ints, working: Mask, clouds: Ints = _NO_CLOUDS) -> None:
        """`working` leaves out the `clouds`, which every region holds."""
        self._points, self._region_of, self._working, self._clouds = points, region_of, working, clouds
        own = np.bincount(region_of, working)
        self._counts = np.ceil(np.maximum(TIMES_A_REGION * np.maximum(own, own.mean()), LEAST_STATIONS))
        self.is_whole = self._counts >= working.sum()
        """For each region, whether it holds all stations."""

    def of(self, region: int) -> Mask:
        """The stations that the region holds."""
        held = np.full(len(self._points), self.is_whole[region])
        if not self.is_whole[region]:
            held[self._stations[region]] = True
        return held

    def hold(self, regions: Ints, stations: Ints) -> Mask:
        """Whether each of these regions holds the station beside it."""
        is_held = self.is_whole[regions] | (self._region_of[stations] == regions)
        for region in np.unique(regions[~is_held]).tolist():
            rows = ~is_held & (regions == region)
            is_held[rows] = np.isin(stations[rows], self._stations[region])
        return np.asarray(is_held)

    @cached_property
    def _stations(self) -> dict[int, Ints]:
        return {region: self._nearest_to(region) for region in np.flatnonzero(~self.is_whole).tolist()}

    def _nearest_to(self, region: int) -> Ints:
        from scipy.spatial import KDTree  # Slow to import, and not needed in a small network.

        is_own, count = self._working & (self._region_of == region), int(self._counts[region])
        own, others = self._points[is_own], np.flatnonzero(self._working & ~is_own)
        # The distance to the region's box rules most stations out, and is cheap.
        points = self._points[others]
        to_box = np.linalg.norm(points - np.clip(points, own.min(axis=0), own.max(axis=0)), axis=1)
        others = others[to_box <= np.partition(to_box, last := min(2 * count, len(others) - 1))[last]]
        apart = KDTree(own).query(self._points[others])[0]
        nearest = others[np.argsort(apart, kind="stable")[: count - len(own)]]
        return np.union1d(np.flatnonzero(is_own), np.append(nearest, self._clouds))
