"""The restricted LKJ law: its density, and its sampler by each route."""

import numpy as np
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from structures import (
    MIXED,
    STRUCTURES,
    assert_meets,
    assert_moments,
    correlations,
    moment_arguments,
    random_structure,
    reference,
)
from torch.testing import assert_close

import torch_boundcorr as bc
from torch_boundcorr.sampling import chain, rejection

MOMENTS = reference("prior_moments.json")
both_laws = pytest.mark.parametrize("law", [bc.BoundedLKJCholesky, bc.BoundedLKJ])


def by_chains(prior, size):
    concentration = np.full(size, prior.concentration.item())
    return torch.tensor(chain.run_chains(prior.support._structure, concentration, np.random.default_rng(0)))


def by_proposal(propose):
    def draw(prior, size):
        concentration = np.full(250 * size, prior.concentration.item())
        factors, accepted = propose(prior.support._structure, concentration, np.random.default_rng(0))
        assert accepted.sum() > 500
        return torch.tensor(factors[accepted])

    return draw


ROUTES = {
    "sample": lambda prior, size: prior.sample((size,)),
    "chains": by_chains,
    "box": by_proposal(rejection.propose_from_box),
    "lkj": by_proposal(rejection.propose_from_lkj),
}


@pytest.mark.parametrize(
    ("route", "case"),
    [(route, case) for route in ROUTES for case in MOMENTS if route != "lkj" or not (case["fixed"] or case["groups"])],
)
def test_each_route_reproduces_the_reference_moments(route, case):
    draws = ROUTES[route](bc.BoundedLKJCholesky(**moment_arguments(case)), 8000)
    assert_moments(correlations(draws), case)


def test_the_mean_correlation_matches_stan():
    means = correlations(bc.BoundedLKJCholesky(10, 4.0, lower=0.0).sample((2000,))).mean(-1)
    # Stan's figure is rounded to three places.
    assert abs(means.mean() - 0.271) < 4 * means.std() / 2000**0.5 + 0.0005


@pytest.mark.parametrize("route", ["sample", "chains"])
@pytest.mark.parametrize("concentration", [0.4, 1.0, 30.0])
def test_unrestricted_marginals_are_beta(route, concentration):
    values = correlations(ROUTES[route](bc.BoundedLKJCholesky(4, concentration), 3000))
    marginal = scipy.stats.beta(concentration + 1, concentration + 1, loc=-1, scale=2)
    assert min(scipy.stats.kstest(column, marginal.cdf).pvalue for column in values.T.numpy()) > 1e-4


@pytest.mark.parametrize("concentration", [0.8, 5.0])
def test_an_exchangeable_correlation_is_beta(concentration):
    # det C = (1 + 2ρ)(1 − ρ)² on (−1/2, 1).
    draws = by_chains(bc.BoundedLKJCholesky(3, concentration, groups=bc.patterns.exchangeable(3)), 4000)
    marginal = scipy.stats.beta(concentration, 2 * concentration - 1, loc=-0.5, scale=1.5)
    assert scipy.stats.kstest(draws[:, 1, 0].numpy(), marginal.cdf).pvalue > 1e-3


def test_chains_cross_a_long_thin_set():
    # Given two known blocks, the cross block is L1·K·L2ᵀ with K uniform on the contractions, and E K² = 1/5.
    prior = bc.BoundedLKJCholesky(4, fixed={(1, 0): 0.9999, (3, 2): 0.9999})
    squares = correlations(by_chains(prior, 3000))[:, 1] ** 2
    assert abs(squares.mean() - 1 / 5) < 4 * squares.std() / 3000**0.5


def test_each_batch_element_follows_its_own_concentration():
    concentration = torch.tensor([0.5, 2.0, 200.0])
    draws = bc.BoundedLKJCholesky(3, concentration, fixed={(2, 1): 0.0}).sample((3000,))
    # The free pair has density (1 − r²)^(η − 1) on the unit disc, so each has variance 1/(2η + 2).
    squares = draws[..., 1, 0] ** 2
    assert ((squares.mean(0) - 1 / (2 * concentration + 2)).abs() < 4 * squares.std(0) / 3000**0.5).all()


