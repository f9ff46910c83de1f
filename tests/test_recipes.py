"""Each recipe in the manual, against an answer that does not come from this package."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from numpy.testing import assert_allclose
from structures import correlations
from test_docs import ROOT, examples

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("ignore:this value lies")]
SET_UP, *RECIPES = examples(ROOT / "docs" / "recipes.md")
BELOW = np.tril_indices(3, -1)


def run(*numbers):
    torch.set_default_dtype(torch.float32)
    namespace = {}
    for example in (SET_UP, *(RECIPES[number] for number in numbers)):
        exec(compile(example, "recipes.md", "exec"), namespace)
    return namespace


def matrices(free):
    result = np.tile(np.eye(3), (*np.shape(free)[:-1], 1, 1))
    result[..., BELOW[0], BELOW[1]] = result[..., BELOW[1], BELOW[0]] = free
    return result


def test_every_recipe_is_held_here():
    assert len(RECIPES) == 6


def test_bayes_factors_agree_with_a_grid():
    found = run(0)
    rows, axis = found["answers"].double().numpy(), (np.arange(80) + 0.5) / 40 - 1

    def log_evidence(free):
        grid = matrices(free)
        grid = grid[np.linalg.det(grid) > 1e-9]
        likelihood = -(len(rows) * np.linalg.slogdet(grid)[1] + (np.linalg.inv(grid) * (rows.T @ rows)).sum((1, 2))) / 2
        return scipy.special.logsumexp(likelihood) - math.log(len(grid))

    cube = np.stack(np.meshgrid(axis, axis, axis), -1).reshape(-1, 3)
    expected = [log_evidence(free) - log_evidence(cube) for free in (cube[(cube > 0).all(1)], np.tile(axis, (3, 1)).T)]
    # Each estimate of evidence has an error of about 0.015.
    assert_allclose(list(found["log_bayes_factors"].values()), expected, atol=0.08)


def test_the_centred_prior_is_normal_in_the_manuals_coordinates():
    found = run(1)

    def coordinates(matrix):
        return scipy.special.logit(matrix[BELOW]) + math.sqrt(3) / 2 * scipy.linalg.logm(matrix)[BELOW]

    draws = (found["guessed"] @ found["guessed"].mT).double().numpy()
    white = (np.array([coordinates(matrix) for matrix in draws]) - coordinates(found["guess"].double().numpy())) / 0.3
    assert abs(white.mean(0)).max() < 4 / 1000**0.5 and abs(white.std(0) - 1).max() < 4 / 2000**0.5


def test_pooling_comes_nearer_to_the_whole_samples_correlations():
    """The groups are arbitrary slices of one population, whose correlations the other rows show."""
    found = run(1, 2)
    truth = np.corrcoef(found["scores"](["N1", "N2", "N3"])[240:].T)[BELOW]
    alone = np.array([np.corrcoef(group.T)[BELOW] for group in found["by_group"]])
    pooled = correlations(found["group_factors"]).reshape(100, 12, 3).mean(0).numpy()
    assert np.square(pooled - truth).mean() < np.square(alone - truth).mean() / 3


def test_the_regression_recovers_the_simulated_correlations():
    found = run(1, 3)
    # A line through five groups of 400 has an error of at most √(0.6/400) at its ends.
    assert_allclose(found["dose_factors"] @ found["dose_factors"].mT, found["true"], atol=3.5 * (0.6 / 400) ** 0.5)


def test_partial_correlations_agree_with_the_closed_form_for_a_chain():
    found = run(4)
    rows = found["chain"].double().numpy()
    scatter, precision = rows.T @ rows / len(rows), np.zeros((4, 4))
    for i in range(3):
        precision[i : i + 2, i : i + 2] += np.linalg.inv(scatter[i : i + 2, i : i + 2])
    precision[[1, 2], [1, 2]] -= 1 / scatter.diagonal()[1:3]
    expected = -precision.diagonal(1) / np.sqrt(precision.diagonal()[1:] * precision.diagonal()[:-1])
    # The posterior's sd is about 0.03.
    assert_allclose(found["partial_correlations"], expected, atol=0.02)


def test_the_gaussian_process_finds_the_maximum_of_its_likelihood():
    found = run(1, 5)
    kernel, curves = found["kernel"].double().numpy(), found["curves"].double().numpy()

    def loss(free):
        return -scipy.stats.multivariate_normal.logpdf(curves, cov=np.kron(matrices(free), kernel) + 0.05 * np.eye(120))

    best = scipy.optimize.minimize(loss, [0.3] * 3, bounds=[(0, 0.7)] * 3)
    assert_allclose(found["task_correlations"], best.x, atol=0.01)
