"""Compile kernels lazily with Numba, and spread a batch over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numba
import torch
from numba.core import event

from ..support.progress import notice
from ..support.threads import blas_limit
from .caching import cached, uncompiled_c_function

__all__ = ["c_function", "entry_point", "helper", "inlined", "kernel", "merged", "run"]

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract"}
_jit: Any = partial(numba.njit, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
# Starting a thread costs about as much as this many multiplications.
_WORK_PER_THREAD = 500_000


def helper(function: Callable[..., Any]) -> Any:
    """Mark a function that only compiled code calls. It is cached as part of its callers."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a helper that has one caller, into which Numba inlines it.

    Numba optimises a function again inside every function that calls it, directly or not, so the time to compile
    grows with the depth of the calls. An inlined helper adds no depth.
    """
    return _jit(inline="always")(function)


def merged(function: Callable[..., Any]) -> Any:
    """Mark a small function of numbers that LLVM must inline, so that a loop can vectorise.

    Its sums keep their order.
    """
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True, fastmath={"contract"})(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Mark a function that Python calls. It is compiled on its first call, and cached on disk."""
    return cached(_jit(no_cfunc_wrapper=True)(function), function)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, or load it from the cache, for C to call at its ``address``."""
    compiled = uncompiled_c_function(function, signature, {"error_model": "numpy", "fastmath": _FAST_MATH})
    with event.install_listener("numba:compile", _Notice()):
        cached(compiled, function).compile()
    return compiled


def _blas_threads(work: int, threads: int) -> AbstractContextManager[Any]:
    """Hold BLAS to ``threads``, if ``work`` multiplications are enough for it to start any."""
    return blas_limit(threads) if work > _WORK_PER_THREAD else nullcontext()


class _Notice(event.Listener):
    """A listener that prints a notice at the first compilation, which Numba reports only when its cache misses."""

    shown = False

    def on_start(self, _: Any) -> None:
        if not _Notice.shown:
            _Notice.shown = True
            notice("compiling CPU kernels on first use (5 to 30 s)")

    def on_end(self, _: Any) -> None:
        pass


def entry_point(function: Any, *arguments: Any) -> Any:
    """Return the kernel, compiled for arguments like these. Calling it skips Numba's look at their types."""
    with event.install_listener("numba:compile", _Notice()):
        return function.compile(tuple(map(numba.typeof, arguments)))


def _part(batched: Any, start: int, end: int) -> Any:
    return tuple(_part(item, start, end) for item in batched) if isinstance(batched, tuple) else batched[start:end]


def run(function: Any, work: int, batched: tuple[Any, ...], *constants: Any) -> None:
    """Call ``function(*batched, *constants)``, sharing the first axis among up to ``torch.get_num_threads()``.

    ``batched`` holds arrays, and after the first perhaps tuples of them. ``work`` is a rough count of the
    multiplications for one batch element.
    """
    if not function.overloads:
        with event.install_listener("numba:compile", _Notice()):
            function(*_part(batched, 0, 0), *constants)
    size = len(batched[0])
    threads = min(torch.get_num_threads(), size * work // _WORK_PER_THREAD, size) if size > 1 else 1
    if threads < 2:
        with _blas_threads(work, torch.get_num_threads()):
            function(*batched, *constants)
        return
    shares = [_part(batched, size * k // threads, size * (k + 1) // threads) for k in range(threads)]
    # No pool outlives the call, so a forked process inherits none.
    with _blas_threads(work, 1), ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(function, *share, *constants) for share in shares[1:]]
        function(*shares[0], *constants)
        for other in others:
            other.result()
