"""Each recipe in the manual, against an answer that does not come from this package."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from answers import log_likelihoods
from numpy.testing import assert_allclose
from structures import correlations, effort
from test_docs import ROOT, examples_in

import torch_boundcorr as bc

pytestmark = [
    pytest.mark.usefixtures("fresh_pyro", "short_chains", "broadcasting"),
    pytest.mark.filterwarnings("error:this run is slower"),
]
SECTIONS = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8").split("\n### ")
RECIPES = {section.partition("\n")[0]: "\n".join(examples_in(section)) for section in SECTIONS}
SET_UP, GUESS = RECIPES.pop("# Recipes"), "A prior centred on a guess"
BELOW = np.tril_indices(3, -1)


def assert_near(mcmc, site, expected):
    """A posterior's mean lies within an sd of the maximum likelihood, and its Monte Carlo error within a third."""
    draws = correlations(mcmc.get_samples()[site]).numpy()
    assert (abs(draws.mean(0) - expected) < draws.std(0)).all() and draws.std(0).max() < 0.1


def run(*titles, until=None):
    torch.set_default_dtype(torch.float32)
    namespace = {}
    for example in (SET_UP, *(RECIPES[title] for title in titles)):
        exec(compile(example.partition(until)[0] if until else example, "recipes.md", "exec"), namespace)
    return namespace


def matrices(free):
    result = np.tile(np.eye(3), (*np.shape(free)[:-1], 1, 1))
    result[..., BELOW[0], BELOW[1]] = result[..., BELOW[1], BELOW[0]] = free
    return result


def test_every_recipe_is_held_here():
    tests = Path(__file__).read_text(encoding="utf-8")
    assert len(RECIPES) == 21 and [title for title in RECIPES if f'"{title}"' not in tests] == []


@pytest.mark.long
def test_bayes_factors_agree_with_importance_sampling():
    found, rng = run("Bayes factors", until=effort("log_bayes_factors =", None)), np.random.default_rng(0)

    def log_evidence(free):
        logs, is_valid = log_likelihoods(matrices(free), found["agreeable"].corr(), 40, rng)
        return scipy.special.logsumexp(logs) - math.log(is_valid.sum())

    cube = rng.uniform(-1, 1, (600_000, 3))
    expected = np.array([log_evidence(abs(cube[:100_000])), log_evidence(np.tile(0.75 * cube[:50_000, :1] + 0.25, 3))])
    expected -= log_evidence(cube)
    # The reference has an error of about 0.025, and each estimate one of up to 0.03.
    if "log_bayes_factors" in found:
        assert_allclose(list(found["log_bayes_factors"].values()), expected, atol=0.17)
    else:  # the quick form makes one run more
        assert_allclose(found["log_evidence"](lower=0.0) - found["unrestricted"], expected[0], atol=0.17)


@pytest.mark.long
def test_the_centred_prior_is_normal_in_the_manuals_coordinates():
    found = run(GUESS)

    def coordinates(matrix):
        return scipy.special.logit(matrix[BELOW]) + math.sqrt(3) / 2 * scipy.linalg.logm(matrix)[BELOW]

    draws = (found["guessed"] @ found["guessed"].mT).double().numpy()
    white = (np.array([coordinates(matrix) for matrix in draws]) - coordinates(found["guess"].double().numpy())) / 0.3
    assert abs(white.mean(0)).max() < 4 / 1000**0.5 and abs(white.std(0) - 1).max() < 4 / 2000**0.5


@pytest.mark.long
def test_pooling_comes_nearer_to_the_whole_samples_correlations():
    """The groups are arbitrary slices of one population, whose correlations the other rows show."""
    found = run(GUESS, "Partial pooling across groups")
    truth = np.corrcoef(found["scores"](["N1", "N2", "N3"])[240:].T)[BELOW]
    alone = np.array([np.corrcoef(group.T)[BELOW] for group in found["by_group"]])
    pooled = found["by_group_summary"]["mean"].to_numpy().reshape(12, 3)
    assert np.square(pooled - truth).mean() < np.square(alone - truth).mean() / 3


