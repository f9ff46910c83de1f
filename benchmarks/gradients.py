"""The microseconds of a compiled gradient, and on request those of release 0.5.0.

The release runs in another process, from a checkout whose folder ``--release`` names.
"""

import argparse
import ctypes
import importlib
import json
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyro
from pyro.infer.autoguide import init_to_uniform

import torch_boundcorr as bc

from .models import WORK, large_models
from .timing import seconds_per_call, set_up

DENSITY_IN_C = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_size_t, *[ctypes.c_void_p] * 4)
IN_RELEASE = """
import json, sys
sys.path.insert(0, sys.argv[1])
import torch_boundcorr
del sys.path[0]
from benchmarks import gradients
print(json.dumps(gradients.measure()))
"""


def compiled(model: Callable[[], None]) -> tuple[Any, Any]:
    """Return the compiled route, which owns its density's memory, and a point.

    Release 0.5.0 had the modules in another folder.
    """
    is_old = bc.__version__ == "0.5.0"
    folder = "torch_boundcorr.tracing" if is_old else "torch_boundcorr.mcmc"
    targets, routes = importlib.import_module(f"{folder}.target"), importlib.import_module(f"{folder}.routes").routes
    problem = targets.Problem(model, (), {}, None, init_to_uniform, None, None, None)
    target = targets.Target(problem, lambda constraint: type(constraint)(constraint._structure, "guarded"))
    point = 0.1 * np.random.default_rng(0).standard_normal(target.size)
    route = next(routes(target, point))
    return route, point


def measure() -> dict[str, float]:
    """Time each model's gradient, as nutpie calls it."""
    set_up()
    pyro.enable_validation(False)
    models = {name: partial(work.model, work.prior(), **work.load()) for name, work in WORK.items()} | large_models()
    results = {}
    for name, model in models.items():
        route, point = compiled(model)
        density = route.density
        gradient, value = np.empty(len(point)), np.empty(1)
        arrays = point.ctypes.data, gradient.ctypes.data, value.ctypes.data
        call = partial(DENSITY_IN_C(density.function), len(point), *arrays, density.constants)
        results[name] = 1e6 * statistics.median(seconds_per_call(call, 0.05) for _ in range(9))
    return results


def main(release: Path | None) -> None:
    if release is None:
        print("\n".join(f"{name}: {own:,.1f} µs" for name, own in measure().items()))
        return
    output = subprocess.run([sys.executable, "-c", IN_RELEASE, str(release)], stdout=subprocess.PIPE, check=True).stdout
    old, new = json.loads(output), measure()
    print("| model | gradient, µs | 0.5.0's, µs | ratio |\n|---|---|---|---|")
    for name, own in new.items():
        print(f"| {name} | {own:,.1f} | {old[name]:,.0f} | {old[name] / own:.1f} |")
    print(f"\nThe geometric mean is {statistics.geometric_mean(old[name] / new[name] for name in new):.1f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path)
    main(parser.parse_args().release)
