"""The diffuse prior, against draws that are made without this package."""

import numpy as np
import pytest
import scipy.stats
import torch
from structures import MIXED, random_structure
from torch.distributions import biject_to
from torch.testing import assert_close

import torch_boundcorr as bc

COUNT = 40_000


def assert_same_law(draws, prior):
    """Flat draws, weighted by the density, have the same first two moments."""
    flat = prior.sample((COUNT,))
    weights, values = bc.diffuse_log_prob(flat, prior).softmax(0), bc.free_correlations(flat, prior)
    for power in (1, 2):
        own, other = values**power, bc.free_correlations(torch.as_tensor(draws), prior) ** power
        mean = weights @ own
        variance = weights**2 @ (own - mean) ** 2 + other.var(0) / len(other)
        assert ((mean - other.mean(0)).abs() < 4.5 * variance.sqrt()).all()


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_the_first_form_is_a_normalised_inverse_wishart(dim):
    covariances = scipy.stats.invwishart(dim + 1, np.eye(dim), seed=0).rvs(COUNT)
    scales = np.sqrt(covariances.diagonal(0, 1, 2))
    matrices = covariances / scales[:, None] / scales[..., None]
    # Bounds keep the weights finite.
    is_inside = (abs(matrices - np.eye(dim) - 0.2) < 0.5).all((1, 2))
    assert_same_law(matrices[is_inside], bc.BoundedLKJ(dim, lower=-0.3, upper=0.7))


def test_the_second_form_is_that_of_ancestral_draws():
    rng, factor = np.random.default_rng(0), np.zeros((5 * COUNT, 4, 4))
    rest, counted, values = np.ones((len(factor), 4)), [0] * 4, {(2, 0): 0.2}
    with np.errstate(invalid="ignore"):
        for j in range(4):
            factor[:, j, j] = rest[:, j]
            for i in range(j + 1, 4):
                implied, shape = (factor[:, i, :j] * factor[:, j, :j]).sum(1), 1 + counted[i] / 2
                if (i, j) in values:
                    factor[:, i, j] = (values[i, j] - implied) / rest[:, j]
                else:
                    factor[:, i, j], counted[i] = (
                        rest[:, i] * (2 * rng.beta(shape, shape, len(factor)) - 1),
                        counted[i] + 1,
                    )
                # This tie's first member by columns is not its first by rows.
                values |= {(2, 1): factor[:, 3, 0]} if (i, j) == (3, 0) else {}
                rest[:, i] = np.sqrt(rest[:, i] ** 2 - factor[:, i, j] ** 2)
    is_inside = (abs(factor @ factor.transpose(0, 2, 1) - np.eye(4)) < 0.6).all((1, 2))
    prior = bc.BoundedLKJCholesky(4, 1.0, -0.6, 0.6, fixed={(2, 0): 0.2}, groups=[[(2, 1), (3, 0)]])
    assert_same_law(factor[is_inside], prior)


@pytest.mark.parametrize("arguments", [MIXED, {"dim": 4, "lower": 0.0}, *(random_structure(k, 6)[0] for k in range(4))])
def test_it_is_batched_and_differentiable_and_alike_on_matrices(arguments):
    constraint = bc.bounded_corr_cholesky(**arguments)
    transform, x = biject_to(constraint), torch.randn(2, 3, constraint.num_free, requires_grad=True)
    factor = transform(x)
    value = bc.diffuse_log_prob(factor, constraint)
    assert_close(value, bc.diffuse_log_prob(factor @ factor.mT, bc.bounded_corr_matrix(**arguments)))
    assert_close(value[1, 2].float(), bc.diffuse_log_prob(factor[1, 2].float(), constraint), rtol=1e-4, atol=1e-4)
    assert torch.autograd.gradcheck(lambda x: bc.diffuse_log_prob(transform(x), constraint), x, fast_mode=True)
