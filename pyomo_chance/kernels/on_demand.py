"""Loops that NumPy cannot vectorize: plain Python for small work, numba for the rest."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

# Steps that plain Python takes in about the time that numba needs to start.
SMALL_WORK = 100_000


def kernel_for(function: Callable[..., Any], work: float) -> Callable[..., Any]:
    """The function itself or its compiled twin, whichever ends `work` inner steps sooner."""
    return function if work <= SMALL_WORK else compiled(function)


@cache
def compiled(function: Any) -> Callable[..., Any]:
    """A cached twin that releases the GIL. Plain functions that it calls are compiled too."""
    import numba

    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(scope.get(name), FunctionType):
            scope[name] = compiled(scope[name])
    twin = FunctionType(function.__code__, scope, function.__name__, function.__defaults__)
    try:
        return numba.njit(twin, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # no folder to write the cache to
        return numba.njit(twin, nogil=True, error_model="numpy")
