"""No read of a latent gets past the recorder, and what is harmless does not cost the compile."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from answers import assert_mean
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_uniform
from pyro.nn import PyroModule, PyroSample
from varied import TRACEABLE

import torch_boundcorr as bc
from torch_boundcorr.engine.sampler import NativeDensity
from torch_boundcorr.mcmc.densities import record_density
from torch_boundcorr.mcmc.routes import routes
from torch_boundcorr.mcmc.target import Problem, Target

pytestmark = pytest.mark.usefixtures("fresh_pyro")
TABLE = torch.tensor([[0.0, 1.0, 5.0, 2.0]], dtype=torch.float64)


def target_of(model):
    return Target(Problem(model, (), {}, None, init_to_uniform, None, None, None), None)


def with_factor(log_factor):
    return lambda: pyro.factor("own", log_factor(pyro.sample("x", dist.Normal(0.0, 5.0))))


def by_list_of_indices(x):
    k = torch.bucketize(x.detach(), torch.tensor([20.0, 30.0]))
    return TABLE[:, [k, k + 1]].sum()


def by_data(x):
    x = x.clone()
    x.data = x.data.clamp(max=20)
    return x


def by_swallowed_branch(x):
    try:
        return x if float(x.detach()) > 20 else -x
    except Exception:
        return -x


def by_assert(x):
    assert x < 100
    return x


def by_legacy_constructor(x):
    return 3 * torch.Tensor([x > 20]).sum()


def by_shared_memory(x):
    array = np.zeros(2)
    torch.from_numpy(array)[0] = x > 20
    return torch.tensor(array.sum())


def by_inference_mode(x):
    with torch.inference_mode():
        step = (x > 20).double()
    return step.clone()


def by_cuts(x):
    return TABLE[0].tensor_split(1 + (x[None] > 20))[0].sum()


@pytest.mark.parametrize(
    "log_factor",
    [
        *(by_list_of_indices, by_legacy_constructor, by_data, by_swallowed_branch, by_assert),
        *(by_shared_memory, by_inference_mode, by_cuts),
    ],
)
def test_the_density_is_pyros_beyond_the_points_that_are_checked(log_factor, monkeypatch):
    monkeypatch.setattr("torch_boundcorr.mcmc.routes._checks_around", lambda *_: [])
    target = target_of(with_factor(log_factor))
    route = next(routes(target, np.zeros(1)))
    for x in (-3.0, 25.0, 35.0):
        expected = dist.Normal(0.0, 5.0).log_prob(torch.tensor(x)) + log_factor(torch.tensor(x))
        assert route.density(np.array([x]))[0] == pytest.approx(expected.item())
    if log_factor in (by_assert, by_data):
        assert isinstance(route.density, NativeDensity) and not route.obstacles
    else:
        (obstacle,) = route.obstacles
        assert "test_faults.py:" in obstacle


def test_a_read_that_the_recorder_cannot_see_is_caught_far_from_the_start():
    target = target_of(with_factor(lambda x: torch.tensor(3.0 * ("True" in str(x > 12)))))
    (obstacle,) = next(routes(target, np.zeros(1))).obstacles
    assert "differs from Pyro's own" in obstacle


def test_a_bayesian_network_compiles_with_validation_on():
    layer = PyroModule[torch.nn.Linear](3, 2)
    layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([2, 3]).to_event(2))
    x, y = torch.randn(5, 3), torch.randn(5, 2)
    target = target_of(lambda: pyro.sample("y", dist.Normal(layer(x), 1.0).to_event(2), obs=y))
    route = next(routes(target, np.zeros(6)))
    assert isinstance(route.density, NativeDensity) and not route.obstacles


def test_a_constant_is_stored_once():
    matrix = torch.randn(50, 50) / 10

    def model():
        state = pyro.sample("state", dist.Normal(torch.zeros(50), 1.0).to_event(1))
        for _ in range(30):
            state = (matrix @ state).tanh()
        pyro.factor("end", state.sum())

    graph = record_density(target_of(model), np.ones(50))
    buffers = {place.buffer for operation in graph.operations for place in operation.inputs()}
    assert sum(buffer.size for buffer in buffers if buffer.data is not None) < 2 * matrix.numel()


def test_a_number_times_a_comparison_has_the_default_dtype():
    times = torch.linspace(-3, 3, 50)
    route = next(routes(target_of(with_factor(lambda x: (0.3 * (times > x)).sum())), np.zeros(1)))
    assert isinstance(route.density, NativeDensity)
    assert route.density(np.zeros(1))[0] == pytest.approx(7.5 - np.log(5 * (2 * np.pi) ** 0.5), abs=1e-12)


@pytest.mark.long
@pytest.mark.filterwarnings("error::torch_boundcorr.SpeedWarning")
def test_a_million_rows_in_float32_do_not_stick():
    torch.set_default_dtype(torch.float32)
    rows = 2000 + torch.randn(10**6)

    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1e4)), 1.0).expand([10**6]).to_event(1), obs=rows
        )

    mcmc = bc.MCMC(NUTS(model), 500)
    mcmc.run()
    draws = mcmc.get_samples(group_by_chain=True)["mean"].double()[..., None]
    assert_mean(draws, rows.double().mean().item(), 1e-4)
    assert draws.std() == pytest.approx(1e-3, rel=0.25)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["batched_matrices", "centred_on_a_guess"])
@pytest.mark.quick_cases("batched_matrices")
def test_rounding_far_from_the_start_does_not_cost_the_compile(name):
    """In float32, Pyro's matrices are kept from being singular there, and the compiled ones need not be."""
    torch.set_default_dtype(torch.float32)
    with pyro.validation_enabled(False):
        target = target_of(TRACEABLE[name])
        route = next(routes(target, target.starts(1)[0]))
    assert isinstance(route.density, NativeDensity)
