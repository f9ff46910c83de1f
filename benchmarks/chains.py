"""Run stock NUTS on a prior, with or without data, and count what it spends."""

import time
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size
from torch import Tensor


class Model:
    """Rows of a normal with unit scales. The likelihood is written on a triangular root of their scatter matrix."""

    def __init__(self, prior: Any, data: Tensor | None) -> None:
        self.prior, self.runs = prior, 0
        self.rows = 0 if data is None else len(data)
        self.root: Tensor | None = None if data is None else torch.linalg.qr(data).R.T

    def __call__(self) -> None:
        self.runs += 1
        factor = pyro.sample("L", self.prior)
        if self.root is not None:
            squares = torch.linalg.solve_triangular(factor, self.root, upper=False).square().sum()
            pyro.factor("rows", -squares / 2 - self.rows * factor.diagonal().log().sum())


@dataclass
class Efficiency:
    """The least effective draws of any correlation that varies, and what they cost after warm-up."""

    effective: float
    gradients: int
    seconds: float
    divergent: float
    correlations: Tensor

    @property
    def per_gradient(self) -> float:
        return 1000 * self.effective / self.gradients

    def __str__(self) -> str:
        return f"{self.per_gradient:.1f}, {self.divergent:.1%}"


def _run_chain(model: Model, draws: int, warmup: int, seed: int, **options: Any) -> tuple[Tensor, int, float, int]:
    start = time.perf_counter()

    def restart_count(kernel: Any, sample: Any, stage: str, step: int) -> None:
        nonlocal start
        if stage.startswith("Warmup"):
            model.runs, start = 0, time.perf_counter()

    pyro.set_rng_seed(seed)
    mcmc = MCMC(NUTS(model, **options), draws, warmup_steps=warmup, hook_fn=restart_count, disable_progbar=True)
    mcmc.run()
    seconds, divergences = time.perf_counter() - start, mcmc.diagnostics()["divergences"]["chain 0"]
    return mcmc.get_samples()["L"], model.runs, seconds, len(divergences)


def correlations(factors: Tensor) -> Tensor:
    rows, columns = torch.tril_indices(factors.size(-1), factors.size(-1), -1)
    return (factors @ factors.mT)[..., rows, columns]


def measure(model: Model, draws: int, warmup: int, chains: int, **options: Any) -> Efficiency:
    runs = (_run_chain(model, draws, warmup, seed, **options) for seed in range(chains))
    factors, gradients, seconds, divergences = zip(*runs, strict=True)
    values = correlations(torch.stack(factors))
    effective = effective_sample_size(values[..., values.std((0, 1)) > 1e-12]).min().item()
    return Efficiency(
        effective, sum(gradients), sum(seconds), sum(divergences) / (chains * draws), values.flatten(0, 1)
    )
