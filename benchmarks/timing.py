"""What the benchmarks of speed share: ordinary inputs, the work to time, and a fair clock."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pyro
import pyro.distributions as dist
import threadpoolctl
import torch
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch import Tensor
from torch.distributions import Transform

import torch_boundcorr as bc

MAPS = {
    "sequential": bc.SequentialCorrCholeskyTransform,
    "entropic": bc.EntropicCorrCholeskyTransform,
    "radial": bc.RadialCorrCholeskyTransform,
    "guarded": bc.GuardedCorrCholeskyTransform,
}


def set_up() -> None:
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    torch.manual_seed(0)


def ordinary_factors(dim: int, batch: int) -> Tensor:
    """Three common factors with positive loadings, and noise: correlations are about 0.1 to 0.6."""
    loadings = 0.1 + 0.45 * torch.rand(*([batch] if batch > 1 else []), dim, 3)
    matrix = loadings @ loadings.mT
    matrix.diagonal(dim1=-2, dim2=-1).fill_(1)
    return torch.linalg.cholesky(matrix)


def gradient_task(
    transform: Transform, factors: Tensor, with_log_det: bool, x: Tensor | None = None
) -> Callable[[], Any]:
    x, weights = (transform.inv(factors) if x is None else x).requires_grad_(), torch.randn_like(factors)

    def task() -> Any:
        y = transform(x)
        total = (y * weights).sum()
        return torch.autograd.grad(total + transform.log_abs_det_jacobian(x, y).sum() if with_log_det else total, x)

    return task


def pyro_task(make_prior: Callable[[], Any], factor: Tensor, data: Tensor) -> Callable[[], Any]:
    def model() -> None:
        scale_tril = pyro.sample("L", make_prior())
        with pyro.plate("rows", len(data)):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(len(factor)), scale_tril=scale_tril), obs=data)

    _, potential, transforms, _ = initialize_model(model, init_strategy=init_to_value(values={"L": factor}))
    return partial(potential_grad, potential, {"L": transforms["L"](factor)})


def peak_megabytes() -> float:
    """Read this process's peak memory from Linux's status file. ``ru_maxrss`` would start at its parent's."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def seconds_per_call(task: Callable[[], Any], budget: float) -> float:
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < budget or not calls:
        task()
        calls += 1
    return elapsed / calls


def compare(label: str, ours: Callable[[], Any], baseline: Callable[[], Any]) -> None:
    """Time the two in turn, so that both meet the same load, and report the median of the rounds."""
    ours(), baseline()
    rounds = [(seconds_per_call(ours, 0.05), seconds_per_call(baseline, 0.05)) for _ in range(15)]
    own, other = (1e3 * statistics.median(times) for times in zip(*rounds, strict=True))
    ratio = statistics.median(own / other for own, other in rounds)
    print(f"| {label} | {own:.2f} | {other:.2f} | {ratio:.2f} |", flush=True)


@contextmanager
def sampling_seconds(
    clock: Callable[[], float] = time.process_time, of: tuple[Any, str] | None = None
) -> Iterator[list[float]]:
    """List the seconds of each run of `bc.MCMC`'s sampler, with its warm-up but without compiling the model.

    ``of`` may name another method to time.
    """
    from torch_boundcorr.mcmc.sampling import Sampler

    seconds: list[float] = []
    of = of or (Sampler, "run")
    method = getattr(*of)

    def timed(*arguments: Any) -> Any:
        start = clock()
        result = method(*arguments)
        seconds.append(clock() - start)
        return result

    owner, name = of
    with mock.patch.object(owner, name, timed):
        yield seconds
