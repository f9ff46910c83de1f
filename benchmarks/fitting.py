"""How long `fit` and `compare` take, and whether `fit` diverges, with the kernels cached."""

import argparse
import resource
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas

import torch_boundcorr as bc
from torch_boundcorr.inference.data.assumptions import check_assumptions
from torch_boundcorr.inference.data.reading import read_data
from torch_boundcorr.inference.data.request import Request
from torch_boundcorr.inference.model import Model
from torch_boundcorr.inference.whitening import Whitening

from .data import bfi, items, known_signs
from .timing import seconds_per_call, set_up

ITEMS = items()
TOPICS = {
    "contradict": "a contradiction",
    "diverged": "divergences",
    "disagree": "disagreement",
    "too few": "few draws",
    "mode": "modes",
}


def timed(call: Callable[[], Any]) -> tuple[Any, float, str]:
    """The result, the seconds on the clock, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        result = call()
        seconds = time.perf_counter() - start
    text = " ".join(str(warning.message) for warning in caught)
    return result, seconds, ", ".join(topic for word, topic in TOPICS.items() if word in text) or "none"


def report(name: str, data: Any, **options: Any) -> None:
    posterior, seconds, said = timed(partial(bc.fit, data, **options, seed=0))
    effective, divergences = posterior._record.diagnostics.effective.min(), posterior._record.diverging.sum()
    print(f"| {name} | {seconds:.1f} | {effective:,.0f} | {divergences} | {said} |", flush=True)


def controls() -> None:
    """What controls, clusters and the checks on the rows cost."""
    rng = np.random.default_rng(0)
    for count, dim in ((1000, 5), (1_000_000, 25)):
        frame = pandas.DataFrame(rng.multivariate_normal(np.zeros(dim), np.corrcoef(bfi().T)[:dim, :dim], count))
        frame = frame.add_prefix("v")
        more = frame.assign(age=rng.normal(size=count), site=rng.integers(8, size=count)).astype({"site": "category"})
        plain = min(timed(partial(bc.fit, frame, seed=0))[1] for _ in range(2))
        controlled = min(timed(partial(bc.fit, more, controls=["age", "site"], seed=0))[1] for _ in range(2))
        with mock.patch("torch_boundcorr.inference.data.reading.check_assumptions", wraps=check_assumptions) as checks:
            read_data(frame, Request())
        share = seconds_per_call(partial(check_assumptions, *checks.call_args.args), 0.2) / plain
        print(f"{count:,} rows of {dim}: controls {controlled / plain:.2f}, and the checks' share {share:.3f}")
    levels = rng.normal(size=(100_000, 3)).repeat(5, 0)
    people = pandas.DataFrame(levels + rng.normal(size=levels.shape)).add_prefix("v")
    for name, frame in (("", people), (", 5% of cells missing", people.mask(rng.random(people.shape) < 0.05))):
        report(f"100,000 people, 5 rows each, dim 3{name}", frame.assign(who=np.arange(500_000) // 5), within="who")


def gaps() -> None:
    arguments, values = known_signs(100)
    with_gaps = np.where(np.random.default_rng(0).random(values.shape) < 0.02, np.nan, values)
    report(
        "`ad_data`, dim 100, known signs, 2% of cells missing",
        with_gaps,
        lower=arguments["lower"],
        upper=arguments["upper"],
    )


def widest() -> None:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(600, 5)) @ rng.uniform(0.2, 0.6, (5, 200)) + rng.normal(size=(600, 200))
    report("five simulated factors, dim 200, 600 rows, all positive", values, lower=0.0)
    print(f"\nThe process's peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")


def ordinal() -> None:
    print("\n| rows | a gradient, ms | the model's arrays, MB |\n|---|---|---|")
    for count in (350, 700, 1400, 2800):
        tracemalloc.start()
        model = Model(
            read_data(ITEMS[:count], Request(ordinal=True)), bc.bounded_corr_matrix(25)._structure, None, "sequential"
        )
        size = sum(model.sizes)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        seconds = seconds_per_call(partial(model.density(Whitening.about(model.start())), np.zeros(size)), 0.5)
        print(f"| {count:,} | {1e3 * seconds:.2f} | {held / 1e6:.1f} |", flush=True)


def hypotheses() -> None:
    print("| hypotheses | seconds | largest error |\n|---|---|---|")
    three = ["N1~N2 > N1~N3 > 0", "N1~N2 = N1~N3", "N1~N3 = 0"]
    order = "N1~N2 > N1~N3 > N2~N3 > N3~N4 > N3~N5 > N4~N5 > N1~N4 > N1~N5 > N2~N4 > N2~N5"
    names = [f"{trait}{k}" for trait in "NACE" for k in range(1, 6)]
    cases: dict[str, Any] = {f"three, on {dim} variables": (three, {"names": names[:dim]}) for dim in (5, 10, 20)}
    cases |= {"an order of 10 correlations": (order, {}), "three, on 3 ordinal variables": (three, {"ordinal": True})}
    for name, (texts, options) in cases.items():
        result, seconds, _ = timed(partial(bc.compare, ITEMS[:200], texts, **options, seed=0))
        print(f"| {name} | {seconds:.1f} | {result.standard_error.max():.3f} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (controls, gaps, widest, ordinal, hypotheses)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"some of {list(parts)}")
    chosen = parser.parse_args().parts
    set_up()
    for lower, kind in ((-1.0, None), (0.0, None), (-1.0, True)):  # loads the kernels
        timed(partial(bc.fit, ITEMS.iloc[:200, 15:18], lower, ordinal=kind, draws=4))
    print("| data | seconds | least effective draws | divergences | warnings |\n|---|---|---|---|---|")
    for part in chosen:
        parts[part]()
