"""Compare the maps under stock NUTS on small matrices: effective draws per gradient, and divergences."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_boundcorr as bc

from .chains import Model, measure
from .data import pig_weights

KNOWN_ZEROS = np.where(np.random.default_rng(0).permutation(45) < 18, 0.0, np.nan)
# The structure, and the data if there are any. The prior is LKJ(1).
TARGETS: dict[str, tuple[dict[str, Any], Callable[[], Tensor] | None]] = {
    "dim 10, bounds (0, 1)": ({"dim": 10, "lower": 0.0}, None),
    "dim 10, bounds (0.2, 0.8)": ({"dim": 10, "lower": 0.2, "upper": 0.8}, None),
    "dim 6, bounds (−1, 0)": ({"dim": 6, "upper": 0.0}, None),
    "dim 10, 40% known zeros": ({"dim": 10, "fixed": KNOWN_ZEROS}, None),
    "dim 12, four blocks": ({"dim": 12, "groups": bc.patterns.blocks(np.arange(12) // 3)}, None),
    "dim 10, unrestricted": ({"dim": 10}, None),
    "`dietox` weights, dim 12, positive Toeplitz": (
        {"dim": 12, "lower": 0.0, "groups": bc.patterns.toeplitz(12)},
        pig_weights,
    ),
}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    print("| target | sequential | entropic | guarded |\n|---|---|---|---|")
    for name, (structure, load) in TARGETS.items():
        priors = (bc.BoundedLKJCholesky(**structure, method=method) for method in ("sequential", "entropic", "guarded"))
        results = (measure(Model(prior, load() if load else None), draws, draws // 3, chains=1) for prior in priors)
        print(f"| {name} | {' | '.join(map(str, results))} |", flush=True)
