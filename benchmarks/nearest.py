"""Time `nearest` beside statsmodels' ``corr_nearest`` and SCS through CVXPY, and time `feasible_range`.

The others get the least work that brings every entry within 1e-6 of the optimum, which SCS finds at a tight tolerance.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from statsmodels.stats.correlation_tools import corr_nearest

import torch_boundcorr as bc
from torch_boundcorr.support.dtypes import Array

from .timing import seconds_per_call, set_up

ACCURACY = 1e-6


def symmetric(cells: Array, diagonal: float) -> Array:
    return np.tril(cells, -1) + np.tril(cells, -1).T + diagonal * np.eye(len(cells))


def noisy_table(dim: int, rng: np.random.Generator) -> Array:
    """The correlations of three factors, each with an error of sd 0.2."""
    loadings = rng.normal(size=(dim, 3))
    loadings /= np.sqrt((loadings**2).sum(1, keepdims=True) + 1)
    return symmetric(loadings @ loadings.T + rng.normal(0, 0.2, (dim, dim)), 1).clip(-1, 1)


def mixed_structure(dim: int, rng: np.random.Generator) -> Any:
    """Bounds (−0.3, 0.7), with 5% known zeros and 10% in ties."""
    chance = symmetric(rng.random((dim, dim)), 1)
    groups = np.where((chance > 0.05) & (chance < 0.15), symmetric(rng.integers(1, dim, (dim, dim)), 0), 0)
    return bc.bounded_corr_matrix(dim, -0.3, 0.7, fixed=np.where(chance < 0.05, 0.0, np.nan), groups=groups)


def by_scs(table: Array, constraint: Any, weights: Array, tolerance: float) -> Array:
    matrix, (i, j) = cp.Variable(table.shape, PSD=True), np.tril_indices(len(table), -1)
    conditions = [cp.diag(matrix) == 1]
    if constraint is not None:
        values, labels = matrix[i, j], constraint.groups.numpy()[i, j]
        low, high = constraint.lower.numpy()[i, j], constraint.upper.numpy()[i, j]
        known, free, tied = np.flatnonzero(low == high), np.flatnonzero(low < high), np.flatnonzero(labels)
        leaders = np.unique(labels, return_index=True)[1][labels[tied]]
        conditions += [values[known] == low[known], values[free] >= low[free], values[free] <= high[free]]
        conditions += [values[tied[tied != leaders]] == values[leaders[tied != leaders]]]
    distance = cp.sum_squares(cp.multiply(np.sqrt(weights), matrix - table))
    cp.Problem(cp.Minimize(distance), conditions).solve(cp.SCS, eps=tolerance, max_iters=100_000)
    return np.array(matrix.value)


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """The least of up to five times."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 1:
        start = time.perf_counter()
        result = task()
        times.append(time.perf_counter() - start)
    return min(times), result


def ratio(ours: Callable[[], Any], settings: list[Callable[[], Array]], optimum: Array) -> float:
    """Against the first setting that is accurate. The two take turns, so that both meet the same load."""
    other = next(task for task in settings if abs(task() - optimum).max() < ACCURACY)
    rounds: list[list[float]] = []
    while len(rounds) < 15 and np.sum(rounds) < 3:
        rounds.append([seconds_per_call(task, 0.03) for task in (ours, other)])
    return float(np.median([own / theirs for own, theirs in rounds]))


def compare(dim: int, is_plain: bool) -> None:
    rng = np.random.default_rng(dim)
    table, constraint = noisy_table(dim, rng), None if is_plain else mixed_structure(dim, rng)
    weights = np.ones((dim, dim)) if is_plain else symmetric(10 ** rng.uniform(-1, 1, (dim, dim)), 1)
    optimum = by_scs(table, constraint, weights, 1e-9)
    ours = partial(bc.nearest, table, constraint, weights=None if is_plain else weights)
    seconds, found = timed(ours)
    scs = ratio(ours, [partial(by_scs, table, constraint, weights, 0.1**k) for k in range(5, 10)], optimum)
    cells = f"{1e3 * seconds:,.1f} | {abs(found - optimum).max():.0e} | {scs:.2f} |"
    if is_plain:
        limits = ((10 * 1.25 ** np.arange(40)).round() + 0.5) / dim  # it runs for dim times this many iterations
        cells += f" {ratio(ours, [partial(corr_nearest, table, 1e-8, limit) for limit in limits], optimum):.2f}"
    print(f"| {'plain' if is_plain else 'restricted and weighted'}, dim {dim} | {cells} |", flush=True)


def print_costs() -> None:
    print("\n| work | seconds | peak MB |\n|---|---|---|")
    rng = np.random.default_rng(0)
    tasks: dict[str, Callable[[], Any]] = {}
    for dim, pairs in ((10, None), (100, [(3, 0)])):
        chain = {(i + 1, i): 0.9 for i in range(dim - 1)}
        tasks[f"{'one range' if pairs else 'all ranges'}, dim {dim}, lag 1 known"] = partial(
            bc.feasible_range, bc.bounded_corr_matrix(dim, lower=0.0, fixed=chain), pairs
        )
        tasks[f"the same, all negative, dim {dim}"] = partial(
            bc.feasible_range, bc.bounded_corr_matrix(dim, upper=0.0), pairs
        )
    for dim in (100, 250, 500):
        tasks[f"nearest, restricted, dim {dim}"] = partial(bc.nearest, noisy_table(dim, rng), mixed_structure(dim, rng))
    for name, task in tasks.items():
        seconds = timed(task)[0]
        tracemalloc.start()
        task()
        print(f"| {name} | {seconds:.2f} | {tracemalloc.get_traced_memory()[1] / 2**20:.0f} |", flush=True)
        tracemalloc.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="*", default=[30, 100, 500])
    set_up()
    warnings.filterwarnings("ignore", module="statsmodels")
    warnings.filterwarnings("ignore", message=r"\s*Maximum iteration")
    print("| problem | ours, ms | error | ratio to SCS | ratio to statsmodels |\n|---|---|---|---|---|")
    for plain in (True, False):
        for size in parser.parse_args().dims:
            compare(size, plain)
    print_costs()
