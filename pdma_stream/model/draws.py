"""Randomness without state: a draw is a hash of the seed, its purpose and the ids it concerns.

So no draw depends on which others were made before it, and a checkpoint has no generator to store.
"""

from collections.abc import Iterable, Sequence
from hashlib import blake2b

import numpy as np

from pdma_stream._kernels.shared import UNIT
from pdma_stream._kernels.shared import mix as mix
from pdma_stream.arrays import Floats, Ints, Keys


def keys_of(ids: Iterable[str]) -> Keys:
    """A 64-bit key for each id, the same on every machine."""
    digests = b"".join(blake2b(text.encode(), digest_size=8).digest() for text in ids)
    return np.frombuffer(digests, "<u8").astype(np.uint64)


def salt(seed: int, purpose: str, time: int = 0) -> np.uint64:
    return np.uint64(keys_of([f"{seed}/{purpose}/{time}"])[0])


def salted(keys: Keys, seed: int, purpose: str, time: int) -> Keys:
    """New keys, from which draws can be made for pairs with other keys."""
    return mix(keys ^ salt(seed, purpose, time))


def uniform(keys: Keys, salted_key: np.uint64 | Keys) -> Floats:
    """A number in [0, 1) for each key."""
    return (mix(keys ^ salted_key) >> np.uint64(11)) * UNIT


def pick(count: int, keys: Keys, salted_key: np.uint64) -> Ints:
    """An index below `count` for each key."""
    return (uniform(keys, salted_key) * count).astype(np.int64)


def choose(options: Sequence[float], keys: Keys, salted_key: np.uint64) -> Floats:
    return np.array(options, dtype=float)[pick(len(options), keys, salted_key)]
