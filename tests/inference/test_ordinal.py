"""Ordinal answers and missing cells, in `fit` and in Pyro."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import scipy.special
import torch
from answers import assert_mean, free_of, matrices, simulated
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from scipy.special import ndtr, ndtri, owens_t
from structures import effort

import torch_boundcorr as bc

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::UserWarning")]
PATTERNS, COUNTS = np.array(list(itertools.product([0, 1], repeat=3))), np.array([28, 7, 7, 8, 8, 7, 7, 28])
MEANS = [0.545, 0.545, 0.594]


def test_the_reference_means_by_quadrature():
    free = np.array(list(itertools.product((np.arange(50) + 0.5) / 50, repeat=3)))
    free, signs = free[np.linalg.det(matrices(free, 3)) > 0], 2 * PATTERNS - 1
    shares = 1 / 8 + np.arcsin(free) @ (signs[:, [1, 2, 2]] * signs[:, [0, 0, 1]]).T / (4 * np.pi)
    np.testing.assert_allclose(scipy.special.softmax(np.log(shares) @ COUNTS) @ free, MEANS, atol=1e-3)


def probit(answers):
    bc.observe_ordinal("y", answers, pyro.sample("L", bc.BoundedLKJCholesky(3, lower=0.0)), 0.0)


@pytest.mark.long
def test_nuts_finds_the_reference_means():
    mcmc = MCMC(NUTS(probit, max_tree_depth=effort(3, 6)), effort(60, 1500), effort(40, 300), disable_progbar=True)
    mcmc.run(torch.tensor(PATTERNS.repeat(COUNTS, 0)))
    assert_mean(bc.free_correlations(mcmc.get_samples(group_by_chain=True)["L"], bc.bounded_corr_cholesky(3)), MEANS)


def test_the_weights_average_to_the_probability_in_a_plate_or_out():
    factor, loc = torch.linalg.cholesky(torch.tensor([[1, 0.6], [0.6, 1]])), torch.tensor([0.3, -0.2])
    answers = torch.tensor([[0, 0], [0, torch.nan], [torch.nan, 2]]).repeat(4000, 1)
    cutpoints = [torch.tensor([0.5]), torch.tensor([-0.4, 0.9])]
    for model in (bc.observe_ordinal, pyro.plate("rows", len(answers))(bc.observe_ordinal)):
        trace = pyro.poutine.trace(model).get_trace("y", answers, 2 * factor, [2 * cuts for cuts in cutpoints], 2 * loc)
        weights = trace.nodes["y"]["fn"].log_factor.exp().view(-1, 3)
        expected = torch.tensor([below(0.2, -0.2, 0.6), ndtr(0.2), ndtr(-1.1)])
        assert ((weights.mean(0) - expected).abs() < 4.5 * weights.std(0) / 4000**0.5 + 1e-12).all()


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoLowRankMultivariateNormal])
@pytest.mark.long
def test_a_guide_learns_a_regression(kind):
    dose = torch.linspace(-1, 1, 300)[:, None]
    answers = (
        (torch.tensor(simulated(300, 2).to_numpy()) + dose > 0)
        .double()
        .masked_fill(torch.rand(300, 2) < 0.1, torch.nan)
    )

    def model():
        slope = pyro.sample("slope", pyro.distributions.Normal(0.0, 2.0))
        bc.observe_ordinal(
            "y", answers, pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0)), 0.0, slope[..., None] * dose
        )

    guide = kind(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(num_particles=2, vectorize_particles=True))
    for _ in range(100):
        svi.step()
    assert abs(guide.median()["slope"] - 1) < 4 * 0.12  # the posterior's sd


def test_an_answer_out_of_range_is_named():
    with pytest.raises(ValueError, match=r"answers\[1, 0\] is 2, but with 1 cutpoints"):
        probit(torch.tensor([[0, 1, 0], [2, 1, 0]]))


def below(h, k, rho):
    """The bivariate normal's distribution function, by Owen's T."""
    root = np.sqrt(1 - rho**2)
    return (ndtr(h) + ndtr(k) - (h * k < 0)) / 2 - owens_t(h, (k / h - rho) / root) - owens_t(k, (h / k - rho) / root)


def grid(counts, rho):
    """The likelihood of a 2 × 2 table on a grid over ρ and each variable's share of zeros."""
    rho, first, second = np.meshgrid(rho, *[(np.arange(60) + 0.5) / 60] * 2, indexing="ij")
    both = below(ndtri(first), ndtri(second), rho)
    cells = np.array([both, first - both, second - both, 1 - first - second + both]).clip(min=1e-300)
    return rho, ndtri(first), np.tensordot(counts, np.log(cells), 1)


