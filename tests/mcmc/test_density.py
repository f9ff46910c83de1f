"""The recorded and the compiled density are Pyro's own, as ``initialize_model`` gives it."""

import numpy as np
import pyro
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.contrib.autoname import scope
from pyro.infer import NUTS
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from structures import effort, needs_recent_compiler
from varied import TRACEABLE

from torch_boundcorr import kernels
from torch_boundcorr.mcmc import routes
from torch_boundcorr.mcmc.calls import Calls
from torch_boundcorr.mcmc.settings import problem_of
from torch_boundcorr.mcmc.target import Target

pytestmark = pytest.mark.usefixtures("fresh_pyro")


def assert_is_pyros(model, make_density, tolerance=1e-8):
    with pyro.validation_enabled(False):
        _, potential, _, _ = initialize_model(model)
        target = Target(problem_of(NUTS(model), (), {}, None), lambda constraint: constraint)
        points = 0.5 * np.random.default_rng(0).standard_normal((3, target.size))
        calls = Calls() if kernels.can_serve() else None
        density = make_density(routes.record(target, points[0], calls), np.empty((1, target.size)))
        for point in points:
            coordinates = {site.name: site.coordinates(torch.tensor(point)).to(site.dtype) for site in target.sites}
            grads, expected = potential_grad(potential, coordinates)
            value, slope = density(point)
            assert_allclose(value, -expected, rtol=tolerance)
            expected_slope = -torch.cat([grads[name].flatten() for name in coordinates])
            assert_allclose(slope, expected_slope, atol=10 * tolerance * abs(slope).max())


@pytest.mark.parametrize("name", TRACEABLE)
def test_the_recorded_graph(name):
    assert_is_pyros(TRACEABLE[name], routes._GraphDensity)


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.thinned(3)
def test_the_recorded_graph_in_float32(name):
    torch.set_default_dtype(torch.float32)
    assert_is_pyros(TRACEABLE[name], routes._GraphDensity, tolerance=1e-4)


@pytest.mark.parametrize("name", ["masks_scales_and_factors", "stock_sites", "gaussian_process", "radial"])
def test_the_recorded_graph_without_kernels(name, monkeypatch):
    monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    assert_is_pyros(TRACEABLE[name], routes._GraphDensity)


# Each compile takes half a minute, so the quick form joins some models into one.
GROUPS = effort([["many_rows", "imputed", "gaussian_process", "ordinal"]], [[name] for name in TRACEABLE])


@pytest.mark.parametrize("names", GROUPS, ids=" ".join)
@needs_recent_compiler
def test_the_compiled_graph(names):
    def model():
        for name in names:
            (scope(TRACEABLE[name], prefix=name) if len(names) > 1 else TRACEABLE[name])()

    assert_is_pyros(model, routes.native_density)
