"""`fit` beside an earlier release: the least effective draws of any correlation for each CPU second.

Each side runs in a process of its own, so this uses only what 0.3.0 already had.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import torch_boundcorr as bc

from .data import POSTERIORS, answers, assays, bfi

CASES: dict[str, Callable[[], tuple[dict[str, Any], Any]]] = {
    "`ad_data`, dim 50, 333 rows, unrestricted": lambda: ({}, assays(50)),
    "`bfi`, dim 5, all positive": lambda: ({"lower": 0.0}, bfi()[:200, :5]),
    "`bfi`, dim 25, 10 rows": lambda: ({}, bfi()[:10]),
    "`bfi`, 10 ordinal items, all positive": lambda: ({"lower": 0.0, "ordinal": True}, answers(10, 200)),
    **POSTERIORS,
}


def measure(name: str) -> dict[str, float]:
    arguments, rows = CASES[name]()
    arguments.pop("dim", None)
    warnings.simplefilter("ignore")
    for lower in (-1.0, 0.0):  # loads the kernels
        small = answers(3, 200) if "ordinal" in arguments else bfi()[:200, :3]
        bc.fit(np.asarray(small), lower=lower, ordinal=arguments.get("ordinal"), draws=4)
    start = time.process_time()
    posterior = bc.fit(rows, **arguments, seed=0)
    seconds = time.process_time() - start
    return {"seconds": seconds, "effective": posterior.summary().n_eff.min()}


def in_checkout(checkout: Path, row: int) -> dict[str, float]:
    here = Path(__file__).parents[1]
    code = f"import sys, torch_boundcorr; sys.path.insert(0, {str(here)!r}); from benchmarks.releases import *; "
    code += f"print(json.dumps(measure(list(CASES)[{row}])))"
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=checkout, env=environment))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="a checkout of the earlier release")
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(CASES)), help="counted from 0")
    options = parser.parse_args()
    print("| data and structure | CPU s | least effective draws | for each second | ratio |\n|---|---|---|---|---|")
    for row in options.rows:
        now, then = (in_checkout(checkout.resolve(), row) for checkout in (Path(__file__).parents[1], options.earlier))
        speed, earlier = (own["effective"] / own["seconds"] for own in (now, then))
        figures = f"{now['seconds']:.1f} | {now['effective']:,.0f} | {speed:,.1f} | {speed / earlier:.1f}"
        print(f"| {list(CASES)[row]} | {figures} |", flush=True)
