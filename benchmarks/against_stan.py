"""`fit` beside CmdStan: the least effective draws of any correlation for each CPU second, warm-up included."""

import argparse
import statistics
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import torch_boundcorr as bc
from torch_boundcorr.support.dtypes import Array

from . import stan
from .data import FOR_STAN, as_for_stan
from .timing import set_up


def ours(rows: Array, **options: Any) -> stan.Result:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        record = bc.fit(rows, **options)._record
    seconds = time.process_time() - start
    return stan.Result(record.free, seconds, int(record.steps.sum()), int(record.diverging.sum()))


def theirs(rows: Array, lower: float, chains: int, seed: int, paper: Path | None = None) -> stan.Result:
    (count, dim), correlations = rows.shape, np.corrcoef(rows.T)
    data, start = {"dim": dim, "n": count, "lb": lower}, {"x": stan.start_at(correlations, lower)}
    if rows.dtype.kind == "f":
        data["root"], start["log_scale"] = np.linalg.cholesky((count - 1) * correlations), np.zeros(dim)
        return stan.run(stan.build("normal", paper), data, start, 1000, chains, seed)
    codes = np.unique(rows, return_inverse=True)[1].reshape(rows.shape) + 1
    data |= {"categories": int(codes.max()), "answer": codes.T}
    start |= {"cuts": np.tile(np.linspace(-1, 1, codes.max() + 1)[1:-1], (dim, 1)), "u": np.full((dim - 1, count), 0.5)}
    return stan.run(stan.build("ordinal"), data, start, 1000, chains, seed)


def print_row(name: str, paper: Path | None) -> None:
    options, rows = as_for_stan(name)
    lower, chains = options["lower"], options["chains"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        bc.fit(rows[:, :4], **options, draws=4)  # loads the kernels
    # Ours runs before and after Stan, so that both meet the same load.
    own = [ours(rows, **options, seed=0)]
    other = theirs(rows, lower, chains, seed=1)
    own.append(ours(rows, **options, seed=1))
    speed = statistics.median(result.speed for result in own)
    gap = (abs(own[0].draws.mean((0, 1)) - other.draws.mean((0, 1))) / other.draws.std((0, 1))).max()
    divergences = f"{sum(result.divergences for result in own)}, {other.divergences}"
    print(
        f"| {name} | {speed:,.0f} | {other.speed:,.1f} | {speed / other.speed:.1f} | {divergences} | {gap:.2f} |",
        flush=True,
    )
    if paper and rows.dtype.kind == "f" and rows.shape[1] <= 25:
        appendix = theirs(rows, lower, chains, 1, paper)
        ratio = appendix.seconds / appendix.gradients / (other.seconds / other.gradients)
        print(f"  (a gradient by the appendix's program takes {ratio:.2f} times as long)", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(FOR_STAN)), help="counted from 0")
    parser.add_argument("--paper", type=Path, help="the paper's LaTeX source, to time its appendix too")
    arguments = parser.parse_args()
    set_up()
    print("| data | `fit` | Stan | ratio | divergences | largest gap in means, sd |\n|---|---|---|---|---|---|")
    for row in arguments.rows:
        print_row(list(FOR_STAN)[row], arguments.paper)
