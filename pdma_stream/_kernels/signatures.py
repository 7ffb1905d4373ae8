"""A kernel's argument types, read from its annotations, so that it can be compiled before it is called."""

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, get_args, get_origin, get_type_hints

import numba
import numpy as np

from pdma_stream.arrays import Floats, Ints, Mask

TWO_AXES = "two axes"
"""Marks the annotation of a matrix. Any other array has one axis. All are contiguous and writable."""

FloatMatrix: TypeAlias = Annotated[Floats, TWO_AXES]
IntMatrix: TypeAlias = Annotated[Ints, TWO_AXES]
MaskMatrix: TypeAlias = Annotated[Mask, TWO_AXES]


def signature_of(function: Callable[..., Any]) -> tuple[Any, ...]:
    hints = get_type_hints(function, include_extras=True)
    return tuple(numba.typeof(example_of(hint)) for name, hint in hints.items() if name != "return")


def example_of(hint: Any) -> Any:
    """A value of this type. Its arrays are empty."""
    if hint in (bool, int, float):
        return hint()
    if hasattr(hint, "_fields"):
        return hint(*map(example_of, get_type_hints(hint, include_extras=True).values()))
    is_matrix = get_origin(hint) is Annotated
    element = get_args(hint)[0] if is_matrix else hint
    while get_args(element):
        element = get_args(element)[-1]
    return np.empty((0, 0) if is_matrix else 0, element)
