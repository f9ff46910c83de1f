"""Pyro's guides, automatic and hand-written."""

from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from models import CONSTRAINT, data, model, observe
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, Trace_ELBO, autoguide
from pyro.infer.reparam import NeuTraReparam
from pyro.nn import PyroModule, PyroParam
from pyro.ops.stats import effective_sample_size
from structures import MIXED, effort
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

import torch_boundcorr as bc

pytestmark = pytest.mark.usefixtures("fresh_pyro")
GUIDES = [
    autoguide.AutoDelta,
    autoguide.AutoNormal,
    autoguide.AutoDiagonalNormal,
    autoguide.AutoMultivariateNormal,
    autoguide.AutoLowRankMultivariateNormal,
    autoguide.AutoIAFNormal,
    autoguide.AutoLaplaceApproximation,
    autoguide.AutoStructured,
    autoguide.AutoGaussian,
    autoguide.AutoNormalMessenger,
]


def fit(model, guide, *arguments, steps=250, rate=0.05, elbo=None):
    optimiser = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.1 ** (1 / steps)})
    svi = SVI(model, guide, optimiser, elbo or Trace_ELBO())
    losses = torch.tensor([svi.step(*arguments) for _ in range(steps)])
    assert losses.isfinite().all()


@cache
def posterior():
    """The mean and sd of the free correlations, by importance sampling from exact draws of the prior."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        factors = bc.BoundedLKJCholesky(**MIXED, concentration=2.0).sample((250_000,))
    rows = data()
    # The normal likelihood, through the scatter matrix.
    trace = torch.linalg.solve_triangular(factors, torch.linalg.cholesky(rows.T @ rows), upper=False).square()
    weights = (-trace.sum((1, 2)) / 2 - len(rows) * factors.diagonal(dim1=1, dim2=2).log().sum(1)).softmax(0)
    assert 1 / weights.square().sum() > 1000
    free = bc.free_correlations(factors, CONSTRAINT)
    return weights @ free, (weights @ (free - weights @ free) ** 2).sqrt()


def assert_near_posterior(factors, sds=0.75):
    """A guide is an approximation, so it is held to a share of the posterior's sd."""
    assert CONSTRAINT.check(factors).all()
    mean, sd = posterior()
    assert ((bc.free_correlations(factors, CONSTRAINT).reshape(-1, 4).mean(0) - mean).abs() < sds * sd).all()


def draw(guide, *arguments, size=150):
    with torch.no_grad():
        return torch.stack([guide(*arguments)["L"] for _ in range(size)])


@pytest.mark.parametrize("method", ["auto", "guarded"])
@pytest.mark.parametrize("kind", GUIDES)
@pytest.mark.quick_cases("AutoMultivariateNormal-auto")
def test_automatic_guides_find_the_posterior(kind, method):
    guide, rows = kind(model), data()
    # A unit of the guarded map's coordinates moves a correlation less.
    rate = (0.04 if kind is autoguide.AutoIAFNormal else 0.05) * (3 if method == "guarded" else 1)
    fit(model, guide, rows, method, steps=effort(200, 400), rate=rate)
    assert_near_posterior(draw(guide, rows, method))


@pytest.mark.usefixtures("backend")
@pytest.mark.quick_cases("kernels")
def test_the_laplace_approximation_has_the_posteriors_spread():
    guide, rows = autoguide.AutoLaplaceApproximation(model), data()
    fit(model, guide, rows, steps=100, rate=0.1)
    free = bc.free_correlations(draw(guide.laplace_approximation(rows), rows, size=200), CONSTRAINT)
    assert_close(free.std(0), posterior()[1], rtol=4 / 400**0.5, atol=0)


@pytest.mark.long
def test_a_multivariate_normal_guide_agrees_with_nuts():
    guide, rows = autoguide.AutoMultivariateNormal(model), data()
    fit(model, guide, rows, steps=effort(200, 500), elbo=Trace_ELBO(effort(16, 128), vectorize_particles=True))
    draws = effort(150, 800)
    mcmc = MCMC(NUTS(model), draws, warmup_steps=effort(50, 150), disable_progbar=True)
    mcmc.run(rows)
    exact = bc.free_correlations(mcmc.get_samples()["L"], CONSTRAINT)
    with torch.no_grad(), pyro.plate("draws", 4000, dim=-2):
        fitted = bc.free_correlations(guide(rows)["L"], CONSTRAINT).reshape(-1, 4)
    error = 4 / effective_sample_size(exact[None]).clamp(max=draws).sqrt()
    assert ((fitted.mean(0) - exact.mean(0)).abs() < error * exact.std(0)).all()
    assert ((fitted.std(0) / exact.std(0) - 1).abs() < error).all()


