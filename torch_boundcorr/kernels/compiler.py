"""Compile lazily, cache on disk, and spread a batch over threads."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import torch
from numba.core import event

from ..structure.core import Array

__all__ = ["helper", "inlined", "kernel", "run"]

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_jit: Any = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})
# Starting a thread costs about as much as this many multiplications.
_WORK_PER_THREAD = 500_000


def helper(function: Callable[..., Any]) -> Any:
    """For functions that only compiled code calls. They are cached as part of their callers."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a helper with one caller.

    Numba optimises a function again inside every function that calls it, directly or not, so the time to compile
    grows with the depth of the calls. An inlined helper adds no depth.
    """
    return _jit(inline="always")(function)


def kernel(function: Callable[..., None]) -> Any:
    """For functions that Python calls, through `run`."""
    try:
        return _jit(cache=True, no_cfunc_wrapper=True)(function)
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return _jit(no_cfunc_wrapper=True)(function)


class _Notice(event.Listener):
    """Numba reports a compilation only when its cache misses."""

    shown = False

    def on_start(self, _: Any) -> None:
        if not _Notice.shown:
            _Notice.shown = True
            print("torch_boundcorr: compiling CPU kernels on first use (about 15 s)", file=sys.stderr, flush=True)

    def on_end(self, _: Any) -> None:
        pass


def run(function: Any, work: int, batched: tuple[Array, ...], *constants: Any) -> None:
    """Call ``function(*batched, *constants)``, sharing the first axis among up to ``torch.get_num_threads()``.

    ``work`` is a rough count of the multiplications for one batch element.
    """
    if not function.overloads:
        with event.install_listener("numba:compile", _Notice()):
            function(*(array[:0] for array in batched), *constants)
    size = len(batched[0])
    threads = min(torch.get_num_threads(), size * work // _WORK_PER_THREAD, size) if size > 1 else 1
    if threads < 2:
        function(*batched, *constants)
        return
    shares = [[array[size * k // threads : size * (k + 1) // threads] for array in batched] for k in range(threads)]
    # No pool outlives the call, so a forked process inherits none.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(function, *share, *constants) for share in shares[1:]]
        function(*shares[0], *constants)
        for other in others:
            other.result()
