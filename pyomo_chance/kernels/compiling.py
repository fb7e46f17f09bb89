"""Compiles the kernel, or loads it from numba's cache, in a thread of its own."""

import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from pyomo_chance.kernels import layout
from pyomo_chance.kernels.search.tree import explore

# Sums may be reordered, so that they vectorize; infinities keep their meaning. Without numba's
# runtime, no references are counted.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}


@cache
def kernel() -> Future[Callable[..., None]]:
    """The compiled `explore`. The caller can keep its clock, or do other work, meanwhile."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(_compile)
    pool.shutdown(wait=False)
    return future


def _compile() -> Callable[..., None]:
    import numba

    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set.")
    records = (layout.WORK, layout.ROW, layout.LP, layout.CHANCE)
    signature = (*(numba.from_dtype(record)[::1] for record in records), numba.float64[:, ::1])
    twin = _twin(explore)
    # numba looks at one file to tell whether its cache is stale, so the name tells of the rest.
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    twin.__qualname__ += f"_{zlib.crc32(sources):x}"
    try:
        return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(twin)
    except RuntimeError:  # no folder to write the cache to
        return numba.njit(signature, nogil=True, **_OPTIONS)(twin)


def _twin(function: Any) -> FunctionType:
    """A copy that calls compiled versions of the functions that the original calls."""
    names = function.__code__.co_names
    callees = {
        n: _inner(f) for n in names if type(f := function.__globals__.get(n)) is FunctionType
    }
    return FunctionType(function.__code__, function.__globals__ | callees, function.__name__)


@cache
def _inner(function: FunctionType) -> Any:
    import numba

    # Each level of calls optimizes all below it again, so the tree's own steps are written in.
    inline = "always" if function.__module__ == explore.__module__ else "never"
    hidden = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(inline=inline, **hidden, **_OPTIONS)(_twin(function))
