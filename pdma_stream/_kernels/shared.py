"""What kernels share with plain Python. It is here to count in the cache key, and it does not load numba."""

from typing import TypeVar

import numpy as np

from pdma_stream.arrays import Keys

COMPILING = "compiling the inner loops, which can take up to a minute; later runs use the result"

EARTH_RADIUS_M = 6_371_008.8
MS_PER_KM = 0.015
"""The round trip that a km of distance adds: 0.01 ms in fibre, on a route that is half as long again."""
UNMEASURED_NOISE = 0.2
"""The standard deviation of a guess from distance, as a share of it."""
UNIT = 2.0**-53
"""Scales the top 53 bits of a key to a number in [0, 1)."""

Key = TypeVar("Key", np.uint64, Keys)


def mix(key: Key) -> Key:
    """SplitMix64's finalizer. It takes arrays, or single keys in compiled code."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))
