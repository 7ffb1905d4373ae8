"""Tables of running averages. A change makes a new table, so that a reader can keep the old one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdma_stream._kernels.measured.smoothing import Averages
from pdma_stream._kernels.signatures import example_of
from pdma_stream.arrays import NONE, Floats, Ints, Keys, Mask


def restored(saved: Mapping[str, Any] | None = None) -> Averages:
    """Empty if nothing was saved."""
    return Averages(**saved) if saved else example_of(Averages)


def selected(averages: Averages, rows: Ints | Mask) -> Averages:
    return Averages._make(column[rows] for column in averages)


def kept(averages: Averages, is_kept: Mask) -> Averages:
    return averages if is_kept.all() else selected(averages, np.flatnonzero(is_kept))


def find(sorted_keys: Keys, wanted: Keys) -> Ints:
    """Where each wanted key is, or NONE."""
    at = np.searchsorted(sorted_keys, wanted)
    return np.where(np.append(sorted_keys, np.uint64(0))[at] == wanted, at, NONE)


def with_keys(averages: Averages, keys: Keys) -> tuple[Averages, Ints]:
    """A copy that has a row for each of these sorted and distinct keys, and the rows."""
    at = np.searchsorted(averages.key, keys)
    is_new = np.append(averages.key, np.uint64(0))[at] != keys
    rows = at + np.cumsum(is_new) - is_new
    if not len(averages.key):
        grown = Averages._make(np.zeros(len(keys), column.dtype) for column in averages)
    else:
        # A new row is a copy of its neighbour without the weight, which makes it blank.
        is_old = np.ones(len(averages.key) + np.count_nonzero(is_new), bool)
        is_old[rows[is_new]] = False
        grown = selected(averages, np.maximum(np.cumsum(is_old) - 1, 0))
        grown.weight[rows[is_new]] = 0
    grown.key[rows] = keys
    return grown, rows


def weights_at(averages: Averages, time: float, max_age_s: float) -> Floats:
    return np.asarray(averages.weight * np.clip(1 - (time - averages.time) / max_age_s, 0, 1))


def shifted_ms(averages: Averages, shift_ms: Floats) -> Floats:
    """Each average, presuming that a shift since its newest sample applies to it."""
    return np.asarray(np.maximum(0, averages.ms + (shift_ms - averages.shift_ms)))


def variances(averages: Averages) -> Floats:
    return np.asarray((averages.noise * averages.ms).astype(float) ** 2 / np.maximum(averages.weight, 1))
