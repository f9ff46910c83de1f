"""Time the guarded map at the size of real data, and the way from building a prior to NUTS's first gradient.

Everything is float64 on one thread. Bounds are (0, 1), and inputs are inverses of well-conditioned matrices.
"""

import time
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch.distributions.transforms import CorrCholeskyTransform

import torch_boundcorr as bc

from .timing import compare, gradient_task, ordinary_factors, pyro_task, set_up


def guarded(dim: int) -> Any:
    return bc.GuardedCorrCholeskyTransform(bc.bounded_corr_cholesky(dim, lower=0.0))


def shell_task(dim: int) -> Any:
    x = torch.randn(dim * (dim - 1) // 2)
    while torch.linalg.svdvals(factor := guarded(dim)(x))[-1] ** 2 > 1e-7:
        x = 1.25 * x
    return gradient_task(guarded(dim), factor, with_log_det=True, x=x)


def print_ratios() -> None:
    print("| work | ours, ms | baseline, ms | ratio |\n|---|---|---|---|")
    for dim in (10, 25, 50, 100, 300):
        factor = ordinary_factors(dim, 1)
        ours, stock = (gradient_task(transform, factor, True) for transform in (guarded(dim), CorrCholeskyTransform()))
        compare(f"guarded, dim {dim}", ours, stock)
        compare(f"guarded, dim {dim}, in the shell against outside it", shell_task(dim), ours)
    for dim in (25, 50, 100):
        factor = ordinary_factors(dim, 1)
        data = torch.randn(200, dim) @ factor.T
        priors = partial(bc.BoundedLKJCholesky, dim, lower=0.0, method="guarded"), partial(dist.LKJCholesky, dim)
        with pyro.validation_enabled(False):  # as MCMC runs it
            compare(f"Pyro gradient, guarded, dim {dim}", *(pyro_task(prior, factor, data) for prior in priors))


CENTRE = {"init_strategy": bc.init_to_centre, "max_plate_nesting": 0}


def structures(dim: int) -> dict[str, dict[str, Any]]:
    loadings = torch.cat([torch.randn(dim, 4), 1.5 * torch.eye(dim)], 1)
    hidden = loadings.corrcoef()
    lower, upper = bc.patterns.signs(hidden.sign() * (hidden.abs() > 0.15))
    return {
        "positive": {"lower": 1e-9},  # not the structure above, whose plan is memoised
        "negative": {"upper": 0.0},
        "known signs": {"lower": lower, "upper": upper},
        "positive Toeplitz": {"lower": 0.0, "groups": bc.patterns.toeplitz(dim)},
    }


def seconds_to_start(dim: int, structure: dict[str, Any], **options: Any) -> float:
    start = time.perf_counter()
    prior = bc.BoundedLKJCholesky(dim, **structure, method="guarded")
    point, potential, _, _ = initialize_model(lambda: pyro.sample("L", prior), **options)
    assert potential_grad(potential, point)[1].isfinite()
    return time.perf_counter() - start


if __name__ == "__main__":
    set_up()
    print_ratios()
    print(f"\n| seconds to the first gradient | {' | '.join(structures(2))} |\n|---|---|---|---|---|")
    for dim in (100, 300):
        cases = structures(dim).values()
        cells = (f"{seconds_to_start(dim, structure, **CENTRE):.1f}" for structure in cases)
        print(f"| dim {dim}, `init_to_centre` | {' | '.join(cells)} |", flush=True)
        cells = (f"{seconds_to_start(dim, structure):.1f}" for structure in cases)
        print(f"| dim {dim}, Pyro's default adds | {' | '.join(cells)} |", flush=True)
