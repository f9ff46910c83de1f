"""The nearest allowed matrix."""

import contextlib
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose
from oracle import allowed, optimum
from structures import MIXED, effort, random_structure

import torch_boundcorr as bc
from torch_boundcorr.convex import newton, solver

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Solution may be inaccurate")
NAN = float("nan")
HIGHAM = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
NAMES = ["a", "b", "c"]


def symmetric(values):
    return np.tril(values, -1) + np.tril(values, -1).T + np.eye(len(values))


def test_highams_examples():
    assert_allclose(bc.nearest(HIGHAM)[0], [1, 0.7607, 0.1573], atol=5e-5)
    with pytest.warns(UserWarning, match="2 on its diagonal"):
        found = bc.nearest(2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1))
    assert_allclose(found[[1, 2, 3, 2], [0, 0, 0, 1]], [-0.8084, 0.1916, 0.1068, -0.6562], atol=5e-5)


@pytest.mark.parametrize("seed", range(effort(20, 100)))
def test_random_structures_agree_with_cvxpy(seed):
    arguments, hidden = random_structure(seed)
    rng, floor = np.random.default_rng(seed), [1e-8, 0.01][seed % 2]
    target = symmetric(hidden + rng.normal(0, 0.5, hidden.shape))
    weights = symmetric(10 ** rng.uniform(-1, 1, hidden.shape))
    constraint = bc.bounded_corr_matrix(**arguments)
    found = bc.nearest(target, constraint, weights=weights, min_eigenvalue=floor)
    matrix, conditions = allowed(arguments, floor)
    distance = cp.sum_squares(cp.multiply(weights**0.5, matrix - target))
    assert_allclose(found, optimum(cp.Minimize(distance), matrix, conditions), atol=1e-6)
    assert constraint.check(found) and np.linalg.eigvalsh(found)[0] >= floor


@pytest.mark.parametrize("dim", [2, 7, 40, 120])
def test_the_plain_problem_meets_the_conditions_of_optimality(dim):
    target = symmetric(np.random.default_rng(dim).uniform(-1.2, 1.2, (dim, dim)))
    found = bc.nearest(target, min_eigenvalue=0)
    # Z = C − A − diag(y) must be positive semidefinite, with Z·C = 0, and that fixes y.
    multiplier = found - target - np.diag(((found - target) * found).sum(1))
    assert abs(multiplier @ found).max() < 1e-7 and np.linalg.eigvalsh(multiplier)[0] > -1e-7


def test_blanks_take_the_largest_determinant():
    assert_allclose(bc.nearest([[1, 0.8, NAN], [0.8, 1, 0.9], [NAN, 0.9, 1]])[2, 0], 0.72, atol=1e-8)
    assert_allclose(bc.nearest(np.full((3, 3), NAN)), np.eye(3), atol=1e-8)
    twins = bc.nearest({(1, 0): 1.0, (2, 1): 0.5, (3, 2): 0.4})
    assert_allclose(twins[[2, 3, 3], [0, 0, 1]], [0.5, 0.2, 0.2], atol=1e-6)


def test_blanks_beside_a_block_that_must_be_singular():
    target = np.full((5, 5), NAN)
    target[:3, :3], target[3, 2], target[4, 3] = HIGHAM, 0.5, -0.6
    found, block = bc.nearest(target), bc.nearest(HIGHAM)
    # On a chain of cliques, correlations multiply.
    assert_allclose(found[:, :3], np.vstack([block, 0.5 * block[2], -0.3 * block[2]]), atol=1e-6)


@pytest.mark.parametrize("seed", range(effort(6, 100)))
def test_random_blanks_are_the_limit_of_a_small_reward_for_volume(seed):
    arguments, hidden = random_structure(seed, max_dim=8)
    rng = np.random.default_rng(seed)
    weights = symmetric(rng.random(hidden.shape) < 0.6)
    target = symmetric(hidden + rng.normal(0, 0.4, hidden.shape))
    found = bc.nearest(np.where(weights > 0, target, NAN), bc.bounded_corr_matrix(**arguments), min_eigenvalue=0.01)
    matrix, conditions = allowed(arguments, 0.01)
    distance = cp.sum_squares(cp.multiply(weights, matrix - target))
    assert_allclose(weights * found, weights * optimum(cp.Minimize(distance), matrix, conditions), atol=1e-6)
    # A larger reward biases the oracle, and a smaller one is lost in its tolerance.
    errors = []
    for reward in (1e-4, 1e-5, 1e-6):
        with contextlib.suppress(cp.SolverError):
            cp.Problem(cp.Minimize(distance / reward - cp.log_det(matrix)), conditions).solve(cp.CLARABEL)
            errors.append(abs(found - matrix.value).max())
    assert min(errors) < 0.01


@pytest.mark.parametrize("seed", range(10))
def test_gaps_in_a_valid_matrix_get_its_completion(seed):
    arguments, hidden = random_structure(seed, max_dim=8)
    is_given = symmetric(np.random.default_rng(seed).random(hidden.shape) < 0.5)
    found = bc.nearest(np.where(is_given, hidden, NAN), bc.bounded_corr_matrix(**arguments))
    matrix, conditions = allowed(arguments)
    conditions.append(cp.multiply(is_given, matrix - hidden) == 0)
    assert_allclose(found, optimum(cp.Maximize(cp.log_det(matrix)), matrix, conditions), atol=1e-6)