@pytest.mark.long
def test_the_regression_recovers_the_simulated_correlations():
    found = run(GUESS, "Correlations that depend on a covariate")
    # A line through five groups of 400 has an error of at most √(0.6/400) at its ends.
    assert_allclose(
        (found["dose_factors"] @ found["dose_factors"].mT).mean(1), found["true"], atol=3.5 * (0.6 / 400) ** 0.5
    )
    assert_allclose(found["change"][1], 0.4, atol=3.5 * (1.6 / 400) ** 0.5)  # the error of that line's whole rise


def test_partial_correlations_agree_with_the_closed_form_for_a_chain():
    found = run("Zeros and signs in the precision matrix")
    rows = found["chain"].double().numpy()
    scatter, precision = rows.T @ rows / len(rows), np.zeros((4, 4))
    for i in range(3):
        precision[i : i + 2, i : i + 2] += np.linalg.inv(scatter[i : i + 2, i : i + 2])
    precision[[1, 2], [1, 2]] -= 1 / scatter.diagonal()[1:3]
    expected = -precision.diagonal(1) / np.sqrt(precision.diagonal()[1:] * precision.diagonal()[:-1])
    # The posterior's sd is about 0.03.
    assert_allclose(found["partial_correlations"].mean(0), expected, atol=0.02)


@pytest.mark.long
def test_the_gaussian_process_finds_the_maximum_of_its_likelihood():
    found = run(GUESS, "A multi-task Gaussian process")
    kernel, curves = found["kernel"].double().numpy(), found["curves"].double().numpy()

    def loss(free):
        return -scipy.stats.multivariate_normal.logpdf(curves, cov=np.kron(matrices(free), kernel) + 0.05 * np.eye(120))

    best = scipy.optimize.minimize(loss, [0.3] * 3, bounds=[(0, 0.7)] * 3)
    assert_allclose(found["task_correlations"], best.x, atol=0.01)


@pytest.mark.long
def test_the_probit_recovers_the_simulated_slopes_and_correlations():
    found = run(GUESS, "A multivariate probit with known signs")
    # The posterior's sds are about 0.1 and 0.06.
    assert_allclose(found["probit_draws"]["slope"].mean(0), found["slopes"], atol=0.4)
    assert_allclose(correlations(found["probit_draws"]["L"]).mean(0), found["guess"][BELOW], atol=0.24)


def test_the_autoregression_agrees_with_a_grid():
    found, grid = run("AR(1) with a bounded coefficient"), np.linspace(0, 0.9, 400)
    rows, lags = found["series"].numpy(), found["lags"].numpy()
    weights = scipy.special.softmax([scipy.stats.multivariate_normal(cov=rho**lags).logpdf(rows).sum() for rho in grid])
    assert abs(found["coefficient"].mean() - weights @ grid) < math.sqrt(weights @ (grid - weights @ grid) ** 2) / 2


def test_equal_variances_give_the_closed_form_of_compound_symmetry():
    found = run("Equal variances")
    covariance, fitted = (
        np.cov(found["ratings"].T),
        {name: draws.mean(0) for name, draws in found["symmetric_draws"].items()},
    )
    variance = covariance.trace() / 3
    # Half the posterior's sds.
    assert abs(fitted["scale"] - math.sqrt(variance)) < 0.025
    assert abs(fitted["L"][1, 0] - covariance[BELOW].mean() / variance) < 0.015


def as_correlations(covariance):
    scales = np.sqrt(covariance.diagonal())
    return (covariance / np.outer(scales, scales))[np.tril_indices(len(scales), -1)]


@pytest.mark.long
def test_random_slopes_agree_with_the_closed_form_of_a_balanced_design():
    """Each pig's own line scatters by the effects' covariance, plus the error of its least squares."""
    found = run("Correlated random intercepts and slopes")
    design = np.column_stack([np.ones(12), found["weeks"]])
    lines, squares, _, _ = np.linalg.lstsq(design, found["weights"].double().numpy().T, rcond=None)
    covariance = np.cov(lines) - squares.mean() / 10 * np.linalg.inv(design.T @ design)
    assert_near(found["growth_mcmc"], "L", as_correlations(covariance))
    guided = bc.summary(found["growth_svi"], "L").iloc[0]
    assert abs(guided["mean"] - as_correlations(covariance)[0]) < guided["sd"] < 0.1


