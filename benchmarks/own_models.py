"""`bc.MCMC` beside CmdStan, NumPyro and Pyro: the least effective draws of any correlation for each CPU second."""

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pyro
from pyro.infer import NUTS

import torch_boundcorr as bc

from . import stan
from .models import WORK
from .timing import sampling_seconds, set_up

DRAWS = 1000
# A new process runs this, and prints the seconds to its first draw and its peak memory in MB.
LOOP = """
import os, sys, time, torch, torch_boundcorr as bc
from pyro.infer import NUTS
from torch_boundcorr.mcmc import sampling
from benchmarks.models import state_space
from benchmarks.timing import peak_megabytes
bc.MCMC(NUTS(state_space), 500).run(torch.randn(2))
def stop(*_):
    print(time.time() - start, peak_megabytes(), flush=True)
    os._exit(0)
sampling.run_nuts, start = stop, time.time()
bc.MCMC(NUTS(state_space), 1000).run(torch.randn(int(sys.argv[1])))
"""


def in_pyro(kind: Any, name: str, chains: int, seed: int, draws: int = DRAWS, method: str = "auto") -> stan.Result:
    work = WORK[name]
    prior, data = bc.BoundedLKJCholesky(work.dim, 2.0, lower=work.lower, method=method), work.load()
    pyro.set_rng_seed(seed)
    start = time.process_time()
    with warnings.catch_warnings(), sampling_seconds() as runs:
        warnings.simplefilter("ignore")
        mcmc = kind(NUTS(work.model), draws, num_chains=chains, disable_progbar=True)
        mcmc.run(prior, **data)
    seconds = sum(runs) or time.process_time() - start  # Pyro's own MCMC has no compile to leave out
    free = bc.free_correlations(mcmc.get_samples(group_by_chain=True)["L"], prior).numpy()
    return stan.Result(free, seconds, 0, sum(len(chain["divergences"]) for chain in mcmc._diagnostics))


def in_stan(name: str, chains: int, seed: int) -> stan.Result:
    work = WORK[name]
    given = {key: values.numpy() for key, values in work.load().items()}
    data: dict[str, Any] = {"dim": work.dim, "lb": work.lower, "n": len(next(iter(given.values())))}
    if name == "growth":
        data |= given | {"pig": given["pig"] + 1}
    elif name == "poisson":
        data |= {"counts": given["counts"].ravel().astype(int)}
    else:
        data |= {"covariates": given["x"].T, "y": given["y"].T}
    start = {"x": stan.start_at(0.9 * np.eye(work.dim) + 0.1, work.lower)}
    return stan.run(stan.build(name), data, start, DRAWS, chains, seed)


def speeds(names: list[str], seeds: int) -> None:
    from . import numpyro_models

    print("| model | `bc.MCMC` | Stan | ratio | NumPyro | ratio | divergences | gap in means, sd | worst seed |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name in names:
        in_pyro(bc.MCMC, name, 1, 0, draws=10)  # fills the caches
        chains = 2 if name in ("growth", "robust", "poisson") else 1  # the others take Stan minutes
        runs: dict[str, list[stan.Result]] = {"ours": [], "stan": [], "numpyro": []}
        for seed in range(1, seeds + 1):  # they take turns, so that all meet the same load
            runs["ours"].append(in_pyro(bc.MCMC, name, chains, seed))
            runs["stan"].append(in_stan(name, chains, seed))
            if name in numpyro_models.MODELS:
                runs["numpyro"].append(numpyro_models.run(name, DRAWS, chains, seed))
        ours, stans, numpyros = (statistics.median([run.speed for run in own] or [np.nan]) for own in runs.values())
        own, other = (np.concatenate([run.draws for run in runs[side]]) for side in ("ours", "stan"))
        gap = (abs(own.mean((0, 1)) - other.mean((0, 1))) / other.std((0, 1))).max()
        worst = min(run.speed for run in runs["ours"]) / ours
        divergences = ", ".join(
            f"{np.mean([run.divergences / run.draws[..., 0].size for run in side]):.2%}"
            for side in runs.values()
            if side
        )
        print(
            f"| {name} | {ours:,.0f} | {stans:,.1f} | {ours / stans:.1f} | {numpyros:,.1f} | {ours / numpyros:.1f} | "
            f"{divergences} | {gap:.2f} | {worst:.2f} |",
            flush=True,
        )


def against_pyro(names: list[str], _: int) -> None:
    """Run one short chain of each, as Pyro's takes minutes. Both have the guarded map, which is Pyro's quickest."""
    print("| model | Pyro | `bc.MCMC`, ratio |\n|---|---|---|")
    for name in names:
        arguments: Any = name, 1, 1, 200, "guarded"
        in_pyro(bc.MCMC, *arguments)
        compiled, own = in_pyro(bc.MCMC, *arguments).speed, in_pyro(pyro.infer.MCMC, *arguments).speed
        print(f"| {name} | {own:.2f} | {compiled / own:.0f} |", flush=True)


def _clock(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _sampling_on(cores: int, name: str, seed: int) -> float:
    """Return the seconds on the clock that two chains take on this many cores, with their warm-up."""
    limit = mock.patch("torch_boundcorr.engine.sampler.by_nutpie.usable_cores", lambda: cores)
    with limit, sampling_seconds(time.perf_counter) as seconds:
        in_pyro(bc.MCMC, name, 2, seed)
    return sum(seconds)


def starts(names: list[str], seeds: int) -> None:
    """Time all that an author waits for after an edit, in seconds. Stan's compile is with its default flags."""
    from . import numpyro_models

    print("| model | compile | NumPyro's | 2 chains, with compile | NumPyro | Stan | two cores against one |")
    print("|---|---|---|---|---|---|---|")
    stan.build(names[0], is_tuned=False).unlink()
    stans_compile = _clock(partial(stan.build, names[0], is_tuned=False))
    for name in names:
        in_pyro(bc.MCMC, name, 1, 0, draws=10)  # this loads the kernels
        compiling = _clock(partial(in_pyro, bc.MCMC, name, 1, 0, draws=2))
        both = _clock(partial(in_pyro, bc.MCMC, name, 2, 1))
        numpyros_compile = numpyros = np.nan
        if name in numpyro_models.MODELS:
            numpyro_models.compiled.cache_clear()
            numpyros_compile = _clock(partial(numpyro_models.compiled, name, DRAWS))
            numpyros = numpyros_compile + _clock(partial(numpyro_models.run, name, DRAWS, 2, 1))
        stan.build(name)
        stans = stans_compile + _clock(partial(in_stan, name, 2, 1))
        gain = statistics.median(_sampling_on(1, name, seed) / _sampling_on(2, name, seed) for seed in range(seeds))
        print(
            f"| {name} | {compiling:.2f} | {numpyros_compile:.1f} | {both:.1f} | {numpyros:.1f} | "
            f"{stans:.0f} | {gain:.2f} |",
            flush=True,
        )


def loops(_: list[str], __: int) -> None:
    print("| steps of a Python loop | seconds to the first draw | peak memory, MB |\n|---|---|---|")
    for steps in (125, 250, 500, 1000):
        output = subprocess.run([sys.executable, "-c", LOOP, str(steps)], capture_output=True, check=True).stdout
        seconds, memory = map(float, output.split())
        print(f"| {steps} | {seconds:.1f} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speeds, against_pyro, starts, loops)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {list(parts)}")
    parser.add_argument("--models", nargs="*", default=["robust", "probit", "wide"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    set_up()
    for part in arguments.parts:
        parts[part](arguments.models, arguments.seeds)