@pytest.mark.parametrize("weight", [1e6, 1e10])
def test_a_huge_weight_acts_as_a_known_value(weight):
    target = symmetric(np.random.default_rng(0).uniform(-1, 1, (10, 10)))
    known = {pair: target[pair] for pair in [(1, 0), (5, 2), (9, 1)]}
    expected = bc.nearest(target, bc.bounded_corr_matrix(10, fixed=known))
    assert_allclose(bc.nearest(target, weights=dict.fromkeys(known, weight)), expected, atol=10 / weight + 1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("law", [bc.BoundedLKJ, bc.BoundedLKJCholesky])
def test_results_are_valid_and_then_stay(law, dtype):
    prior = law(**MIXED | {"dim": 20})
    noise = torch.rand(2, 3, 20, 20, dtype=dtype)
    found = bc.nearest((noise + noise.mT - 0.6).masked_fill(torch.eye(20) > 0, 1), prior)
    assert found.shape == noise.shape and found.dtype == dtype and prior.support.check(found).all()
    name = "covariance_matrix" if law is bc.BoundedLKJ else "scale_tril"
    assert torch.distributions.MultivariateNormal(noise[0, 0, 0], **{name: found}).entropy().isfinite().all()
    assert_allclose(*(bc.free_correlations(value, prior) for value in (bc.nearest(found, prior), found)), atol=2e-6)
    draw = bc.BoundedLKJ(**MIXED).sample().to(dtype)
    assert torch.equal(bc.nearest(draw, bc.bounded_corr_matrix(**MIXED)), draw)


def test_each_container_comes_back_as_itself(tmp_path):
    table = HIGHAM * [[1, 0.9, 1], [0.9, 1, 1], [1, 1, 1]]
    expected, frame = bc.nearest(table), pd.DataFrame(table, NAMES, NAMES)
    labelled = pd.DataFrame(expected, NAMES, NAMES)
    frame.to_csv(tmp_path / "table.csv", sep=";", decimal=",")
    assert isinstance(expected, np.ndarray) and bc.nearest(table.astype(np.float32)).dtype == np.float32
    for given in (frame, frame.where(np.tri(3) > 0), frame.stack(), tmp_path / "table.csv"):
        pd.testing.assert_frame_equal(bc.nearest(given), labelled)
    pd.testing.assert_frame_equal(bc.nearest(frame.iloc[::-1, ::-1], bc.bounded_corr_matrix(3, names=NAMES)), labelled)
    xr.testing.assert_allclose(bc.nearest(xr.DataArray(frame)), xr.DataArray(labelled))
    assert bc.nearest(pl.DataFrame(frame.to_dict("list"))).equals(pl.DataFrame(labelled.to_dict("list")))
    assert_allclose(bc.nearest([[".9"], ["0", "1"]]).numpy(), expected)
    assert_allclose(bc.nearest([table, table])[1], expected)


def test_a_variable_called_n_is_no_sample_size():
    frame = pd.DataFrame(0.3 + 0.7 * np.eye(5), list("OCEAN"), list("OCEAN"))
    pd.testing.assert_frame_equal(bc.nearest(frame.where(np.tri(5, k=-1) > 0).iloc[1:, :-1].astype(str)), frame)


def test_a_large_floor_that_the_centre_does_not_meet():
    constraint = bc.bounded_corr_matrix(3, lower=0.0)
    assert_allclose(bc.nearest(np.ones((3, 3)), constraint, min_eigenvalue=0.9)[1, 0], 0.1, atol=1e-8)
    assert_allclose(bc.nearest(HIGHAM, constraint, min_eigenvalue=1), np.eye(3), atol=1e-7)


def test_no_gradient_flows():
    with pytest.warns(UserWarning, match="no gradient flows"):
        assert not bc.nearest(torch.tensor(HIGHAM, requires_grad=True)).requires_grad


def test_a_solve_that_falls_short_gives_its_gap(monkeypatch):
    monkeypatch.setattr(solver, "_SPLITTING_ITERATIONS", 2)
    monkeypatch.setattr(newton, "_MAX_ROUNDS", 1)
    constraint = bc.bounded_corr_matrix(3, upper=0.9)
    with pytest.warns(UserWarning, match=r"nearest did not converge: its gap is \d"):
        assert constraint.check(bc.nearest(HIGHAM, constraint))


BAD = {
    "not square": ({"matrix": np.zeros((2, 4))}, "must be a square matrix, but has shape (2, 4)"),
    "no triples": ({"matrix": np.eye(3)[:2]}, "must be a square matrix, but has shape (2, 3)"),
    "asymmetric": ({"matrix": HIGHAM - 0.1 * np.eye(3, k=1)}, "entry (1, 0) is 1.0, but its mirror is 0.9"),
    "in a batch": ({"matrix": np.stack([HIGHAM, HIGHAM - 0.1 * np.eye(3, k=1)])}, "matrix[1]'s triangles disagree"),
    "infinite": ({"matrix": np.where(HIGHAM, HIGHAM, np.inf)}, "entry (2, 0) is inf"),
    "a factor": ({"matrix": [[1, 0], [0.6, 0.8]]}, "it is a Cholesky factor"),
    "another size": ({"constraint": bc.bounded_corr_matrix(5)}, "matrix has shape (3, 3)"),
    "negative weight": ({"weights": HIGHAM - 0.5}, "weights: entry (2, 0) is -0.5"),
    "NaN weight": ({"weights": np.where(HIGHAM, 1, NAN)}, "weights: entry (2, 0) is nan"),
    "negative floor": ({"min_eigenvalue": -1}, "min_eigenvalue must be a number from 0 to 1, but is -1"),
    "high floor": ({"constraint": bc.bounded_corr_matrix(3, 0.5), "min_eigenvalue": 0.6}, "min_eigenvalue is 0.6"),
}


@pytest.mark.parametrize(("arguments", "message"), BAD.values(), ids=BAD)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        bc.nearest(**{"matrix": HIGHAM} | arguments)