def two_by_two(counts):
    return pd.DataFrame(np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, 0), columns=["a", "b"])


@pytest.mark.parametrize(
    "counts", [(25, 10, 5, 20), (12, 8, 0, 10), (40, 3, 2, 35)], ids=["plain", "empty cell", "0.95"]
)
@pytest.mark.quick_cases("plain", "0.95")
def test_two_binary_items_agree_with_a_grid(counts, recwarn):
    angles = np.pi * (np.arange(100) + 0.5) / 100
    rho, cut, likelihood = grid(counts, np.cos(angles))
    weights = scipy.special.softmax(likelihood + np.log(np.sin(angles))[:, None, None])
    fitted = bc.fit(two_by_two(counts), draws=effort(1000, 8000), seed=0)
    assert_mean(free_of(fitted), (weights * rho).sum()), assert_mean(fitted.cutpoints["a"], (weights * cut).sum())
    assert "Binary, with 1 high: a, b" in str(fitted)


@pytest.mark.long
def test_a_bayes_factor_for_binary_items_agrees_with_a_grid():
    counts, rho = (25, 10, 8, 20), (np.arange(100) + 0.5) / 50 - 1
    evidence = [scipy.special.logsumexp(grid(counts, values)[2]) - np.log(len(values)) for values in ([0.0], rho)]
    row = bc.compare(two_by_two(counts), "a~b = 0", seed=0).iloc[0]
    assert abs(row.log_bayes_factor - evidence[0] + evidence[1]) < 4 * row.standard_error < 0.15


@pytest.mark.long
def test_mixed_columns_and_a_rare_category_recover_the_scores():
    scores = simulated(400, 3, 0.6)
    answers = scores.assign(a=np.digitize(scores.a, [-1, 0.2, scores.a.nlargest(2).mean()]) ** 2, c=scores.c > 0.5)
    fitted = bc.fit(answers.mask(np.random.default_rng(0).random((400, 3)) < 0.1), 0.0, ordinal=["a"], seed=0)
    for draws, truth in ((free_of(fitted), 0.6), (fitted.cutpoints["a"].numpy()[..., :2], [-1, 0.2])):
        assert (abs(draws.mean((0, 1)) - truth) < 4 * draws.std((0, 1))).all() and draws.std((0, 1)).max() < 0.1
    assert "Ordinal, 0 < 1 < 4 < 9: a" in str(fitted) and len(pickle.dumps(fitted)) < 4000 * 130


def test_a_cell_that_is_missing_because_another_is_high():
    rows = simulated(3000, 2, 0.7)
    rows["b"] = rows.b.where(rows.a < 0)
    fitted = bc.fit(rows, seed=0)
    draws = np.concatenate([free_of(fitted), fitted.means[..., 1:]], -1)
    assert (abs(draws.mean((0, 1)) - [0.7, 0]) < 4 * draws.std((0, 1))).all() and draws.std((0, 1))[0] < 0.03
    assert rows.dropna().corr().iloc[0, 1] < 0.56 and f"Missing cells: {rows.b.isna().sum()}" in str(fitted)


def test_a_pair_that_is_never_seen_together():
    rows = simulated(200, 3)
    rows.loc[:99, "b"] = rows.loc[100:, "c"] = np.nan
    with pytest.warns(UserWarning, match=r"no row has both values of b~c"):
        spreads = free_of(bc.fit(rows, seed=0)).std((0, 1))
    assert spreads[2] > 3 * spreads[:2].max()
