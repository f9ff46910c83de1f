"""The seconds to record and compile a model, and the microseconds of its gradient, beside those of release 0.4.0.

The release runs in another process, from a checkout whose folder ``--release`` names. It needs a C++ compiler.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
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


def compiled(model: Callable[[], None]) -> tuple[Any, Any]:
    """Return the compiled density and a point. The imports are those of the release that is running."""
    release: Any = __import__("importlib").import_module
    package = (
        "mcmc" if bc.__version__ == "0.4.0" and (Path(bc.__file__).parent / "mcmc/bridge.py").exists() else "tracing"
    )
    target = release(f"torch_boundcorr.{package}.target")
    problem = target.Problem(model, (), {}, None, init_to_uniform, None, None, None)
    own = target.Target(problem, lambda constraint: type(constraint)(constraint._structure, "guarded"))
    point = 0.1 * np.random.default_rng(0).standard_normal(own.size)
    routes = release(f"torch_boundcorr.{package}.routes").routes
    return next(routes(own, [point], []) if package == "mcmc" else routes(own, point)), point


def measure() -> dict[str, tuple[float, float]]:
    """Time each model's compile and gradient. The cost of calling a density from Python is subtracted."""
    models = {name: partial(work.model, work.prior(), **work.load()) for name, work in WORK.items()} | large_models()
    trivial: Any = {"": lambda: pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))}
    results = {}
    for name, model in (trivial | models).items():
        if "tracing" in os.listdir(Path(bc.__file__).parent):
            compiled(model)  # the kernels are loaded on first use
        start = time.process_time()
        route, point = compiled(model)
        seconds = time.process_time() - start
        gradient, value = np.empty(len(point)), np.empty(1)
        function = sys.modules["torch_boundcorr.sampler.chains"].DENSITY_IN_C(route.density.function)
        arrays = point.ctypes.data, gradient.ctypes.data, value.ctypes.data
        call = partial(function, len(point), *arrays, route.density.constants)
        results[name] = seconds, 1e6 * statistics.median(seconds_per_call(call, 0.05) for _ in range(9))
    del results[""]
    return results


def main(release: Path) -> None:
    code = "import json; from benchmarks import gradients; print(json.dumps(gradients.run()))"
    setting_up = f"import sys; sys.path.insert(0, {str(release)!r}); import torch_boundcorr; del sys.path[0]; "
    old = json.loads(
        subprocess.run([sys.executable, "-c", setting_up + code], stdout=subprocess.PIPE, check=True).stdout
    )
    print("| model | compile, s | gradient, µs | 0.4.0's, µs | ratio |\n|---|---|---|---|---|")
    ratios = []
    for name, (seconds, own) in run().items():
        ratios.append(old[name][1] / own)
        print(f"| {name} | {seconds:.2f} | {own:,.1f} | {old[name][1]:,.0f} | {ratios[-1]:.1f} |")
    print(f"\nThe geometric mean is {statistics.geometric_mean(ratios):.1f}.")


def run() -> dict[str, tuple[float, float]]:
    set_up()
    with pyro.validation_enabled(False):
        return measure()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, required=True)
    main(parser.parse_args().release)