@pytest.mark.parametrize("seed", range(12))
def test_draws_meet_random_structures(seed):
    arguments, _ = random_structure(seed)
    prior = bc.BoundedLKJCholesky(concentration=torch.tensor([0.05, 1.0, 1e3]), **arguments)
    draws = prior.sample((4,))
    assert_meets(arguments, draws, 1e-11)
    assert prior.log_prob(draws).isfinite().all()


@both_laws
@pytest.mark.parametrize("arguments", STRUCTURES.values(), ids=STRUCTURES)
def test_shapes_and_dtypes(law, arguments):
    prior = law(concentration=torch.tensor([1.0, 2.0], dtype=torch.float32), **arguments).expand((3, 2))
    draws = prior.sample((1,))
    assert draws.shape == (1, 3, 2, prior.dim, prior.dim) and draws.dtype == torch.float32
    assert prior.log_prob(draws).shape == (1, 3, 2) and prior.log_prob(draws).isfinite().all()
    assert law(**arguments).expand((5,)).log_prob(draws[0, 0, 0]).shape == (5,)
    assert prior.sample((0,)).shape[0] == 0


@pytest.mark.parametrize("arguments", [MIXED, {"dim": 9, "lower": 0.0}], ids=["rejection", "chains"])
def test_draws_follow_the_torch_seed(arguments):
    prior = bc.BoundedLKJCholesky(**arguments)
    first, second = prior.sample((2,)), prior.sample((2,))
    torch.manual_seed(0)
    assert torch.equal(prior.sample((2,)), first) and not torch.equal(first, second)


def test_a_trace_draws_afresh():
    prior = bc.BoundedLKJCholesky(**MIXED)
    traced = torch.jit.trace(lambda x: x + prior.sample(), torch.zeros(()), check_trace=False)
    assert len({traced(torch.zeros(())).sum().item() for _ in range(5)}) == 5


@pytest.mark.parametrize("concentration", [2.3, 1, torch.tensor([0.5, 3.0], dtype=torch.float64)], ids=str)
def test_log_prob_is_the_unrestricted_one(concentration):
    prior = bc.BoundedLKJCholesky(concentration=concentration, **MIXED)
    factor = prior.sample((5,))
    assert_close(prior.log_prob(factor), dist.LKJCholesky(4, concentration * 1.0).log_prob(factor))
    matrix = factor @ factor.mT
    expected = dist.LKJ(4, concentration * 1.0).log_prob(matrix)
    assert_close(bc.BoundedLKJ(concentration=concentration, **MIXED).log_prob(matrix), expected)


@both_laws
def test_values_outside_the_support(law):
    with pytest.raises(ValueError, match=r"correlation \(3, 0\) is 0, where it should be fixed at 0.2"):
        law(**MIXED, validate_args=True).log_prob(torch.eye(4))
    assert law(**MIXED, validate_args=False).log_prob(torch.eye(4)) == -torch.inf


def test_concentration_is_learnable_only_without_a_restriction():
    concentration = torch.tensor(2.0, requires_grad=True)
    with pytest.raises(ValueError, match="normalising constant, which depends on concentration"):
        bc.BoundedLKJCholesky(3, concentration, lower=0.0)
    laws = bc.BoundedLKJCholesky(3, concentration), dist.LKJCholesky(3, concentration)
    factor = laws[0].sample()
    assert_close(*(torch.autograd.grad(law.log_prob(factor), concentration) for law in laws))


@pytest.mark.parametrize("concentration", [0, -1.0, float("nan"), torch.tensor([1.0, -1.0])], ids=str)
def test_a_bad_concentration_is_refused(concentration):
    with pytest.raises(ValueError, match="concentration"):
        bc.BoundedLKJCholesky(3, concentration, validate_args=True)
