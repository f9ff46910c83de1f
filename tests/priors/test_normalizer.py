"""The normalising constant, against closed forms, quadrature and plain rejection."""

import math
import re

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import torch
from structures import MIXED, effort, run_python

import torch_boundcorr as bc
from torch_boundcorr.priors.normalizer import bridge

pytestmark = pytest.mark.filterwarnings("error")


def lkj(dim, eta):
    """Equation 16 of Lewandowski, Kurowicka and Joe (2009)."""
    k = np.arange(1, dim)
    shape = eta + (dim - 1 - k) / 2
    return ((2 * eta - 2 + dim - k) * (dim - k) * math.log(2) + (dim - k) * scipy.special.betaln(shape, shape)).sum()


def log_z(eta=1.0, **arguments):
    return bc.log_normalizer(bc.bounded_corr_cholesky(**arguments), eta)


def by_rejection(constraint, eta, rng, size=200_000):
    """The box's volume times the mean of det^(η − 1) over it, with its standard error."""
    structure = constraint._structure
    values = np.linalg.eigvalsh(
        structure.matrix(rng.uniform(structure.lower, structure.upper, (size, constraint.num_free)))
    )
    weights = (values[:, 0] > 0) * abs(values.prod(1)) ** (eta - 1)
    return math.log(
        weights.mean() * (structure.upper - structure.lower).prod()
    ), weights.std() / weights.mean() / size**0.5


def exchangeable(dim, eta, lower=-1.0):
    """(1 − ρ)^(dim − 1)·(1 + (dim − 1)·ρ) gives an incomplete beta function."""
    a, b, start = eta, (dim - 1) * (eta - 1) + 1, max(0, (1 + (dim - 1) * lower) / dim)
    whole = (eta - 1) * math.log(dim) + b * math.log(dim / (dim - 1)) + scipy.special.betaln(a, b)
    return whole + math.log(scipy.special.betainc(b, a, 1 - start))


@pytest.mark.parametrize("eta", [0.01, 0.5, 1.0, 7.3, 1e4])
def test_the_designs_closed_forms(eta):
    r, zeros = np.array([0.3, -0.6, 0.0, 0.8]), np.where(np.equal.outer(*[[0, 1, 0, 1, 0, 2]] * 2), np.nan, 0)
    tree = {"lower": {(1, 0): 0, (3, 1): 0, (4, 3): 0}, "upper": {(2, 1): 0}}
    first_column = lkj(4, eta) + (2 * eta + 1) * np.log(1 - r**2).sum() / 2
    cases = [
        (log_z(eta, dim=1), 0),
        (log_z(eta, dim=300), lkj(300, eta)),
        (log_z(eta, dim=5, **tree), lkj(5, eta) - 4 * math.log(2)),
        (log_z(eta, dim=6, fixed=zeros), lkj(3, eta) + lkj(2, eta)),
        (log_z(eta, dim=5, fixed={(i + 1, 0): value for i, value in enumerate(r)}), first_column),
        (log_z(eta, dim=3, lower=0.5, upper=0.5), (eta - 1) * math.log(0.5)),
    ]
    for (value, error), expected in cases:
        assert error == 0 and value == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(("dim", "eta"), [(2, 0.05), (3, 0.51), (4, 0.7), (4, 1), (25, 3), (200, 1), (6, 1e5)])
@pytest.mark.parametrize("lower", [-1.0, 0.0])
def test_all_equal_is_a_beta_integral(dim, eta, lower):
    value, error = log_z(eta, dim=dim, lower=lower, groups=bc.patterns.exchangeable(dim))
    assert error == 0 and value == pytest.approx(exchangeable(dim, eta, lower), abs=1e-7)


def test_one_bounded_correlation_has_its_beta_margin():
    share = (
        scipy.integrate.quad(lambda c: (1 - c * c) ** 5, 0.3, 0.6)[0]
        / scipy.integrate.quad(lambda c: (1 - c * c) ** 5, -1, 1)[0]
    )
    assert log_z(2.0, dim=10, lower={(7, 2): 0.3}, upper={(7, 2): 0.6}) == (
        pytest.approx(lkj(10, 2) + math.log(share)),
        0,
    )


@pytest.mark.parametrize(
    ("dim", "expected", "own_error"),
    [(3, math.log(3 * math.pi**2 / 32 - 1 / 8), 0), (5, -2.025, 0.02), (10, -18.94, 0.02)],
)
def test_the_designs_values_for_positive_correlations(dim, expected, own_error):
    value, error = log_z(dim=dim, lower=0.0)
    assert 0 < error <= 0.03 and abs(value - expected) < 3.5 * math.hypot(error, own_error)


