"""Show that the Markov chains behind ``sample`` run long enough, and time construction and one draw.

Chains that have run for the usual number of sweeps are run that long again. If that is long enough, the two ends
of a chain are uncorrelated and have the same mean. The table gives the worst of three summaries: the mean
correlation, the mean squared correlation and log det C.
"""

import time
from typing import Any

import numpy as np
import torch

import torch_boundcorr as bc
from torch_boundcorr.priors.sampling.chain import Chains
from torch_boundcorr.support.dtypes import Array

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
}


def summaries(factors: Array) -> Array:
    matrices = factors @ factors.swapaxes(1, 2)
    return np.stack([matrices.mean((1, 2)), (matrices**2).mean((1, 2)), np.linalg.slogdet(matrices)[1]])


def timed_prior(structure: dict[str, Any]) -> tuple[Any, str]:
    start = time.perf_counter()
    prior = bc.BoundedLKJCholesky(**structure)
    built = time.perf_counter()
    prior.sample()
    return prior, f"{built - start:.2f} | {time.perf_counter() - built:.2f}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    bc.BoundedLKJCholesky(2)  # imports Pyro
    print(f"Monte Carlo error: {CHAINS**-0.5:.2f} for a correlation, and {(2 / CHAINS) ** 0.5:.2f} for a drift\n")
    print("| structure | build, s | one draw, s | sweeps | correlation | drift, sd |\n|---|---|---|---|---|---|")
    for name, structure in CASES.items():
        prior, times = timed_prior(structure)
        chains = Chains(prior.support._structure, np.ones(CHAINS), np.random.default_rng(0))
        first, second = summaries(chains.run()), summaries(chains.run())
        correlation = max(abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(first, second, strict=True))
        drift = max(abs(first.mean(1) - second.mean(1)) / second.std(1))
        print(f"| {name} | {times} | {chains.num_sweeps} | {correlation:.2f} | {drift:.2f} |", flush=True)
    print(f"| dim 100, bounds (0, 1) | {timed_prior({'dim': 100, 'lower': 0.0})[1]} | | | |")
