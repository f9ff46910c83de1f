"""The models of `models` in NumPyro, with its unbounded LKJ. This needs ``pip install numpyro``."""

import time
from functools import cache
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

from .models import WORK
from .stan import Result

numpyro.enable_x64()


def growth(pig: Any, basis: Any, weight: Any) -> None:
    mean = numpyro.sample("mean", dist.Normal(0.0, 2.0).expand([4]).to_event(1))
    scale = numpyro.sample("scale", dist.HalfNormal(1.0).expand([4]).to_event(1))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    factor = numpyro.sample("L", dist.LKJCholesky(4, 2.0))
    with numpyro.plate("pigs", 72):
        effects = numpyro.sample("effects", dist.MultivariateNormal(mean, scale_tril=scale[..., None] * factor))
    numpyro.sample("weight", dist.Normal((effects[pig] * basis).sum(-1), noise), obs=weight)


def _regression(x: Any, dim: int) -> tuple[Any, Any]:
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 1.0).expand([x.shape[1], dim]).to_event(2))
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0).expand([dim]).to_event(1))
    return x @ slopes, scale[..., None] * numpyro.sample("L", dist.LKJCholesky(dim, 2.0))


def robust(x: Any, y: Any) -> None:
    mean, root = _regression(x, y.shape[1])
    degrees = numpyro.sample("degrees", dist.Gamma(2.0, 0.1))
    # Scoring the residuals keeps the factor from being broadcast over the rows.
    numpyro.factor("y", dist.MultivariateStudentT(degrees, 0.0, root).log_prob(y - mean).sum())


def wide(x: Any, y: Any) -> None:
    mean, root = _regression(x, y.shape[1])
    numpyro.sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y)


def poisson(counts: Any) -> None:
    mean = numpyro.sample("mean", dist.Normal(0.0, 2.0).expand([4]).to_event(1))
    scale = numpyro.sample("scale", dist.HalfNormal(1.0).expand([4]).to_event(1))
    factor = numpyro.sample("L", dist.LKJCholesky(4, 2.0))
    own = numpyro.sample("own", dist.Normal(0.0, 1.0).expand(counts.shape).to_event(2))
    numpyro.sample("counts", dist.Poisson(jax.numpy.exp(mean + own @ (scale[..., None] * factor).T)), obs=counts)


MODELS = {"growth": growth, "robust": robust, "wide": wide, "poisson": poisson}


def data_of(name: str) -> dict[str, Any]:
    return {key: np.asarray(value) for key, value in WORK[name].load().items()}


@cache
def compiled(name: str, draws: int) -> Any:
    """One whole chain, warm-up included, as a single compiled call."""

    def chain(key: Any, data: dict[str, Any]) -> Any:
        mcmc = MCMC(NUTS(MODELS[name]), num_warmup=draws, num_samples=draws, progress_bar=False)
        mcmc.run(key, **data, extra_fields=("num_steps",))
        return mcmc.get_samples()["L"], mcmc.get_extra_fields()

    return jax.jit(chain).lower(jax.random.PRNGKey(0), data_of(name)).compile()


def run(name: str, draws: int, chains: int, seed: int) -> Result:
    """The time leaves out compiling."""
    data = data_of(name)
    keys = jax.random.split(jax.random.PRNGKey(seed), chains)
    chain = compiled(name, draws)
    start = time.process_time()
    runs = [jax.block_until_ready(chain(key, data)) for key in keys]
    seconds = time.process_time() - start
    factors = np.stack([factor for factor, _ in runs])
    i, j = np.tril_indices(factors.shape[-1], -1)
    steps, divergences = (int(sum(extra[field].sum() for _, extra in runs)) for field in ("num_steps", "diverging"))
    return Result((factors @ factors.swapaxes(-1, -2))[..., i, j], seconds, steps, divergences)
