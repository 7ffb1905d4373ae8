"""Names for the array types used throughout, and bounds on what they hold."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Indices = NDArray[np.uint32]
"""For hot compiled loops, where a signed index costs a check for counting from the end."""
Keys: TypeAlias = NDArray[np.uint64]
Mask: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.object_]

NONE = -1
"""In place of a station's or a server's index."""

MAX_CPU = 1e4
MIN_MIPS = 1e-3
MAX_AMOUNT = 1e9  # Of MIPS, GB or ms; keeps every sum finite.


def as_indices(values: ArrayLike, what: str) -> Ints:
    """numpy would take the id "12" for the index 12."""
    array = np.asarray(values)
    if array.dtype.kind in "OUS" and (
        texts := [v for v in array.ravel().tolist() if isinstance(v, str | bytes)]
    ):
        ids = "plan.user_ids" if what == "user" else "plan.server_ids"
        raise TypeError(f"a {what} is given by its index in {ids}, not by its id: {texts[0]!r}")
    return array.astype(np.int64, copy=False)
