"""`fit` beside an earlier release: the least effective draws of any correlation for each CPU second.

Each side runs in a process of its own, so this uses only what 0.3.0 already had.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torch_boundcorr as bc

from .data import FOR_STAN, POSTERIORS, as_for_stan, assays, bfi, items, like_bfi, pig_weights

HERE = Path(__file__).parents[1]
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
    """The CPU seconds and the least effective draws of one fit, on average."""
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
    return {"seconds": np.mean(seconds), "effective": np.mean(effective), "speed": sum(effective) / sum(seconds)}


def first_fit(lower: float) -> float:
    """The CPU seconds that a first fit takes beyond a second."""
    first, second = (timed_fit(bfi()[:200, :10], lower=lower, seed=0)[1] for _ in range(2))
    return first - second


def in_checkout(checkout: Path, call: str, **variables: str) -> Any:
    """The result of a call of a function of this file, with that checkout's package."""
    code = f"import sys, torch_boundcorr; sys.path.insert(0, {str(HERE)!r}); from benchmarks.releases import *; "
    code += f"print(json.dumps({call}))"
    environment = os.environ | {"PYTHONPATH": str(checkout)} | variables
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=checkout, env=environment))


def compare_speeds(earlier: Path, rows: list[int], rounds: int) -> None:
    """The two sides take turns, and each figure is the median of the rounds."""
    print("| data and structure | CPU s | least effective draws | ratio | its range |\n|---|---|---|---|---|")
    for row in rows:
        turns = [[in_checkout(own, f"measure({row})") for own in (HERE, earlier)] for _ in range(rounds)]
        ratios = [now["speed"] / then["speed"] for now, then in turns]
        seconds, effective = (np.median([now[name] for now, _ in turns]) for name in ("seconds", "effective"))
        figures = f"{seconds:.1f} | {effective:,.0f} | {np.median(ratios):.1f} | {min(ratios):.1f} to {max(ratios):.1f}"
        print(f"| {list(CASES)[row]} | {figures} |", flush=True)


def compare_compiles(earlier: Path) -> None:
    print("| structure | compiling, CPU s | in the earlier release | ratio |\n|---|---|---|---|")
    for name, lower in (("unrestricted", -1.0), ("all positive", 0.0)):
        with tempfile.TemporaryDirectory() as empty:
            now, then = (in_checkout(own, f"first_fit({lower})", NUMBA_CACHE_DIR=empty) for own in (HERE, earlier))
        print(f"| {name} | {now:.0f} | {then:.0f} | {now / then:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(CASES)), help="counted from 0")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--compiles", action="store_true", help="time a first fit's compiling instead")
    options = parser.parse_args()
    if options.compiles:
        compare_compiles(options.earlier.resolve())
    else:
        compare_speeds(options.earlier.resolve(), options.rows, options.rounds)
