"""The share of `fit`'s 90% intervals that hold the truth, over simulated data sets."""

import argparse
import warnings
from typing import Any

import numpy as np

import torch_boundcorr as bc
from torch_boundcorr.support.dtypes import Array

from .data import bfi
from .timing import set_up


def equal(dim: int, value: float) -> Array:
    return value + (1 - value) * np.eye(dim)


HALVES = np.arange(24) // 12
TOGETHER = HALVES[:, None] == HALVES
#: The truth, the number of rows, and the structure.
CASES: list[tuple[str, Array, int, dict[str, Any]]] = [
    ("all 0.4", equal(10, 0.4), 40, {}),
    ("all 0.4", equal(25, 0.4), 300, {}),
    ("all 0.4", equal(39, 0.4), 300, {}),
    ("all 0.4, `lower=0`", equal(25, 0.4), 300, {"lower": 0.0}),
    ("all 0.9", equal(10, 0.9), 100, {}),
    ("all 0", equal(25, 0.0), 60, {}),
    ("the matrix of `bfi`", np.corrcoef(bfi().T), 200, {}),
    (
        "two blocks of 0.5, zeros known between",
        equal(24, 0.5) * TOGETHER,
        100,
        {"fixed": np.where(TOGETHER, np.nan, 0)},
    ),
    ("all 0.4, half the variables tied", equal(24, 0.4), 100, {"groups": np.outer(1 - HALVES, 1 - HALVES)}),
    ("all 0.4", equal(100, 0.4), 300, {}),
]


def coverage(truth: Array, count: int, seed: int, **options: Any) -> float:
    rows = np.random.default_rng(seed).multivariate_normal(np.zeros(len(truth)), truth, count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the chains disagree|there are too few")  # the runs are short
        posterior = bc.fit(rows, **options, draws=200, chains=2, seed=seed)
    i, j = np.transpose(posterior.constraint.free_pairs)
    low, high = np.quantile(posterior.correlations.numpy()[..., i, j], [0.05, 0.95], axis=(0, 1))
    return float(((low < truth[i, j]) & (truth[i, j] < high)).mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sets", type=int, nargs=2, default=[4, 20], help="how many for LKJ(1) and for the diffuse prior"
    )
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(CASES)), help="counted from 0")
    arguments = parser.parse_args()
    set_up()
    print("| truth | variables | rows | LKJ(1) | diffuse |\n|---|---|---|---|---|")
    for name, truth, count, structure in (CASES[row] for row in arguments.rows):
        flat, diffuse = (
            [coverage(truth, count, seed, **structure, concentration=eta) for seed in range(sets)]
            for eta, sets in zip((1.0, None), arguments.sets, strict=True)
        )
        error = np.std(diffuse, ddof=1) / len(diffuse) ** 0.5
        print(
            f"| {name} | {len(truth)} | {count} | {np.mean(flat):.2f} | {np.mean(diffuse):.2f} ± {error:.2f} |",
            flush=True,
        )
