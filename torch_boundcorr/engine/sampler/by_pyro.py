"""Pyro's NUTS on a density, one chain after another."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.dtypes import Array
from ...support.threads import pyro_turn
from .chains import Chains, Density, Log, Settings, latest_points
from .moving import Frame

__all__ = ["run_chains"]


def run_chains(
    density: Density, starts: list[tuple[Array | Frame, int]], settings: Settings, tick: Callable[..., Any]
) -> list[Chains]:
    """Run a chain from each start, which comes with its seed."""
    with pyro_turn():
        from pyro import poutine

        with torch.random.fork_rng(devices=[]), poutine.block(), torch.enable_grad():
            return [_run_chain(density, start, seed, settings, tick) for start, seed in starts]


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, density: Density, point: Tensor) -> Tensor:
        value, ctx.slope = density(point.numpy(force=True))
        return point.new_tensor(-value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, -grad * torch.from_numpy(ctx.slope)


def _run_chain(
    density: Density, start: Array | Frame, seed: int, settings: Settings, tick: Callable[..., Any]
) -> Chains:
    from pyro.infer import NUTS

    log = Log.empty(settings, len(start.origin if isinstance(start, Frame) else start))
    density = partial(log.evaluate, density)
    if isinstance(start, Frame):
        density, start = partial(start.density_at, density), np.zeros(len(start.origin))
    trajectory: list[Tensor] = []

    def potential(point: dict[str, Tensor]) -> Tensor:
        trajectory.append(point["u"].detach())
        return _Potential.apply(density, point["u"])

    kernel = NUTS(
        potential_fn=potential,
        step_size=settings.step_size or 1.0,
        adapt_step_size=settings.adapts_step_size,
        full_mass=settings.has_low_rank,
        target_accept_prob=settings.acceptance,
        max_tree_depth=settings.depth,
    )
    torch.default_generator.manual_seed(seed)
    kernel.initial_params = point = {"u": torch.from_numpy(start)}
    kernel.setup(settings.warmup)
    leapfrogs, moved = [], []
    ends: list[Array] = []
    for transition in range(settings.warmup + settings.draws):
        before = point["u"]
        trajectory.clear()
        point = kernel.sample(point)
        log.keep(point["u"].numpy(force=True))
        leapfrogs.append(len(trajectory))
        if transition >= settings.warmup and len(kernel.diagnostics()["divergences"]) > len(ends):
            ends.append(trajectory[-1].numpy())
        moved.append(not torch.equal(before, point["u"]))
        tick()
    diverging = np.isin(np.arange(settings.draws), kernel.diagnostics()["divergences"])
    unknown = np.full(settings.draws, np.nan)
    return Chains(
        points=log.points,
        diverging=diverging,
        leapfrogs=np.array(leapfrogs[settings.warmup :]),
        moved=np.array(moved[settings.warmup :]),
        whole_draws=log.whole_draws,
        rejected=log.rejected,
        divergence_ends=latest_points(ends, len(start)),
        log_densities=unknown,
        energies=unknown,
        acceptances=unknown,
        step_sizes=np.full(settings.draws, kernel.step_size),
    )
