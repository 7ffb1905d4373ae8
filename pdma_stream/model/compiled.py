"""Compiles the few loops that cannot be written as array operations."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use and keep the result on disk. The GIL is let go, so Kafka's heartbeats go on."""
    try:
        return cast(Function, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # No folder to keep it in can be written.
        return cast(Function, numba.njit(nogil=True)(function))


def compiled_in_place(function: Function) -> Function:
    """As `compiled`, for a function that makes and returns no array, and calls only others of its kind.

    It needs no runtime of numba's. So it counts no references to its many arrays, and it loads faster.
    """
    return _without_runtime(function, no_cpython_wrapper=False)


def compiled_inner(function: Function) -> Function:
    """As `compiled_in_place`, for a function that only compiled code calls. It compiles in half the time."""
    dispatcher: Any = _without_runtime(function, no_cpython_wrapper=True)
    if dispatcher is not function:
        dispatcher.__class__ = _InnerDispatcher
    return cast(Function, dispatcher)


def _without_runtime(function: Function, **options: bool) -> Function:
    dispatcher: Any = numba.njit(nogil=True, _nrt=False, no_cfunc_wrapper=True, **options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set.
        return function
    with suppress(RuntimeError):
        dispatcher._cache = _QuickCache(function)
    # Else it is compiled anew for each constant that a caller passes.
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: template_for(tuple(map(unliteral, args)), named)
    return cast(Function, dispatcher)


class _InnerDispatcher(CPUDispatcher):  # type: ignore[misc]
    def __call__(self, *arguments: object) -> None:
        """numba's own would crash the process."""
        raise TypeError(f"only compiled code can call {self.__name__}")


class _QuickCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, sig: object, target_context: object) -> Any:
        """numba's own first sets up its whole compiler, which takes longer than all the loading."""
        with suppress(AttributeError, OSError):  # The method is private, and may go.
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)
