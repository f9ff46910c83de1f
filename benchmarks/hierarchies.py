"""`bc.MCMC` on hierarchies that are written centred, beside the better hand-made form in Stan and in `bc.MCMC`.

The speed is the least effective draws of any entry of any site, for each CPU second of fitting, warm-up and sampling.
"""

import argparse
import math
import os
import signal
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_uniform

import torch_boundcorr as bc
from torch_boundcorr.mcmc.routes import routes
from torch_boundcorr.mcmc.target import Problem, Target
from torch_boundcorr.transforms.choices import with_quick_method

from . import stan
from .mixed_models import LOWER, MODELS, Mixed, simulated
from .steadiness import measure
from .timing import peak_megabytes, sampling_seconds, seconds_per_call, set_up

FAMILIES = ["normal", "binary", "counts", "dose"]


def in_stan(model: Mixed, is_centred: bool) -> float:
    terms = [(term.group.numpy() + 1, term.columns.T.numpy()) for term in model.terms]
    groups, columns = zip(*terms, (np.zeros(len(model.y), int), np.zeros((0, 0))), strict=True)
    data = {
        "is_centred": int(is_centred),
        "family": FAMILIES.index(model.family) + 1,
        "lb": LOWER,
        "unit": model.unit,
        "n": len(model.y),
        "num_fixed": model.fixed.shape[1],
        "dim": [len(own) for own in columns[:2]],
        "num_groups": [int(own.max()) for own in groups[:2]],
        "group": np.stack(groups[:2]),
        "columns1": columns[0],
        "columns2": columns[1],
        "fixed": model.fixed.numpy(),
        "y": model.y.numpy(),
    }
    start = {f"x{k + 1}": stan.start_at(np.eye(len(own)), LOWER) for k, own in enumerate(columns) if len(own) > 1}
    return stan.run(stan.build("mixed"), data, start, 1000, chains=1, seed=1, kept=r"[^_]$").speed


def by_hand_in_pyro(model: Mixed, is_centred: bool) -> float:
    return measure(partial(model, is_centred), seed=1, recentre=False).speed


def better_form(speed_of: Callable[[bool], float]) -> float:
    """Return the speed of the better form. The centred one is given up once it has taken three times as long."""

    def give_up(*_: Any) -> None:
        subprocess.run(["pkill", "-P", str(os.getpid())], check=False)  # this stops Stan
        raise TimeoutError

    start = time.perf_counter()
    speeds = [speed_of(False)]
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(math.ceil(3 * (time.perf_counter() - start)))
    with suppress(TimeoutError):
        speeds.append(speed_of(True))
    signal.alarm(0)
    return max(speeds)


def speeds(names: list[str], seeds: int, with_stan: bool) -> None:
    print("| model | median | worst seed | warned | by hand | ratio | Stan | ratio |\n" + "|---" * 8 + "|")
    gains, leads = [], []
    for name in names:
        model = MODELS[name]()
        measure(model, seed=0, draws=100)  # this loads the kernels
        runs = [measure(model, seed) for seed in range(1, seeds + 1)]
        median = statistics.median(run.speed for run in runs)

        by_hand = better_form(partial(by_hand_in_pyro, model))
        stans = better_form(partial(in_stan, model)) if with_stan else np.nan
        gains.append(median / by_hand)
        leads.append(median / stans)
        print(
            f"| {name} | {median:,.0f} | {min(run.speed for run in runs) / median:.2f} | "
            f"{sum(run.has_warned for run in runs)} | {by_hand:,.0f} | {gains[-1]:.1f} | "
            f"{stans:,.1f} | {leads[-1]:.0f} |",
            flush=True,
        )
    print(f"\nThe geometric means are {np.exp(np.log(gains).mean()):.1f} and {np.exp(np.log(leads).mean()):.0f}.")


def _seconds_before_sampling(model: Mixed, recentre: bool) -> float:
    """Time a run, less its sampler but for the fits."""
    from torch_boundcorr.mcmc.coordinates import Coordinates

    pyro.set_rng_seed(0)
    with warnings.catch_warnings(), sampling_seconds() as sampling, sampling_seconds(of=(Coordinates, "refit")) as fits:
        warnings.simplefilter("ignore")
        start = time.process_time()
        bc.MCMC(NUTS(model, max_tree_depth=5), 10, 200, num_chains=2, recentre=recentre).run()
    return time.process_time() - start - sum(sampling) + sum(fits)


def setting_up(names: list[str], *_: Any) -> None:
    print("| model | seconds to compile and fit | as written |\n|---|---|---|")
    for name in names:
        _seconds_before_sampling(MODELS[name](), True)  # this loads the kernels
        own, written = (_seconds_before_sampling(MODELS[name](), recentre) for recentre in (True, False))
        print(f"| {name} | {own:.2f} | {written:.2f} |", flush=True)


def _print_size(num_groups: int) -> None:
    """Print a gradient's µs, the CPU seconds of a short run and of its sampler, and the MB that the run adds."""
    set_up()
    measure(simulated(20), seed=0, draws=100)
    model, before = simulated(num_groups), peak_megabytes()
    with warnings.catch_warnings(), sampling_seconds() as sampling:
        warnings.simplefilter("ignore")
        start = time.process_time()
        bc.MCMC(NUTS(model), 100, 50).run()
        seconds = time.process_time() - start
    megabytes = peak_megabytes() - before
    with pyro.validation_enabled(False):
        target = Target(Problem(model, (), {}, None, init_to_uniform, None, None, None), with_quick_method)
        point = torch.randn(target.size).numpy() / 10
        density = next(routes(target, point, recentre=True)).density
    gradient = seconds_per_call(partial(density, point), 1.0)
    print(f"| {num_groups:,} | {1e6 * gradient:,.0f} | {seconds:.0f} | {sum(sampling):.0f} | {megabytes:,.0f} |")


def sizes(*_: Any) -> None:
    print("| groups | gradient, µs | run, CPU s | its sampler | memory, MB |\n" + "|---" * 5 + "|", flush=True)
    for num_groups in (2000, 20_000):
        code = f"from benchmarks.hierarchies import _print_size; _print_size({num_groups})"
        subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    parts: dict[str, Any] = {part.__name__: part for part in (speeds, setting_up, sizes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {list(parts)}")
    parser.add_argument("--models", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--no-stan", action="store_true")
    arguments = parser.parse_args()
    set_up()
    for part in arguments.parts:
        parts[part](arguments.models, arguments.seeds, not arguments.no_stan)
