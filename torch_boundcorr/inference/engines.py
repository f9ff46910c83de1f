"""Run NUTS on a density: nutpie's where it and Numba are installed, and otherwise Pyro's."""

import ctypes
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from .. import kernels
from ..support.dtypes import Array
from ..support.messages import warn
from .whitening import Density

__all__ = ["Chains", "Settings", "run_nuts"]


class Settings(NamedTuple):
    draws: int
    warmup: int
    chains: int
    acceptance: float
    depth: int
    seed: int
    #: How many leading coordinates of each draw to keep.
    kept: int
    is_parallel: bool


class Chains(NamedTuple):
    """The first two axes are (chain, draw)."""

    points: Array
    diverging: Array
    steps: Array


@cache
def _nutpie() -> Any:
    with warnings.catch_warnings(), suppress(ImportError):
        warnings.simplefilter("ignore")  # ArviZ announces its next version
        import nutpie.compiled_pyfunc

        return nutpie
    return None


@cache
def _advise() -> None:
    warn(
        "this runs on Pyro's NUTS, one chain after another. With nutpie and Numba it would be some 100 times as fast: "
        "install the 'fast' extra of torch_boundcorr, on Python 3.11 or later"
    )


def run_nuts(
    density: Density, start_of: Callable[[int], Array], settings: Settings, tick: Callable[..., Any]
) -> Chains:
    """``start_of`` takes a seed to a chain's start. ``tick`` is told of each transition."""
    if kernels.can_serve() and _nutpie() is not None:
        return _with_nutpie(density, start_of, settings, tick)
    _advise()
    from pyro import poutine

    with torch.random.fork_rng(devices=[]), poutine.block(), torch.enable_grad():
        torch.default_generator.manual_seed(settings.seed)
        chains = [_with_pyro(density, start_of(settings.seed + k), settings, tick) for k in range(settings.chains)]
    return Chains(*map(np.stack, zip(*chains, strict=True)))


def _with_nutpie(density: Density, start_of: Callable[[int], Array], settings: Settings, tick: Any) -> Chains:
    nutpie, seen = _nutpie(), {threading.get_ident()}
    done: list[None] = []

    def keep(point: Array) -> dict[str, Array]:
        done.append(None)
        return {"point": point[: settings.kept].copy()}

    def make_logp() -> Density:
        # nutpie's threads are not Python's, so each call would make a thread state and unmap it again, at several
        # times the cost of a small gradient. One more reference keeps that state.
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            ctypes.pythonapi.PyGILState_Ensure()
        return density

    model = nutpie.compiled_pyfunc.from_pyfunc(
        len(start_of(0)),
        make_logp,
        lambda *_: keep,
        [np.dtype(float)],
        [(settings.kept,)],
        ["point"],
        make_initial_point_fn=start_of,
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.warmup,
        chains=settings.chains,
        cores=min(settings.chains, cores) if settings.is_parallel else 1,
        seed=settings.seed,
        target_accept=settings.acceptance,
        maxdepth=settings.depth,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,  # blocking, it would answer Ctrl-C with the draws so far
    )
    results, shown = None, 0
    try:
        while results is None:
            with suppress(TimeoutError):
                results = sampler.wait(timeout=0.1)
            count = len(done)
            tick(count - shown)
            shown = count
    except BaseException:
        with suppress(Exception):
            sampler.cancel()
        raise
    import pyarrow

    def column(batches: Any, name: str) -> Array:
        arrays = [pyarrow.array(batch.column(name))[-settings.draws :] for batch in batches]
        return np.stack([(a.flatten() if name == "point" else a).to_numpy(zero_copy_only=False) for a in arrays])

    draws, statistics = results.get_arrow_trace()
    points = column(draws, "point").reshape(settings.chains, settings.draws, -1)
    return Chains(points, column(statistics, "diverging"), column(statistics, "n_steps").astype(np.int64))


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, density: Density, point: torch.Tensor) -> torch.Tensor:
        value, ctx.slope = density(point.numpy(force=True))
        return point.new_tensor(-value)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[None, torch.Tensor]:
        return None, -grad * torch.from_numpy(ctx.slope)


def _with_pyro(density: Density, start: Array, settings: Settings, tick: Any) -> Chains:
    from pyro.infer import NUTS

    steps, points = [0], []

    def potential(point: dict[str, torch.Tensor]) -> torch.Tensor:
        steps[-1] += 1
        return _Potential.apply(density, point["u"])

    kernel = NUTS(potential_fn=potential, target_accept_prob=settings.acceptance, max_tree_depth=settings.depth)
    kernel.initial_params = point = {"u": torch.from_numpy(start)}
    kernel.setup(settings.warmup)
    for _ in range(settings.warmup + settings.draws):
        steps.append(0)
        point = kernel.sample(point)
        points.append(point["u"][: settings.kept].numpy(force=True).copy())
        tick()
    diverging = np.isin(np.arange(settings.draws), kernel.diagnostics()["divergences"])
    return Chains(np.array(points[-settings.draws :]), diverging, np.array(steps[-settings.draws :]))
