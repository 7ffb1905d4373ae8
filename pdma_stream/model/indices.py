"""Checks the users and servers that a policy names, since compiled code does not check its indices."""

import numpy as np
from numpy.typing import ArrayLike

from pdma_stream.arrays import Ints, as_indices


def selected(values: ArrayLike, count: int, what: str) -> Ints:
    """Indices below `count`, from one index, a list of them or a mask."""
    array = np.atleast_1d(values)
    if array.dtype == bool and array.shape == (count,):
        return np.flatnonzero(array)
    indices = as_indices(array, what)
    if array.dtype == bool or array.ndim != 1 or ((indices < 0) | (indices >= count)).any():
        raise IndexError(f"not the indices or the mask of some {what}s")
    return indices