@pytest.mark.parametrize("kind", [autoguide.AutoDelta, autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
@pytest.mark.parametrize("particles", [1, 3])
@pytest.mark.quick_cases("1-AutoDelta", "3-AutoMultivariateNormal")
def test_the_jit_elbo(kind, particles):
    guide, rows = kind(model), data()
    elbo = JitTrace_ELBO(particles, max_plate_nesting=1, vectorize_particles=True, ignore_jit_warnings=True)
    guide(rows)
    fit(model, guide, rows, elbo=elbo)
    assert_near_posterior(draw(guide, rows))


@pytest.mark.long
def test_neural_transport():
    guide, rows = autoguide.AutoIAFNormal(model), data()
    fit(model, guide, rows, rate=0.02)
    neutra = NeuTraReparam(guide)
    mcmc = MCMC(
        NUTS(poutine.reparam(model, lambda _: neutra)),
        effort(100, 200),
        warmup_steps=effort(30, 60),
        disable_progbar=True,
    )
    mcmc.run(rows)
    assert_near_posterior(neutra.transform_sample(mcmc.get_samples()["L_shared_latent"])["L"], sds=0.4)


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_dim_20_stays_finite_in_float32(kind):
    torch.set_default_dtype(torch.float32)
    prior = bc.BoundedLKJCholesky(**MIXED | {"dim": 20})
    rows = torch.randn(100, 20) @ prior.sample().T

    def large(rows):
        observe(pyro.sample("L", prior), rows)

    fit(large, kind(large), rows, steps=effort(60, 500), rate=0.01)


def centre():
    return transform_to(CONSTRAINT)(torch.zeros(4))


def point_guide(rows):
    return {"L": pyro.sample("L", dist.Delta(pyro.param("L_hat", centre, constraint=CONSTRAINT), event_dim=2))}


class ModuleGuide(PyroModule):
    def __init__(self):
        super().__init__()
        self.factor = PyroParam(centre(), constraint=CONSTRAINT)

    def forward(self, rows):
        return {"L": pyro.sample("L", dist.Delta(self.factor, event_dim=2))}


def normal_guide(rows):
    scale = pyro.param("scale", torch.full((4,), 0.1), constraint=dist.constraints.positive)
    normal = dist.Normal(pyro.param("loc", torch.zeros(4)), scale).to_event(1)
    return {"L": pyro.sample("L", dist.TransformedDistribution(normal, biject_to(CONSTRAINT)))}


@pytest.mark.parametrize(
    "make", [lambda: point_guide, ModuleGuide, lambda: normal_guide], ids=["param", "module", "normal"]
)
@pytest.mark.quick_cases("param")
def test_hand_written_guides(make):
    guide, rows = make(), data()
    fit(model, guide, rows)
    assert_near_posterior(draw(guide, rows))


@pytest.mark.parametrize("kind", [autoguide.AutoDelta, autoguide.AutoNormal])
@pytest.mark.quick_cases("AutoDelta")
def test_nested_and_subsampled_plates(kind):
    truth = transform_to(CONSTRAINT)(torch.tensor([-1.5, 1.5]).repeat(3).view(6, 1, 1).expand(6, 2, 4))
    rows = (truth @ torch.randn(6, 2, 4, 300)).permute(3, 0, 1, 2)

    def plates():
        return pyro.plate("site", 6, subsample_size=3, dim=-2)

    def grouped():
        with plates() as sites, pyro.plate("year", 2, dim=-1):
            factor = pyro.sample("L", bc.BoundedLKJCholesky(**MIXED))
            assert factor.shape == (3, 2, 4, 4)
            with pyro.plate("rows", 300, dim=-3):
                pyro.sample("y", dist.MultivariateNormal(torch.zeros(4), scale_tril=factor), obs=rows[:, sites])

    guide = kind(grouped, create_plates=plates)
    fit(grouped, guide, rate=0.15)
    fitted = guide.locs.L if kind is autoguide.AutoNormal else guide.L_unconstrained
    fitted = (biject_to if kind is autoguide.AutoNormal else transform_to)(CONSTRAINT)(fitted)
    assert_close(fitted @ fitted.mT, truth @ truth.mT, rtol=0, atol=4 / 300**0.5)