def small_structure(rng):
    """Sparse restrictions of every kind, so that each rule of the reduction comes up."""
    dim = int(rng.integers(3, 6))
    size = dim * (dim - 1) // 2
    kind = rng.choice(7, size, p=rng.dirichlet([3, 1, 1, 0.5, 1, 1, 1]))
    groups = np.zeros((dim, dim))
    groups[np.tril_indices(dim, -1)] = (kind == 6) * rng.integers(1, 3, size)
    lower, upper = np.select([kind == 1, kind == 3], [0, -0.2], -1), np.select([kind == 2, kind == 3], [0, 0.7], 1)
    fixed = np.select([kind == 4, kind == 5], [0, rng.uniform(-0.3, 0.3, size)], np.nan)
    return bc.bounded_corr_matrix(dim, lower, upper, fixed=fixed, groups=groups)


@pytest.mark.long
def test_random_structures_agree_with_rejection_and_the_errors_are_honest():
    rng, scores = np.random.default_rng(0), []
    for _ in range(effort(15, 300)):
        constraint, eta = small_structure(rng), rng.choice([1, 1.5, 4])
        (value, error), (expected, own_error) = (
            bc.log_normalizer(constraint, eta),
            by_rejection(constraint, eta, rng, effort(50_000, 400_000)),
        )
        scores.append((value - expected) / math.hypot(error, own_error, 1e-9))
    assert np.abs(scores).max() < 4.2 and abs(np.mean(scores)) < 4 / len(scores) ** 0.5
    assert np.mean(np.square(scores)) < 1 + 4 * (2 / len(scores)) ** 0.5


@pytest.mark.long
def test_the_estimator_is_calibrated_where_the_answer_is_known():
    rng, scores = np.random.default_rng(1), []
    for _ in range(effort(20, 200)):
        dim, eta = int(rng.integers(3, 8)), float(np.exp(rng.uniform(math.log(0.2), math.log(1e4))))
        value, error, _ = bridge.estimate(bc.bounded_corr_matrix(dim)._structure, eta, 0.03)
        scores.append((value - lkj(dim, eta)) / error)
    assert abs(np.mean(scores)) < 4 / len(scores) ** 0.5
    assert abs(np.mean(np.square(scores)) - 1) < 3 * (2 / len(scores)) ** 0.5


def test_equal_blocks_share_an_estimate_and_its_error():
    zeros = np.where(np.equal.outer(*[np.arange(60) // 3] * 2), np.nan, 0)
    value, error = bc.log_normalizer(bc.bounded_corr_matrix(60, lower=0.0, fixed=zeros), tolerance=0.05)
    assert 0.02 < error <= 0.05 and abs(value - 20 * math.log(3 * math.pi**2 / 32 - 1 / 8)) < 3.5 * error


@pytest.mark.long
def test_an_estimate_is_repeatable_and_leaves_random_states_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    found = log_z(2.5, **MIXED)
    assert torch.equal(torch.get_rng_state(), before[0]) and (np.random.get_state()[1] == before[1]).all()
    code = f"import torch_boundcorr as bc; print(bc.log_normalizer(bc.bounded_corr_matrix(**{MIXED}), 2.5))"
    assert eval(run_python(code).stdout) == pytest.approx(found)
    assert log_z(torch.tensor([2.5, 2.5]), **MIXED)[0].tolist() == [found[0]] * 2


def test_a_budget_that_ends_gives_a_warning(monkeypatch):
    monkeypatch.setattr(bridge, "_BUDGET", 1)
    with pytest.warns(UserWarning, match="budget .* ended at a standard error of 0.00"):
        assert bc.log_normalizer(bc.bounded_corr_matrix(3, lower=0.0), tolerance=1e-6)[1] > 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dim": 100, "lower": 0.0}, "no closed form on 100 of these variables, and can be estimated for at most 32"),
        (
            {"dim": 4, "groups": np.ones((4, 4)), "eta": 0.6},
            "may be improper: it is known to be proper only above 0.6667",
        ),
        ({"dim": 5, "groups": bc.patterns.toeplitz(5), "eta": 0.5}, "may be improper"),
        ({"dim": 3, "lower": 0.0, "eta": 0.01}, "concentration is 0.01, outside the range from 0.2"),
        ({"dim": 3, "eta": -1}, "must be positive and finite, but is -1"),
        ({"dim": 3, "eta": torch.ones((), requires_grad=True)}, "use normalized=True"),
    ],
)
def test_what_cannot_be_normalised_is_refused(arguments, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        log_z(**arguments)
