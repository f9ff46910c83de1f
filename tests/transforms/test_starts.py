"""A value that starts on the boundary is moved a little inside, and trains."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import TransformReparam
from torch.distributions import biject_to, transform_to
from torch.nn.utils import parametrize
from torch.testing import assert_close

import torch_boundcorr as bc

pytestmark = pytest.mark.usefixtures("fresh_pyro")
TARGET = 0.5 + 0.5 * torch.eye(4, dtype=torch.float64)
STARTS = {"identity": torch.eye(4), "singular": torch.tensor([1, 0, 0.3, 1, 0.2, 0.9])}


def parameter(start, prior):
    pyro.param("L", start, constraint=prior.support)
    return lambda: pyro.param("L"), [pyro.param("L").unconstrained()]


def parametrized(start, prior):
    module = torch.nn.Module()
    module.factor = torch.nn.Parameter(start.clone())
    method = "radial" if prior.support.method == "auto" else prior.support.method
    parametrize.register_parametrization(module, "factor", bc.nn.CorrCholeskyParametrization(prior, method=method))
    return lambda: module.factor, list(module.parameters())


def guide(start, prior):
    fitted = AutoDelta(lambda: pyro.sample("L", prior), init_loc_fn=init_to_value(values={"L": start}))
    fitted()
    return lambda: fitted()["L"], list(fitted.parameters())


def sampler(start, prior):
    point, _, transforms, _ = initialize_model(
        lambda: pyro.sample("L", prior), init_strategy=init_to_value(values={"L": start})
    )
    x = point["L"].detach().requires_grad_()
    return lambda: transforms["L"].inv(x), [x]


def by_hand(start, prior):
    x = biject_to(prior.support).inv(start).requires_grad_()
    return lambda: biject_to(prior.support)(x), [x]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "guarded"])
@pytest.mark.parametrize("table", STARTS.values(), ids=STARTS)
@pytest.mark.parametrize("route", [parameter, parametrized, guide, sampler, by_hand])
@pytest.mark.quick_cases("*-identity-auto-dtype0", "*-singular-guarded-dtype1")
def test_a_start_on_the_boundary_trains(route, table, method, dtype):
    torch.set_default_dtype(dtype)
    prior = bc.BoundedLKJCholesky(4, lower=0.0, method=method)
    start = bc.nearest(table.to(dtype), prior)
    with pytest.warns(UserWarning, match="moved a little inside") as caught:
        factor, parameters = route(start, prior)
    assert caught[0].filename == __file__
    assert_close(factor() @ factor().T, start @ start.T, rtol=0, atol=1e-3)
    optimiser = torch.optim.Adam(parameters, 0.1)
    for _ in range(200):
        optimiser.zero_grad()
        value = factor()
        (value @ value.T - TARGET).square().sum().backward()
        optimiser.step()
    assert_close((value @ value.T).double(), TARGET, rtol=0, atol=0.05)


@pytest.mark.filterwarnings("ignore:this value lies")
def test_a_batch_of_matrices_moves_only_where_it_must():
    constraint = bc.bounded_corr_matrix(4, lower=0.0)
    pyro.param("C", torch.stack([torch.eye(4), TARGET, torch.ones(4, 4)]), constraint=constraint)
    assert torch.equal(pyro.param("C").unconstrained()[1], transform_to(constraint).inv(TARGET))
    assert_close(pyro.param("C")[[0, 2], 1, 0], torch.tensor([0.00099, 0.99901]))


def test_the_inverse_has_one_rule_for_every_caller():
    prior, eye = bc.BoundedLKJCholesky(3, lower=0.0), torch.eye(3)
    transform, strategy = biject_to(prior.support), init_to_value(values={"L": eye})
    law = dist.TransformedDistribution(dist.Normal(torch.zeros(3), 1.0).to_event(1), transform)
    model = pyro.poutine.reparam(lambda: pyro.sample("L", law), {"L": TransformReparam()})
    with pytest.warns(UserWarning, match="moved a little inside"):
        x = transform.inv(eye)
        disguised = eval("transform.inv(eye)", {"__name__": "pyro.params.x", "transform": transform, "eye": eye})
        started = AutoDelta(model, init_loc_fn=strategy)()["L_base"]
    assert_close([disguised, started, torch.func.vmap(transform.inv)(eye[None])[0]], [x] * 3)
    assert -8 < x.min() < -6


@pytest.mark.filterwarnings("error")
def test_densities_and_the_inverse_itself_stay_exact():
    transform = biject_to(bc.bounded_corr_cholesky(2, lower=0.0))
    x, normal = torch.tensor([-14.0]), dist.Normal(torch.tensor([-14.0]), 1.0).to_event(1)
    law, factor = dist.TransformedDistribution(normal, transform), transform(x)
    assert_close(transform.inv(factor.clone()), x)
    assert_close(law.log_prob(factor.clone()), normal.log_prob(x) - transform.log_abs_det_jacobian(x, factor))

    def model():
        pyro.sample("L", law)

    fitted = AutoNormal(model, init_loc_fn=init_to_value(values={"L": transform(torch.zeros(1))}), init_scale=1e-3)
    assert 90 < SVI(model, fitted, pyro.optim.Adam({}), Trace_ELBO()).step() < 115


@pytest.mark.parametrize("other", [{"lower": 0.1}, {"fixed": {(1, 0): 0.0}}])
def test_a_parametrization_refuses_a_foreign_state_before_any_copy(other):
    def network(**structure):
        layer, constraint = torch.nn.Linear(4, 4), bc.bounded_corr_cholesky(4, **structure)
        layer.weight.data = transform_to(constraint)(torch.randn(constraint.num_free))
        parametrize.register_parametrization(layer, "weight", bc.nn.CorrCholeskyParametrization(constraint))
        return torch.nn.Sequential(layer)

    original = network(lower=0.0)
    for module, state in ((original, network(**other)), (copy.deepcopy(original)[0], network(**other)[0])):
        before = copy.deepcopy(module.state_dict())
        with pytest.raises(ValueError, match="saved for another structure"):
            module.load_state_dict(state.state_dict())
        assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_the_warning_on_the_boundary_gives_a_start_to_paste():
    constraint = bc.bounded_corr_cholesky(3, lower=0.0, names=["a", "b", "c"])
    with pytest.warns(UserWarning, match="a~b is on its bound") as caught:
        torch.distributions.transform_to(constraint).inv(torch.eye(3))
    start = eval(str(caught[0].message).partition("use the centre: ")[2])
    assert constraint.check(start) and bc.free_correlations(start, constraint).min() > 0.2
