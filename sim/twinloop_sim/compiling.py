"""Compiling with numba. Only this module uses its undocumented options, hence its upper bound."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])


def _cached(dispatcher: Any) -> Any:
    with suppress(RuntimeError):  # with nowhere to write, each process compiles for itself
        dispatcher.enable_caching()
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays, and keep the result on disk."""
    return cast(Function, _cached(njit(nogil=True, error_model="numpy")(function)))


def kernel(function: Function) -> Function:
    """Compile an entry point. Callers allocate every array, so reference counting is off."""
    return cast(Function, _cached(njit(nogil=True, error_model="numpy", _nrt=False)(function)))


def step(function: Function) -> Function:
    """Compile a step of a protocol, to be inlined into its kernel."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, njit(error_model="numpy", _nrt=False, **options)(function))
