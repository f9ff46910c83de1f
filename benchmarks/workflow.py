"""The steps after the draws, and the guide for hierarchies: their accuracy, and their speed beside the alternatives."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.special
import scipy.stats
import torch
from pyro.infer import NUTS, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal

import torch_boundcorr as bc

from .mixed_models import MODELS, ohio, simulated
from .timing import set_up

#: These are the normal, count and nonlinear hierarchies.
SMOOTH = [name for name in MODELS if name not in ("verbagg", "contraception")]
# AutoMultivariateNormal would take too long on more latents than this.
MAX_FULL = 310


def timed(call: Callable[[], Any]) -> tuple[Any, float, list[Any]]:
    """Return a call's result, its CPU seconds and the classes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = call()
    return result, time.process_time() - start, [warning.category for warning in caught]


def sampled(model: Any, draws: int = 2000) -> tuple[Any, float]:
    mcmc = bc.MCMC(NUTS(model), draws, num_chains=2)
    return mcmc, timed(mcmc.run)[1]


def trained(model: Any, kind: Any = None, steps: int = 3000, lr: float = 0.005) -> Any:
    pyro.clear_param_store()
    optim = pyro.optim.Adam({"lr": lr})  # type: ignore[attr-defined]
    svi = bc.SVI(model, (kind or bc.AutoRecentred)(model), optim, Trace_ELBO())
    timed(partial(svi.train, steps))
    return svi


def elbo(svi: Any) -> float:
    """Average the ELBO over steps that barely move the guide."""
    svi.optim = pyro.optim.Adam({"lr": 1e-12})  # type: ignore[attr-defined]
    return float(-timed(partial(svi.train, 1000))[0].mean())


def errors(svi: Any, mcmc: Any) -> tuple[float, float]:
    """Return the worst error of a mean in sds, and the worst factor of an sd, over the entries of all the sites."""
    right = mcmc.get_samples()
    found = bc.Predictive(svi.model, guide=svi.guide, num_samples=4000, return_sites=list(right))()
    own, other = (torch.cat([draws[name].reshape(4000, -1) for name in right], 1) for draws in (found, right))
    own, other = own[:, other.std(0) > 1e-12], other[:, other.std(0) > 1e-12]
    mean_errors, ratios = (own.mean(0) - other.mean(0)) / other.std(0), own.std(0) / other.std(0)
    return mean_errors.abs().max().item(), ratios.log().abs().max().exp().item()


def hierarchies(names: list[str], seeds: int) -> None:
    columns = ["model", "evidence's error", "its time, as a share", "`Predictive`, ratio"]
    columns += ["guide: mean's error", "sd's factor", "`check` warned", "lead in the ELBO"]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for name in names:
        model = MODELS[name]()
        sampled(model, draws=100)  # this loads the kernels
        pyro.set_rng_seed(0)
        mcmc, sampling = sampled(model)
        (_, error), weighing, _ = timed(mcmc.log_evidence)
        some = {site: values[:400] for site, values in mcmc.get_samples().items()}
        pyros = 10 * timed(partial(pyro.infer.Predictive(model, some), is_observed=False))[1]
        ours = timed(partial(bc.Predictive(model, mcmc.get_samples()), is_observed=False))[1]
        worst, num_warned, elbos = np.zeros(2), 0, []
        for seed in range(seeds):
            pyro.set_rng_seed(seed)
            svi = trained(model)
            worst = np.maximum(worst, errors(svi, mcmc))
            num_warned += bc.GuideWarning in timed(svi.check)[2]
            elbos.append(elbo(svi))
        size = sum(values[0].numel() for values in some.values())
        kinds = [AutoNormal, AutoMultivariateNormal] if size <= MAX_FULL else [AutoNormal]
        rivals = [elbo(trained(partial(model, form), kind, lr=0.02)) for kind in kinds for form in (True, False)]
        print(
            f"| {name} | {error:.3f} | {weighing / sampling:.2f} | {pyros / ours:.0f} | {worst[0]:.2f} | "
            f"{worst[1]:.2f} | {num_warned} of {seeds} | {min(elbos) - np.nanmax(rivals):.1f} |",
            flush=True,
        )


def binary(_: list[str], seeds: int) -> None:
    num_warned = sum(bc.GuideWarning in timed(trained(ohio()).check)[2] for _ in range(seeds))
    print(f"On 537 groups of four binary answers, check warned in {num_warned} runs of {seeds}.")


def calibration(*_: Any) -> None:
    """Count the estimates of the evidence that are within two errors of a quadrature's, on 100 simulated data sets."""

    def model(y: Any, errors: Any) -> None:
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("effects", dist.Normal(0.0, spread)), errors), obs=y)

    scores, grid = [], (np.arange(6000) + 0.5) / 1000
    for seed in range(100):
        pyro.set_rng_seed(seed)
        sds = 0.2 + 2 * torch.rand([5, 30, 100][seed % 3])
        y = torch.randn(len(sds)) * (sds.square() + torch.rand(())).sqrt()
        logs = scipy.stats.norm.logpdf(y, 0, np.hypot(grid[:, None], sds.numpy())).sum(1)
        expected = scipy.special.logsumexp(logs + scipy.stats.halfnorm.logpdf(grid)) - np.log(1000)
        value, error = timed(sampled(partial(model, y, sds), draws=500)[0].log_evidence)[0]
        scores.append((value - expected) / error)
    print(
        f"{np.mean(np.abs(scores) < 2):.0%} of the estimates are within two standard errors. In those units, their "
        f"mean is {statistics.mean(scores):.2f} and their sd {statistics.stdev(scores):.2f}."
    )


def large(*_: Any) -> None:
    model = simulated(20_000)
    trained(simulated(20))
    print(f"On 20,000 groups, the guide took {timed(partial(trained, model))[1]:.0f} CPU seconds.", flush=True)
    print(f"Two chains of 1,000 draws took {sampled(model, draws=1000)[1]:.0f}.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (hierarchies, binary, calibration, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {list(parts)}")
    parser.add_argument("--models", nargs="*", default=SMOOTH)
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    set_up()
    for part in arguments.parts:
        parts[part](arguments.models, arguments.seeds)
