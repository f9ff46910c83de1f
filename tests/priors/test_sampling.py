"""The restricted LKJ law's sampler, by each route."""

import io

import numpy as np
import pyro
import pytest
import scipy.stats
import torch
from pyro.infer.mcmc.util import initialize_model
from structures import (
    assert_meets,
    assert_moments,
    correlations,
    effort,
    kind_of_case,
    moment_arguments,
    random_structure,
    reference,
    run_python,
)

import torch_boundcorr as bc
from torch_boundcorr import distributions
from torch_boundcorr.priors.sampling import chain, rejection

MOMENTS = reference("prior_moments.json")


def by_chains(prior, size):
    concentration = np.full(size, prior.concentration.item())
    return torch.tensor(chain.run_chains(prior.support._structure, concentration, np.random.default_rng(0)))


def by_proposal(propose):
    def draw(prior, size):
        concentration = np.full(250 * size, prior.concentration.item())
        factors, accepted = propose(prior.support._structure, concentration, np.random.default_rng(0))
        assert accepted.sum() > size / 16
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
    [
        pytest.param(route, case, id=f"{route}-{kind_of_case(case)}")
        for route in ROUTES
        for case in MOMENTS
        if route != "lkj" or not (case["fixed"] or case["groups"])
    ],
)
@pytest.mark.quick_cases("sample-dim 4*", "chains-dim 5*", "box-dim 4*ties*", "box-dim 3*known*", "lkj-dim 5*")
def test_each_route_reproduces_the_reference_moments(route, case):
    draws = ROUTES[route](bc.BoundedLKJCholesky(**moment_arguments(case)), effort(3000, 8000))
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


@pytest.mark.parametrize("seed", range(effort(4, 12)))
def test_draws_meet_random_structures(seed):
    arguments, _ = random_structure(seed)
    prior = bc.BoundedLKJCholesky(concentration=torch.tensor([0.05, 1.0, 1e3]), **arguments)
    draws = prior.sample((4,))
    assert_meets(arguments, draws, 1e-11)
    assert prior.log_prob(draws).isfinite().all()


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_row_update_takes_the_same_steps(seed, monkeypatch):
    structure = bc.bounded_corr_cholesky(**random_structure(seed)[0])._structure
    monkeypatch.setattr(chain.Chains, "num_sweeps", 1)  # over many, rounding would drive the two apart
    ends = []
    for setting in "10":
        monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", setting)
        ends.append(chain.run_chains(structure, np.array([0.7, 1.0, 1.3, 5.0]), np.random.default_rng(0)))
    np.testing.assert_allclose(*ends, rtol=0, atol=1e-8)


@pytest.mark.parametrize("law", [bc.BoundedLKJCholesky, bc.BoundedLKJ])
def test_a_start_at_the_centre_needs_no_draw(law, monkeypatch):
    def model():
        pyro.sample("scale", pyro.distributions.Exponential(1.0))
        with pyro.plate("groups", 2):
            pyro.sample("L", law(4, lower=0.0).expand((2, 3)).to_event(1))

    monkeypatch.setattr(distributions, "sample_factors", None)
    start = initialize_model(model, init_strategy=bc.init_to_centre, max_plate_nesting=1)[0]
    torch.testing.assert_close(start["L"], torch.zeros(2, 3, 6))


def test_a_draw_is_real_while_pyro_counts_plates():
    spreads, prior = [], bc.BoundedLKJCholesky(3, lower=0.0)

    def model():
        if not spreads:
            with pyro.poutine.block():
                draws = pyro.infer.Predictive(lambda: pyro.sample("L", prior), num_samples=400)()["L"]
            spreads.append(draws[:, 1, 0].std())

    pyro.infer.Trace_ELBO(num_particles=2, vectorize_particles=True).loss(model, lambda: None)
    assert abs(spreads[0] - 0.27) < 4 * 0.27 / 800**0.5


def test_a_rejector_gets_through_the_set_up():
    prior = bc.BoundedLKJCholesky(3, lower=0.0)

    class Strong(pyro.distributions.Rejector):
        support = prior.support  # Pyro's own has none

    law = Strong(prior, lambda factor: (factor[..., 1, 0] > 0.6).double().log(), 0.0)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(lambda: pyro.sample("L", law), max_tree_depth=3), 5, disable_progbar=True)
    mcmc.run()
    assert (mcmc.get_samples()["L"][:, 1, 0] > 0.6).all()


@pytest.mark.long
def test_a_draw_leaves_multiprocessing_and_a_missing_stderr_alone():
    code = """
        import io, multiprocessing, sys, torch_boundcorr as bc
        from torch_boundcorr.support import progress
        progress._DELAY_SECONDS, terminal = 0, io.StringIO()
        terminal.isatty = lambda: True
        for sys.stderr in (terminal, None):
            bc.BoundedLKJCholesky(12, upper=0.0).sample()
        multiprocessing.set_start_method("spawn")
        print("drawing" in terminal.getvalue())
    """
    assert run_python(code).stdout == "True\n"


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_on_a_terminal_alone(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("torch_boundcorr.support.progress._DELAY_SECONDS", 0)
    bc.BoundedLKJCholesky(12, upper=0.0).sample()
    assert ("drawing from the prior" in stream.getvalue()) == is_terminal


@pytest.mark.parametrize("concentration", [1.0, 3.0])
def test_whitened_steps_along_ties_keep_the_law(concentration):
    """Above dim 32, with two tied blocks. The determinant has a closed form, so the reference is a grid."""
    size, count = 17, effort(150, 2000)
    prior = bc.BoundedLKJCholesky(2 * size, lower=0.0, groups=bc.patterns.blocks(np.arange(2 * size) // size))
    factors = chain.run_chains(prior.support._structure, np.full(count, concentration), np.random.default_rng(0))
    draws = (factors @ factors.swapaxes(1, 2))[:, [1, size, size + 1], [0, 0, size]]
    first, between, second = grid = np.stack(np.meshgrid(*[((np.arange(120) + 0.5) / 120) ** 2] * 3, indexing="ij"))
    rest = ((1 + (size - 1) * first) * (1 + (size - 1) * second) - (size * between) ** 2).clip(min=0)
    weights = (
        (rest > 0) * (rest * ((1 - first) * (1 - second)) ** (size - 1)) ** (concentration - 1) * np.sqrt(grid.prod(0))
    )
    expected = (grid * weights).sum((1, 2, 3)) / weights.sum()
    assert (abs(draws.mean(0) - expected) < 4.5 * draws.std(0) / count**0.5).all()
