"""Sorting events by time. Those of one time keep their order."""

from typing import TypeVar

import numpy as np

from pdma_stream.arrays import Floats, Ints
from pdma_stream.events import Events

Timed = TypeVar("Timed", bound=Events)


def by_time(table: Timed) -> Timed:
    """Rows without a time come first."""
    time = np.nan_to_num(table.time, nan=-1) if np.isnan(table.time).any() else table.time
    if _ascends(time):
        return table
    order = _rough_order(time)
    if not _ascends(time := time[order]):
        order = order[np.argsort(time, kind="stable")]
    columns = table.columns()
    for name, column in columns.items():
        if name not in table.texts or column.any():  # Moving texts is slow, even empty ones.
            columns[name] = column.take(order)
    return type(table)(**columns)


def _ascends(time: Floats) -> bool:
    return bool((time[1:] >= time[:-1]).all())


def _rough_order(time: Floats) -> Ints:
    """The sorting order, which may be wrong only for times that nearly tie.

    Each time and its row number are packed into one integer. Sorting those is faster than a stable argsort.
    """
    row_bits = len(time).bit_length()
    scaled = time - time.min()
    scaled /= scaled.max()
    scaled *= 2.0 ** (62 - row_bits)
    keys: Ints = scaled.astype(np.int64)
    keys <<= row_bits
    keys |= np.arange(len(time))
    keys.sort()
    keys &= (1 << row_bits) - 1
    return keys
