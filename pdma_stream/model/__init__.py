"""The paper's equations. The names of the array types are offered here too, for policies."""

from pdma_stream.arrays import MAX_AMOUNT, NONE, Floats, Ints, Keys, Mask

__all__ = ["MAX_AMOUNT", "NONE", "Floats", "Ints", "Keys", "Mask"]
