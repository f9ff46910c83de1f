"""`bc.MCMC` beside CmdStan, NumPyro and Pyro: the least effective draws of any correlation for each CPU second."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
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
from torch_boundcorr.results.diagnostics import diagnostics

from . import stan
from .models import WORK
from .timing import set_up

DRAWS = 1000
# A new process runs this, and prints the time when it has its first draw.
FIRST_DRAW = """
import os, sys, time, torch, torch_boundcorr as bc
from pyro.infer import NUTS
from torch_boundcorr.support import progress
from benchmarks.models import WORK
def update(_, draws):
    if draws:
        print(time.time() - loading, flush=True)
        os._exit(0)
progress._Forecast.update = update
torch.set_default_dtype(torch.float64)
work, before = WORK[sys.argv[1]], time.time()
data = {name: values.flip(0) if sys.argv[2] == "new" else values for name, values in work.load().items()}
loading = time.time() - before
bc.MCMC(NUTS(work.model), 1000).run(work.prior(), **data)
"""


def in_pyro(kind: Any, name: str, chains: int, seed: int, draws: int = DRAWS, method: str = "auto") -> stan.Result:
    work = WORK[name]
    prior, data = bc.BoundedLKJCholesky(work.dim, 2.0, lower=work.lower, method=method), work.load()
    pyro.set_rng_seed(seed)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mcmc = kind(NUTS(work.model), draws, num_chains=chains, disable_progbar=True)
        mcmc.run(prior, **data)
    seconds = time.process_time() - start
    free = bc.free_correlations(mcmc.get_samples(group_by_chain=True)["L"], prior).numpy()
    return stan.Result(free, seconds, 0, sum(len(chain["divergences"]) for chain in mcmc._diagnostics))


def in_stan(name: str, chains: int, seed: int) -> stan.Result:
    work = WORK[name]
    given = {key: values.numpy() for key, values in work.load().items()}
    data: dict[str, Any] = {"dim": work.dim, "lb": work.lower, "n": len(next(iter(given.values())))}
    if name == "growth":
        data |= given | {"pig": given["pig"] + 1}
    else:
        data |= {"covariates": given["x"].T, "y": given["y"].T}
    start = {"x": stan.start_at(0.9 * np.eye(work.dim) + 0.1, work.lower)}
    return stan.run(stan.build(name), data, start, DRAWS, chains, seed)


def speeds(names: list[str], seeds: int) -> None:
    from . import numpyro_models

    print("| model | `bc.MCMC` | Stan | ratio | NumPyro | ratio | divergences | gap in means, sd | worst chain |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name in names:
        in_pyro(bc.MCMC, name, 1, 0, draws=10)  # fills the caches
        chains = 2 if name in ("growth", "robust") else 1  # the others take Stan minutes
        runs: dict[str, list[stan.Result]] = {"ours": [], "stan": [], "numpyro": []}
        for seed in range(1, seeds + 1):  # they take turns, so that all meet the same load
            runs["ours"].append(in_pyro(bc.MCMC, name, chains, seed))
            runs["stan"].append(in_stan(name, chains, seed))
            if name in numpyro_models.MODELS:
                runs["numpyro"].append(numpyro_models.run(name, DRAWS, chains, seed))
        ours, stans, numpyros = (statistics.median([run.speed for run in own] or [np.nan]) for own in runs.values())
        own, other = (np.concatenate([run.draws for run in runs[side]]) for side in ("ours", "stan"))
        gap = (abs(own.mean((0, 1)) - other.mean((0, 1))) / other.std((0, 1))).max()
        by_chain = [diagnostics(chain[None]).effective.min() for chain in own]
        divergences = ", ".join(
            f"{np.mean([run.divergences / run.draws[..., 0].size for run in side]):.2%}"
            for side in runs.values()
            if side
        )
        print(
            f"| {name} | {ours:,.0f} | {stans:,.1f} | {ours / stans:.1f} | {numpyros:,.1f} | {ours / numpyros:.1f} | "
            f"{divergences} | {gap:.2f} | {min(by_chain) / statistics.median(by_chain):.2f} |",
            flush=True,
        )


def against_pyro(names: list[str], _: int) -> None:
    """One short chain of each, as Pyro's takes minutes. All have the guarded map, which is Pyro's quickest here."""
    print("| model | Pyro | `bc.MCMC`, ratio | with no C++ compiler, ratio |\n|---|---|---|---|")
    for name in names:
        arguments: Any = name, 1, 1, 200, "guarded"
        in_pyro(bc.MCMC, *arguments)
        compiled, own = in_pyro(bc.MCMC, *arguments).speed, in_pyro(pyro.infer.MCMC, *arguments).speed
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, CXX="none", TORCH_BOUNDCORR_CACHE=cache),
        ):
            uncompiled = in_pyro(bc.MCMC, *arguments).speed
        print(f"| {name} | {own:.2f} | {compiled / own:.0f} | {uncompiled / own:.1f} |", flush=True)


def _clock(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _to_first_draw(name: str, data: str, cache: str) -> float:
    """From the start of a new process, less the loading of the data."""
    start, environment = time.time(), os.environ | {"TORCH_BOUNDCORR_CACHE": cache}
    command = [sys.executable, "-c", FIRST_DRAW, name, data]
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout) - start


def starts(names: list[str], _: int) -> None:
    print("| model | first, s | cached, s | new data, s | two cores against one |\n|---|---|---|---|---|")
    for name in names:
        in_pyro(bc.MCMC, name, 1, 0, draws=10)
        with tempfile.TemporaryDirectory() as cache:
            first, cached, new = (_to_first_draw(name, data, cache) for data in ("same", "same", "new"))
        both = _clock(partial(in_pyro, bc.MCMC, name, 2, 1))
        with mock.patch("torch_boundcorr.sampler.by_nutpie.usable_cores", lambda: 1):
            in_turn = _clock(partial(in_pyro, bc.MCMC, name, 2, 1))
        print(f"| {name} | {first:.0f} | {cached:.1f} | {new:.1f} | {in_turn / both:.2f} |", flush=True)
    stan.build(names[0], is_tuned=False).unlink()
    print(
        f"\nStan compiles {names[0]} in {_clock(partial(stan.build, names[0], is_tuned=False)):.0f} s, with no tuning."
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speeds, against_pyro, starts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {list(parts)}")
    parser.add_argument("--models", nargs="*", default=list(WORK))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    set_up()
    for part in arguments.parts:
        parts[part](arguments.models, arguments.seeds)