def test_two_levels_agree_with_the_analysis_of_variance():
    found = run("Correlations within and between people")
    work = found["work"].double().numpy().reshape(200, 4, 2)
    deviations = (work - work.mean(0) - work.mean(1, keepdims=True) + work.mean((0, 1))).reshape(-1, 2)
    within = deviations.T @ deviations / (199 * 3)
    assert_near(found["levels_mcmc"], "within", as_correlations(within))
    assert_near(found["levels_mcmc"], "between", as_correlations(np.cov(work.mean(1).T) - within / 4))


def test_student_errors_agree_with_the_em_algorithm():
    found = run("A regression with Student errors")
    design, rows = np.column_stack([np.ones(400), found["market"]]), found["indices"].double().numpy()
    degrees, weights = found["robust_mcmc"].get_samples()["degrees"].mean().item(), np.ones((400, 1))
    for _ in range(100):
        errors = rows - design @ np.linalg.solve(design.T @ (weights * design), design.T @ (weights * rows))
        scatter = errors.T @ (weights * errors) / 400
        weights = (degrees + 3) / (degrees + (errors @ np.linalg.inv(scatter) * errors).sum(1, keepdims=True))
    assert_near(found["robust_mcmc"], "L", as_correlations(scatter))
    assert degrees < 8


def test_a_limit_of_detection_agrees_with_a_tobit_regression():
    found = run("Values below a limit of detection")
    (ozone, heat), is_below = found["readings"].double().numpy().T, found["is_below"][:, 0].numpy()
    heat = (heat - heat.mean()) / heat.std()

    def loss(point):
        law = scipy.stats.norm(point[0] + point[1] * heat, math.exp(point[2]))
        return -np.where(is_below, law.logcdf(math.log(20)), law.logpdf(ozone)).sum()

    _, slope, log_noise = scipy.optimize.minimize(loss, [3.0, 0.5, 0.0]).x
    assert_near(found["censored_mcmc"], "L", slope / math.hypot(slope, math.exp(log_noise)))


@pytest.mark.long
def test_the_factor_model_agrees_with_maximum_likelihood():
    found = run("A factor model with restricted factor correlations")
    rows, pattern = found["traits"].double().numpy(), np.repeat(np.eye(3), 3, axis=0)

    def loss(point):
        loadings, own_sds, free = np.split(point, [9, 18])
        paths = loadings[:, None] * pattern
        covariance = paths @ matrices(free) @ paths.T + np.diag(own_sds**2)
        return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, rows.T @ rows)) / len(rows)

    best = scipy.optimize.minimize(loss, [0.6] * 18 + [0.3] * 3, bounds=[(0.05, 0.95)] * 21)
    assert_near(found["factors_mcmc"], "L", best.x[18:])


@pytest.mark.long
def test_the_kalman_filter_agrees_with_a_dense_normal_likelihood():
    found = run("The noise of a Kalman filter")
    values, months = found["monthly"].double().numpy().ravel(), np.arange(1, 169)

    def loss(point):
        levels = np.kron(np.ones((168, 168)), 4 * np.eye(2)) + np.kron(
            np.minimum.outer(months, months), covariance_of(*point[:3])
        )
        factor = np.linalg.cholesky(levels + np.kron(np.eye(168), covariance_of(*point[3:])))
        return (
            np.log(factor.diagonal()).sum()
            + np.square(scipy.linalg.solve_triangular(factor, values, lower=True)).sum() / 2
        )

    best = scipy.optimize.minimize(loss, [0.2, 0.2, 0.5, 0.7, 0.9, 0.5], bounds=[(0.02, 0.99)] * 6).x
    assert_near(found["kalman_mcmc"], "errors", best[5])
    shocks = correlations(found["kalman_mcmc"].get_samples()["shocks"])
    assert shocks.quantile(0.05) < best[2] < shocks.quantile(0.95)  # this posterior is skewed


