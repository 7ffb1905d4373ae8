"""Checks the users and servers that a policy names, since compiled code does not check its indices."""

import numpy as np
from numpy.typing import ArrayLike

from pdma_stream.arrays import Ints


def as_indices(values: ArrayLike, what: str) -> Ints:
    """Refuses ids, since numpy would take the id "12" for the index 12."""
    array = np.asarray(values)
    if array.dtype.kind in "OUS" and (
        texts := [v for v in array.ravel().tolist() if isinstance(v, str | bytes)]
    ):
        ids = "plan.user_ids" if what == "user" else "plan.server_ids"
        raise TypeError(f"a {what} is given by its index in {ids}, not by its id: {texts[0]!r}")
    return array.astype(np.int64, copy=False)


def selected(values: ArrayLike, count: int, what: str) -> Ints:
    """Indices below `count`, from one index, a list of them or a mask."""
    array = np.atleast_1d(values)
    if array.dtype == bool and array.shape == (count,):
        return np.flatnonzero(array)
    indices = as_indices(array, what)
    if array.dtype == bool or array.ndim != 1 or ((indices < 0) | (indices >= count)).any():
        raise IndexError(f"not the indices or the mask of some {what}s")
    return indices
