"""`log_evidence` gives known answers within its stated error, and refuses a model that has no evidence."""

import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
import torch
from hierarchies import CASES, exact, run
from pyro.infer import NUTS
from torch.distributions import constraints

import torch_boundcorr as bc

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::torch_boundcorr.SpeedWarning")]
strict = pytest.mark.filterwarnings("error::UserWarning")
ROWS = np.random.default_rng(1).multivariate_normal(np.zeros(3), 0.4 + 0.6 * np.eye(3), 15)


def assert_near(found, expected, own_error=0.0, largest=0.05):
    value, error = found
    assert 0 < error < largest and abs(value - expected) < 4 * math.hypot(error, own_error), (found, expected)


@pytest.mark.parametrize("name", CASES)
@strict
@pytest.mark.quick_cases("crossed")
def test_hierarchies_have_their_exact_evidence(name):
    assert_near(run(CASES[name].model).log_evidence(), exact(CASES[name]).log_evidence)


def by_rejection(lower=-1.0, is_tied=False):
    """Average the likelihood over the flat prior on three correlations."""
    free = np.random.default_rng(0).uniform(lower, 1, (100_000, 1 if is_tied else 3)) * np.ones(3)
    matrices = np.tile(np.eye(3), (len(free), 1, 1))
    matrices[:, [1, 2, 2], [0, 0, 1]] = matrices[:, [0, 0, 1], [1, 2, 2]] = free
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0]
    squares = (np.linalg.inv(matrices) * (ROWS.T @ ROWS)).sum((1, 2))
    logs = -(len(ROWS) * np.linalg.slogdet(2 * np.pi * matrices)[1] + squares) / 2
    weights = scipy.special.softmax(logs)
    return scipy.special.logsumexp(logs) - np.log(len(logs)), np.sqrt((weights**2).sum())


STRUCTURES = {
    "positive": ({"lower": 0.0}, {"lower": 0.0}),
    "normalized": ({"lower": 0.0, "normalized": True}, {"lower": 0.0}),
    "tied": ({"groups": bc.patterns.exchangeable(3)}, {"is_tied": True}),
    "free": ({}, {}),
}


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.filterwarnings("ignore::torch_boundcorr.ChainWarning")
@pytest.mark.quick_cases("positive", "normalized")
def test_our_priors_count_as_normalised_in_a_plate_too(name):
    structure, rejection = STRUCTURES[name]
    torch.set_default_dtype(torch.float32)

    def model():
        with pyro.plate("twice", 2, dim=-1):
            factor = pyro.sample("L", bc.BoundedLKJCholesky(3, **structure))
            with pyro.plate("rows", len(ROWS), dim=-2):
                law = dist.MultivariateNormal(torch.zeros(3), scale_tril=factor)
                pyro.sample("y", law, obs=torch.tensor(ROWS).float()[:, None].expand(-1, 2, -1))

    expected, own_error = by_rejection(**rejection)
    found = run(model).log_evidence()
    assert_near(found, 2 * expected, 2 * own_error, largest=0.08)
    assert found[1] >= 2 * bc.log_normalizer(bc.BoundedLKJCholesky(3, **structure))[1]


def with_a_gap_and_a_factor():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.factor("own", torch.tensor(1.5))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.ones(3), obs_mask=torch.tensor([True, True, False]))


@strict
def test_a_pickled_run_repeats_its_estimate_and_leaves_the_generator_alone():
    mcmc = run(with_a_gap_and_a_factor, num_chains=1, draws=2000)
    state, found = torch.get_rng_state(), mcmc.log_evidence()
    assert torch.equal(state, torch.get_rng_state()) and pickle.loads(pickle.dumps(mcmc)).log_evidence() == found
    assert_near(found, 1.5 + scipy.stats.multivariate_normal(cov=1 + np.eye(2)).logpdf(np.ones(2)))


def with_prior(law):
    return lambda: pyro.sample("y", dist.Normal(pyro.sample("x", law), 1.0), obs=torch.ones(()))


REFUSED = {
    "improper": (with_prior(dist.ImproperUniform(constraints.real, (), ())), {}, "site 'x' is improper"),
    "masked": (with_prior(dist.Normal(0.0, 1.0).mask(False)), {}, "site 'x' is masked"),
    "scaled": (pyro.poutine.scale(with_prior(dist.Normal(0.0, 1.0)), 0.5), {}, "site 'x' is scaled"),
    "not saved": (with_a_gap_and_a_factor, {"save_params": ["mean"]}, "left out 'y_unobserved'.*without save_params"),
    "few draws": (with_a_gap_and_a_factor, {"draws": 30}, "at least 200 draws, but the run has 60"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.filterwarnings("ignore::torch_boundcorr.ChainWarning")
def test_refusals(name):
    model, options, words = REFUSED[name]
    with pytest.raises(ValueError, match=words):
        run(model, **{"draws": 100} | options).log_evidence()
    with pytest.raises(ValueError, match="no draws yet"):
        bc.MCMC(NUTS(model), 10).log_evidence()


def test_a_large_error_and_unhealthy_chains_are_said():
    with pytest.warns(bc.ChainWarning):
        mcmc = run(lambda: pyro.sample("x", dist.Gamma(0.5, 1.0).expand([300]).to_event(1)), draws=100)
    with pytest.warns(bc.ChainWarning) as caught:
        mcmc.log_evidence()
    unhealthy, large = (str(warning.message) for warning in caught)
    assert "not healthy" in unhealthy and "standard error of" in large and "num_samples=1000" in large
