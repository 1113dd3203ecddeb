"""Compiling with numba. Only this module uses its undocumented options, hence its upper bound."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Loads a kernel without first setting up the compiler, which takes 0.3 s.

    That is sound only for code that needs nothing of numba's runtime, as a kernel does not.
    """

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)


def _cached(dispatcher: Any, cache: Any = FunctionCache) -> Any:
    with suppress(RuntimeError):  # with nowhere to write, each process compiles for itself
        dispatcher._cache = cache(dispatcher.py_func)
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays, and keep the result on disk."""
    return cast(Function, _cached(njit(nogil=True, error_model="numpy")(function)))


def kernel(function: Function) -> Function:
    """Compile an entry point. Callers allocate every array, so reference counting is off."""
    dispatcher = njit(nogil=True, error_model="numpy", _nrt=False)(function)
    return cast(Function, _cached(dispatcher, _KernelCache))


def step(function: Function) -> Function:
    """Compile a step of a protocol, to be inlined into its kernel."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, njit(error_model="numpy", _nrt=False, **options)(function))
