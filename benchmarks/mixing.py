"""Show that the Markov chains behind ``sample`` run long enough, and time one draw.

Chains that have run for the usual number of sweeps are run that long again. If that is long enough, the two ends
of a chain are uncorrelated and have the same mean. The table gives the worst of three summaries: the mean
correlation, the mean squared correlation and log det C.
"""

import time
from typing import Any

import numpy as np

import torch_boundcorr as bc
from torch_boundcorr.priors.sampling.chain import Chains
from torch_boundcorr.support.dtypes import Array

from .timing import set_up

CHAINS = 1000
CASES: dict[str, dict[str, Any]] = {
    "dim 20, bounds (0, 1)": {"dim": 20, "lower": 0.0},
    "dim 40, bounds (0, 1)": {"dim": 40, "lower": 0.0},
    "dim 10, bounds (−1, 0)": {"dim": 10, "upper": 0.0},
    "dim 5, upper −0.249": {"dim": 5, "upper": -0.249},
    "dim 20, zeros beyond lag 2": {"dim": 20, "fixed": bc.patterns.banded(20, 2)},
    "dim 8, two known at 0.999": {"dim": 8, "fixed": {(1, 0): 0.999, (3, 2): 0.999}},
    "dim 15, lag 1 above 0.95": {"dim": 15, "lower": {(i + 1, i): 0.95 for i in range(14)}},
    "dim 12, four blocks": {"dim": 12, "groups": bc.patterns.blocks(np.arange(12) // 3)},
    "dim 20, positive Toeplitz": {"dim": 20, "lower": 0.0, "groups": bc.patterns.toeplitz(20)},
    "dim 36, positive Toeplitz": {"dim": 36, "lower": 0.0, "groups": bc.patterns.toeplitz(36)},
    "dim 36, Toeplitz": {"dim": 36, "groups": bc.patterns.toeplitz(36)},
    "dim 36, six positive blocks": {"dim": 36, "lower": 0.0, "groups": bc.patterns.blocks(np.arange(36) // 6)},
}


def summaries(factors: Array) -> Array:
    matrices = factors @ factors.swapaxes(1, 2)
    return np.stack([matrices.mean((1, 2)), (matrices**2).mean((1, 2)), np.linalg.slogdet(matrices)[1]])


def seconds_for_a_draw(dim: int, **structure: Any) -> float:
    """That of a prior's first, which includes finding the chain's start and its lines."""
    prior = bc.BoundedLKJCholesky(dim, **structure)
    start = time.perf_counter()
    prior.sample()
    return time.perf_counter() - start


def mixing() -> None:
    print(f"Monte Carlo error: {CHAINS**-0.5:.2f} for a correlation, and {(2 / CHAINS) ** 0.5:.2f} for a drift\n")
    print("| structure | one draw, s | sweeps | correlation | drift, sd |\n|---|---|---|---|---|")
    for name, structure in CASES.items():
        seconds = seconds_for_a_draw(**structure)
        chains = Chains(bc.bounded_corr_cholesky(**structure)._structure, np.ones(CHAINS), np.random.default_rng(0))
        first, second = summaries(chains.run()), summaries(chains.run())
        correlation = max(abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(first, second, strict=True))
        drift = max(abs(first.mean(1) - second.mean(1)) / second.std(1))
        print(f"| {name} | {seconds:.2f} | {chains.num_sweeps} | {correlation:.2f} | {drift:.2f} |", flush=True)


def ties() -> None:
    print("| dim | bounds (0, 1), s | with Toeplitz ties, ratio | with blocks of 10, ratio |\n|---|---|---|---|")
    for dim in (100, 300):
        alone = seconds_for_a_draw(dim, lower=0.0)
        patterns = bc.patterns.toeplitz(dim), bc.patterns.blocks(np.arange(dim) // 10)
        toeplitz, blocks = (seconds_for_a_draw(dim, lower=0.0, groups=groups) / alone for groups in patterns)
        print(f"| {dim} | {alone:.1f} | {toeplitz:.1f} | {blocks:.1f} |", flush=True)


if __name__ == "__main__":
    set_up()
    seconds_for_a_draw(12, lower=0.0)  # loads Pyro and the kernels
    mixing()
    ties()