@pytest.mark.long
def test_gpytorch_finds_the_mode_of_the_posterior_of_the_matrix():
    found = run(GUESS, "A multi-task Gaussian process", "A multi-task Gaussian process in GPyTorch", until="optim = ")
    kernel, curves = found["kernel"].double().numpy(), found["curves"].double().numpy()

    def loss(free):
        covariance = np.kron(matrices(free), kernel) + 0.05 * np.eye(120)
        return (
            -scipy.stats.multivariate_normal.logpdf(curves, cov=covariance) - 3 * np.linalg.slogdet(matrices(free))[1]
        )

    best = scipy.optimize.minimize(loss, [0.3] * 3, bounds=[(0, 0.7)] * 3)
    assert_allclose(found["task_matrix"][BELOW], best.x, atol=0.005)


def covariance_of(first, second, correlation):
    return np.outer([first, second], [first, second]) * [[1, correlation], [correlation, 1]]


def test_the_copula_agrees_with_maximum_likelihood():
    found = run("A Gaussian copula")
    rows = found["weather"].numpy()

    def loss(point):
        margins = scipy.stats.weibull_min(point[:2], scale=point[2:4])
        normal = scipy.stats.norm.ppf(margins.cdf(rows))
        joint = scipy.stats.multivariate_normal(cov=covariance_of(1, 1, point[4])).logpdf(normal)
        return -joint.sum() - (margins.logpdf(rows) - scipy.stats.norm.logpdf(normal)).sum()

    best = scipy.optimize.minimize(loss, [1.3, 3, 45, 11, -0.5], method="Nelder-Mead")
    assert_near(found["copula_mcmc"], "L", best.x[4])


@pytest.mark.long
def test_the_copula_for_counts_agrees_with_maximum_likelihood():
    found = run("A Gaussian copula for counts")
    cells, weights = np.unique(found["counts"].numpy(), axis=0, return_counts=True)

    def loss(point):
        low, high = (scipy.stats.norm.ppf(scipy.stats.poisson.cdf(own, point[:2])) for own in (cells - 1, cells))
        law = scipy.stats.multivariate_normal(cov=covariance_of(1, 1, point[2]), seed=0)
        return -weights @ np.log(law.cdf(high, lower_limit=low))

    best = scipy.optimize.minimize(loss, [0.4, 0.9, 0.6], method="Nelder-Mead", options={"xatol": 0.003, "fatol": 0.1})
    assert_near(found["counts_mcmc"], "L", best.x[2])


def test_the_pedigree_agrees_with_the_analysis_of_variance():
    found = run("Traits on a pedigree or a phylogeny")
    families = found["measured"].double().numpy().reshape(100, 4, 2)
    deviations = (families - families.mean(1, keepdims=True)).reshape(-1, 2)
    between = np.cov(families.mean(1).T) - deviations.T @ deviations / 300 / 4
    assert_near(found["pedigree_mcmc"], "genes", as_correlations(between))


def test_known_errors_agree_with_maximum_likelihood():
    found = run("Known errors of measurement")
    rows, variances = found["noisy"].double().numpy(), found["errors"].double().numpy()[..., None] ** 2 * np.eye(2)

    def loss(point):
        covariances = covariance_of(*point) + variances
        squares = np.einsum("ni,nij,nj", rows, np.linalg.inv(covariances), rows)
        return np.linalg.slogdet(covariances)[1].sum() + squares

    assert_near(
        found["errors_mcmc"], "L", scipy.optimize.minimize(loss, [1, 1, 0.5], bounds=[(0.1, 2)] * 2 + [(0, 0.95)]).x[2]
    )


def test_missing_cells_agree_with_the_closed_form_for_one_incomplete_column():
    found = run("Missing cells")
    first, second = found["gappy"].double().numpy().T
    is_seen = ~np.isnan(second)
    (slope, _), (squares,), *_ = np.polyfit(first[is_seen], second[is_seen], 1, full=True)
    assert_near(
        found["gaps_mcmc"], "L", slope * first.std() / math.sqrt(slope**2 * first.var() + squares / is_seen.sum())
    )
