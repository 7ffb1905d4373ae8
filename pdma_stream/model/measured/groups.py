"""Values that are grouped by a key, and each group's median."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import Floats, Ints


class Groups:
    """The groups are in the order of their keys. Values that come sorted take less time."""

    def __init__(self, keys: NDArray[Any], values: Floats) -> None:
        self.keys, self.of, self.sizes = np.unique(keys, return_inverse=True, return_counts=True)
        """The distinct keys, each value's group, and the size of each group."""
        self._starts = np.cumsum(self.sizes) - self.sizes
        # Sorting numbers is far quicker than ranking them, so each holds both its group and its value's rank.
        by_value, count = np.argsort(values, kind="stable"), max(len(values), 1)
        ranks = np.sort(self.of[by_value] * count + np.arange(len(values))) % count
        self._order, self._values = by_value[ranks], values

    @property
    def lower_middle(self) -> Ints:
        """Where each group's middle value is among the values. Of two, this is the lesser."""
        return np.asarray(self._order[self._starts + (self.sizes - 1) // 2])

    @property
    def upper_middle(self) -> Ints:
        return np.asarray(self._order[self._starts + self.sizes // 2])

    @property
    def lower_quartile(self) -> Ints:
        return np.asarray(self._order[self._starts + (self.sizes - 1) // 4])

    @property
    def least(self) -> Ints:
        return np.asarray(self._order[self._starts])

    @property
    def medians(self) -> Floats:
        return np.asarray((self._values[self.lower_middle] + self._values[self.upper_middle]) / 2)

    @property
    def deviations(self) -> Floats:
        """Each group's median absolute deviation."""
        return Groups(self.of, abs(self._values - self.medians[self.of])).medians

    def sums(self, values: NDArray[Any]) -> Floats:
        return np.bincount(self.of, values, len(self.keys)).astype(float)

    def greatest(self, values: Floats) -> Floats:
        result = np.full(len(self.keys), -np.inf)
        np.maximum.at(result, self.of, values)
        return result
