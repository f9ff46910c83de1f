"""The default call of `fit` on varied data: its CPU seconds, and the least effective draws of any correlation."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import torch_boundcorr as bc

from .data import FOR_STAN, POSTERIORS, as_for_stan, assays, bfi, items, like_bfi, pig_weights

# A quick fit is repeated with other seeds until it has taken this long.
ENOUGH_SECONDS = 4.0

#: The arguments of `fit`, and its data.
CASES: dict[str, Callable[[], tuple[dict[str, Any], Any]]] = {
    "`ad_data`, dim 50, 333 rows, unrestricted": lambda: ({}, assays(50)),
    **POSTERIORS,
    "`bfi`, dim 25, 10 rows": lambda: ({}, bfi()[:10]),
    "`bfi`, dim 25, its 2,436 complete rows": lambda: ({}, items().dropna()),
    "the same, all 2,800 rows with their gaps": lambda: ({}, items()),
    "the same as ordinal, 1 chain of 200 draws": lambda: ({"ordinal": True, "draws": 200, "chains": 1}, items()),
    "1,000 simulated rows, dim 25": lambda: ({}, like_bfi(1000)),
    "a million of them": lambda: ({}, like_bfi(1_000_000)),
    "`dietox`, dim 12, positive Toeplitz": lambda: ({"lower": 0.0, "groups": bc.patterns.toeplitz(12)}, pig_weights()),
    **{f"LKJ(1): {name}": partial(as_for_stan, name) for name in list(FOR_STAN)[:-1]},
}


def timed_fit(rows: Any, **arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posterior = bc.fit(rows, **arguments)
    return posterior, time.process_time() - start


def measure(row: int) -> dict[str, Any]:
    """Return the CPU seconds and the least effective draws of one fit, on average."""
    arguments, rows = list(CASES.values())[row]()
    arguments.pop("dim", None)
    for count, lower in ((200, -1.0), (200, 0.0), (20, 0.0)):  # these load each map's kernels
        timed_fit(np.asarray(rows)[:count, :4], lower=lower, ordinal=arguments.get("ordinal"), draws=4)
    seconds: list[float] = []
    effective = []
    while sum(seconds) < ENOUGH_SECONDS:
        posterior, spent = timed_fit(rows, **arguments, seed=len(seconds))
        seconds.append(spent)
        effective.append(posterior.summary().n_eff.min())
    return {"seconds": np.mean(seconds), "effective": np.mean(effective)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(CASES)), help="counted from 0")
    print("| data and structure | CPU seconds | least effective draws |\n|---|---|---|")
    for row in parser.parse_args().rows:
        found = measure(row)
        print(f"| {list(CASES)[row]} | {found['seconds']:.1f} | {found['effective']:,.0f} |", flush=True)
