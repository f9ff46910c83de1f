"""Borrow the process's shared settings, and give them back however the calls of several threads overlap."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

__all__ = ["blas_limit", "one_thread", "pyro_turn", "usable_cores"]


class _Loans:
    """The settings that are borrowed just now, with the values that they had before the first loan."""

    def __init__(self) -> None:
        self.blas_limits: list[int] = []
        self.blas_before: list[int] = []
        self.torch_borrowers: list[int] = []
        self.torch_before = 1
        self.renew_locks()

    def renew_locks(self) -> None:
        self.lock = threading.Lock()
        self.pyro_lock = threading.RLock()


_loans = _Loans()
if hasattr(os, "register_at_fork"):  # the thread that holds a lock does not exist in the child
    os.register_at_fork(after_in_child=_loans.renew_locks)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def pyro_turn() -> Any:
    """Return a lock to hold while using Pyro's stack of handlers or torch's generator, which all threads share."""
    return _loans.pyro_lock


@cache
def _blas_pools() -> list[Any]:
    try:
        import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which the kernels use)
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return []
    return ThreadpoolController().select(internal_api="openblas").lib_controllers


def _apply_blas_limits() -> None:
    for pool, before in zip(_blas_pools(), _loans.blas_before, strict=True):
        pool.set_num_threads(min(_loans.blas_limits, default=before))


@contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Hold NumPy's and SciPy's BLAS to this many threads. Where limits overlap, the lowest counts."""
    with _loans.lock:
        if not _loans.blas_limits:
            _loans.blas_before = [pool.get_num_threads() for pool in _blas_pools()]
        _loans.blas_limits.append(threads)
        _apply_blas_limits()
    try:
        yield
    finally:
        with _loans.lock:
            _loans.blas_limits.remove(threads)
            _apply_blas_limits()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch and BLAS on the calling thread.

    The chains then have the cores, and no result depends on their number. Nor is torch's pool of threads started or
    used, which would hang a forked process.
    """
    with _loans.lock:
        own = torch.get_num_threads()
        if not _loans.torch_borrowers:  # a thread that starts during a loan inherits the 1
            _loans.torch_before = own
        _loans.torch_borrowers.append(threading.get_ident())
        torch.set_num_threads(1)
    try:
        with blas_limit(1):
            yield
    finally:
        with _loans.lock:
            _loans.torch_borrowers.remove(threading.get_ident())
            if threading.get_ident() not in _loans.torch_borrowers:  # torch keeps a count for each thread
                torch.set_num_threads(_loans.torch_before)
