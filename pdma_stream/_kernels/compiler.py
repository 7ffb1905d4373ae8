"""The decorators that compile a function.

Python calls a `kernel`, with exactly the types that its annotations name. Only compiled code calls an `inner`
function. All but an `allocating_kernel` run without numba's runtime, so they count no references to their
many arrays, and load faster. An inner function can return arrays within a named tuple. An allocating kernel
must never call such a one, since it would release references that nobody took.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from pdma_stream._kernels.numba_internals import dispatcher_for
from pdma_stream._kernels.signatures import signature_of

Function = TypeVar("Function", bound=Callable[..., Any])

KERNELS: list[Any] = []
"""The kernels of all modules that have been imported so far."""


def kernel(function: Function) -> Function:
    return _listed(function, dispatcher_for(function, allocates=False, from_python=True, inline=False))


def allocating_kernel(function: Function) -> Function:
    return _listed(function, dispatcher_for(function, allocates=True, from_python=True, inline=False))


def inner(function: Function) -> Function:
    return cast(Function, dispatcher_for(function, allocates=False, from_python=False, inline=False))


def inlined(function: Function) -> Function:
    """An inner function that is copied into its callers. Passing dozens of arrays would cost more than it."""
    return cast(Function, dispatcher_for(function, allocates=False, from_python=False, inline=True))


def _listed(function: Function, dispatcher: Any) -> Function:
    if dispatcher is not function:
        KERNELS.append(dispatcher)
    return cast(Function, dispatcher)


def compile_ahead(listed: Any) -> None:
    """Compile or load one of `KERNELS`, so that no later call waits for that."""
    listed.compile(signature_of(listed.py_func))
