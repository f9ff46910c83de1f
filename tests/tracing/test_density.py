"""The recorded and the compiled density are Pyro's own, as ``initialize_model`` gives it."""

import numpy as np
import pyro
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from usual import USUAL
from varied import TRACEABLE

from torch_boundcorr.engine.compiler.program import Program
from torch_boundcorr.mcmc.compiled_density import compile_density
from torch_boundcorr.mcmc.densities import GraphDensity, record_density
from torch_boundcorr.mcmc.target import Problem, Target

pytestmark = pytest.mark.usefixtures("fresh_pyro")


def assert_is_pyros(model, is_compiled=True, tolerance=1e-8):
    """Returns the graph. No point may break a guard, as there is no density to take it."""
    with pyro.validation_enabled(False):
        _, potential, _, _ = initialize_model(model)
        target = Target(Problem(model, (), {}, None, init_to_uniform, None, None, None), lambda constraint: constraint)
        points = 0.5 * np.random.default_rng(0).standard_normal((3, target.size))
        graph = record_density(target, points[0])
        in_torch = GraphDensity(graph, target=None)
        densities = [in_torch, compile_density(in_torch)[0]] if is_compiled else [in_torch]
        for point in points:
            coordinates = {site.name: site.coordinates(torch.tensor(point)).to(site.dtype) for site in target.sites}
            grads, expected = potential_grad(potential, coordinates)
            expected_slope = -torch.cat([grads[name].flatten() for name in coordinates])
            for value, slope in (density(point) for density in densities):
                assert_allclose(value, -expected, rtol=tolerance)
                assert_allclose(slope, expected_slope, atol=10 * tolerance * abs(slope).max())
    return graph


@pytest.mark.parametrize("name", TRACEABLE | USUAL)
@pytest.mark.quick_cases(
    "mixture",
    "everyday_functions",
    "stock_sites",
    "enumerated_chain",
    "ordinal",
    "student",
    "map_inside",
    "latent_concentration",
    "masks_*",
    "many_rows",
    "gaussian_process",
    "reparameterised",
    "MultivariateNormal",
    "Dirichlet",
    "Bernoulli",
    "Poisson",
    "Gamma",
    "Categorical",
    "ReLU",
)
def test_the_graph_is_right_and_never_calls_back_into_torch(name, monkeypatch):
    graph = assert_is_pyros((TRACEABLE | USUAL)[name])
    monkeypatch.setattr("torch_boundcorr.engine.compiler.program.compile_nests", lambda *_: {})
    assert Program(graph).torch_calls == []


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.quick_cases("student", "mixture", "imputed", "ordinal")
def test_the_graph_in_float32(name):
    torch.set_default_dtype(torch.float32)
    assert_is_pyros(TRACEABLE[name], tolerance=1e-4)


@pytest.mark.parametrize("name", ["masks_scales_and_factors", "stock_sites", "gaussian_process", "radial"])
def test_the_graph_without_kernels(name, monkeypatch):
    monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    assert_is_pyros(TRACEABLE[name], is_compiled=False)
