"""Time `log_normalizer` by dim, show whether its errors are honest, and time a latent concentration."""

import argparse
import math
import time
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import torch_boundcorr as bc
from torch_boundcorr.priors.normalizer.bridge import estimate

from .timing import compare, ordinary_factors, set_up


def print_times() -> None:
    print("| structure | tolerance | log Z | standard error | seconds |\n|---|---|---|---|---|")
    cases: list[tuple[str, dict[str, Any]]] = [
        ("positive", {"dim": dim, "lower": 0.0}) for dim in (3, 5, 10, 12, 18, 25, 32)
    ]
    cases += [("negative", {"dim": dim, "upper": 0.0}) for dim in (12, 25)]
    cases += [("Toeplitz", {"dim": dim, "groups": bc.patterns.toeplitz(dim)}) for dim in (12, 25)]
    bc.log_normalizer(bc.bounded_corr_matrix(3, upper=0.0))  # loads the kernels
    for name, structure in cases:
        start, tolerance = time.perf_counter(), 0.03 if structure["dim"] < 20 else 0.2
        value, error = bc.log_normalizer(bc.bounded_corr_matrix(**structure), tolerance=tolerance)
        seconds = time.perf_counter() - start
        print(
            f"| {name}, dim {structure['dim']} | {tolerance} | {value:.3f} | {error:.3f} | {seconds:.1f} |", flush=True
        )


def print_coverage(count: int) -> None:
    """The estimator is run on structures that have a closed form, which it is not told."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(count):
        dim, concentration = int(rng.integers(3, 13)), math.exp(rng.uniform(math.log(0.2), math.log(1000)))
        tree = [(i, int(rng.integers(i))) for i in range(1, dim)]
        structures: list[dict[str, Any]] = [
            {"lower": dict.fromkeys(tree, 0.0)},
            {"fixed": {pair: rng.uniform(-0.8, 0.8) for pair in tree}},
            {"groups": bc.patterns.exchangeable(dim)},
        ]
        kind = rng.integers(3)
        constraint, concentration = bc.bounded_corr_matrix(dim, **structures[kind]), concentration + (kind == 2)
        value, error, _ = estimate(constraint._structure, float(concentration), 0.03)
        scores.append((value - bc.log_normalizer(constraint, concentration)[0]) / error)
    within = np.mean(np.abs(scores) < 2)
    print(f"\n{within:.1%} of {count} estimates are within two standard errors.", end=" ")
    print(f"In those units, their mean is {np.mean(scores):.2f} and their sd {np.std(scores):.2f}.", flush=True)


def gradient_task(dim: int, has_site: bool, is_latent: bool) -> Any:
    data = torch.randn(100, dim) @ ordinary_factors(dim, 1).T

    def model() -> None:
        drawn = pyro.sample("concentration", dist.Gamma(6.0, 1.0)) if has_site else 2.0
        prior = bc.BoundedLKJCholesky(dim, drawn if is_latent else 2.0, lower=0.0, normalized=True)
        factor = pyro.sample("L", prior)
        with pyro.plate("rows", len(data)):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(dim), scale_tril=factor), obs=data)

    point, potential, _, _ = initialize_model(model)
    return partial(potential_grad, potential, {name: 0.1 * value for name, value in point.items()})


def print_gradients() -> None:
    print("\n| Pyro gradient, latent against fixed | latent, ms | fixed, ms | ratio |\n|---|---|---|---|")
    with pyro.validation_enabled(False):  # as MCMC runs it
        for dim in (4, 10):
            latent = gradient_task(dim, True, True)
            compare(f"dim {dim}, both with the Gamma site", latent, gradient_task(dim, True, False))
            compare(f"dim {dim}, the fixed one without it", latent, gradient_task(dim, False, False))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--estimates", type=int, default=300, help="how many estimates are held against closed forms")
    count = parser.parse_args().estimates
    set_up()
    print_times()
    print_coverage(count)
    print_gradients()
