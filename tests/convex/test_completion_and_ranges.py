"""The completion, and how far each correlation can go."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import allowed, optimum
from structures import STRUCTURES, effort, random_structure

import torch_boundcorr as bc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_closed_forms_at_dim_3():
    constraint = bc.bounded_corr_cholesky(3, fixed={(1, 0): 0.8, (2, 1): 0.9}, names=list("abc"))
    factor, half = bc.complete(constraint), (0.36 * 0.19) ** 0.5
    low, high = bc.feasible_range(constraint)
    assert_allclose([factor[2] @ factor[0], low[2, 0], high[0, 2]], [0.72, 0.72 - half, 0.72 + half], atol=1e-8)
    assert low[1, 0] == high[0, 1] == 0.8 and (low.diagonal() == 1).all()
    assert_allclose(
        np.stack(bc.feasible_range(constraint, [("a", "c"), (1, 2)])), [[0.72 - half, 0.9], [0.72 + half, 0.9]]
    )


@pytest.mark.parametrize(("dim", "neighbours"), [(40, 0.9), (12, 0.999), (6, 0.99999)])
def test_a_chain_of_known_values(dim, neighbours):
    constraint = bc.bounded_corr_matrix(dim, fixed={(i + 1, i): neighbours for i in range(dim - 1)})
    assert_allclose(bc.complete(constraint), neighbours ** bc.patterns.toeplitz(dim), atol=1e-7)
    # Angles between the variables add up at most.
    assert_allclose(
        np.ravel(bc.feasible_range(constraint, [(4, 0)])), [np.cos(4 * np.arccos(neighbours)), 1], atol=1e-6
    )


def test_exchangeable_variables_can_be_only_so_opposed():
    ends = bc.feasible_range(bc.bounded_corr_matrix(30, groups=bc.patterns.exchangeable(30)), [(7, 3)])
    assert_allclose(np.ravel(ends), [-1 / 29, 1], atol=1e-8)


@pytest.mark.parametrize("arguments", STRUCTURES.values(), ids=STRUCTURES)
def test_the_completion_is_allowed_and_within_the_ranges(arguments):
    constraint = bc.bounded_corr_matrix(**arguments)
    (low, high), matrix = bc.feasible_range(constraint), bc.complete(constraint)
    assert constraint.check(matrix) and ((low - 1e-8 <= matrix) & (matrix <= high + 1e-8)).all()


@pytest.mark.parametrize("seed", range(effort(15, 100)))
@pytest.mark.quick_cases("[1-5]")
def test_random_structures_agree_with_cvxpy(seed):
    arguments, _ = random_structure(seed, max_dim=8)
    constraint, (matrix, conditions) = bc.bounded_corr_matrix(**arguments), allowed(arguments)
    assert_allclose(bc.complete(constraint), optimum(cp.Maximize(cp.log_det(matrix)), matrix, conditions), atol=1e-6)
    low, high = bc.feasible_range(constraint)
    for pair in constraint.free_pairs[-2:]:
        ends = [optimum(goal(matrix[pair]), matrix, conditions)[pair] for goal in (cp.Minimize, cp.Maximize)]
        assert_allclose([low[pair], high[pair]], ends, atol=1e-6)
