"""Where a posterior has several modes, `fit` and `compare` draw from each in its share, or warn."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from answers import free_of, matrices, table
from structures import effort

import torch_boundcorr as bc

#: Data that deny the zeros of a four-cycle can be bent to fit it in two ways.
CYCLE, ZEROS = table(0.2, -0.1, -0.9, 0.6, 0.8, -0.6).to_numpy(), {(2, 0): 0.0, (3, 1): 0.0}


def messages(recwarn):
    return " ".join(str(warning.message) for warning in recwarn)


def best_fit():
    """The free correlations of the greatest likelihood, from many starts."""

    def loss(point):
        root = np.exp(point[4:])
        covariance = matrices(np.insert(point[:4], [1, 3], 0), 4) * np.outer(root, root)
        if np.linalg.eigvalsh(covariance)[0] < 1e-6:
            return 1e6
        return np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, CYCLE))

    starts = np.random.default_rng(0).uniform(-0.45, 0.45, (8, 8))
    return min((scipy.optimize.minimize(loss, start) for start in starts), key=lambda end: end.fun).x[:4]


@pytest.mark.parametrize("others", [0, 16])
@pytest.mark.quick_cases("0")
def test_the_chains_do_not_settle_in_a_negligible_mode(others, recwarn):
    sample, expected = scipy.linalg.block_diag(CYCLE, np.eye(others)), best_fit()
    for seed in range(effort(2, 12)):
        draws = free_of(bc.fit(sample, fixed=ZEROS, n=1000, draws=200, chains=2, seed=seed))[..., [0, 2, 3, 5]]
        assert (abs(draws.mean((0, 1)) - expected) < 2 * draws.std((0, 1))).all()
    assert "second mode" not in messages(recwarn)


def test_narrow_bounds_are_searched_as_known_values_are():
    bounds = dict.fromkeys(ZEROS, -0.001), dict.fromkeys(ZEROS, 0.001)
    with pytest.warns(UserWarning, match="contradict"):
        draws = free_of(bc.fit(CYCLE, *bounds, n=1000, draws=300, seed=0))[..., 0]
    assert abs(draws.mean() - best_fit()[0]) < 2 * draws.std()


@pytest.mark.parametrize("seed", range(effort(1, 10)))
def test_a_bayes_factor_comes_from_the_highest_mode(seed):
    row = bc.compare(CYCLE, "0~2 = 1~3 = 0", n=300, seed=seed).iloc[0]
    assert abs(row.log_bayes_factor + 216.49) < 0.1  # the other mode gives −234.75


def test_two_modes_of_one_height_are_not_passed_over_in_silence():
    sample = table(0.0, 0.9, 0.0, 0.0, 0.9, 0.0)  # turning b and d round changes nothing
    with pytest.warns(UserWarning) as caught:
        bc.fit(sample.to_numpy(), fixed={(2, 0): -0.5, (3, 1): -0.5}, n=200, draws=300, seed=0)
    assert "mode" in messages(caught)


def share_above_zero(rows):
    """P(r > 0) on a grid over r and the log scales, with the means integrated out."""
    r, first, second = np.meshgrid(
        np.linspace(-0.995, 0.995, 200), *[np.exp(np.linspace(0.3, 1.5, 25))] * 2, indexing="ij"
    )
    covariances = np.stack([first**2, r * first * second, r * first * second, second**2], -1).reshape(*r.shape, 2, 2)
    logs, information, weighted = 0.0, 0.0, 0.0
    for seen in ([True, True], [True, False], [False, True]):
        own = np.nan_to_num(rows[(~np.isnan(rows) == seen).all(1)])
        block = covariances * np.outer(seen, seen) + np.diag(np.logical_not(seen))
        precision = np.linalg.inv(block) * np.outer(seen, seen)
        logs -= (len(own) * np.linalg.slogdet(block)[1] + (precision * (own.T @ own)).sum((-2, -1))) / 2
        information, weighted = information + len(own) * precision, weighted + precision @ own.sum(0)
    square = (weighted * np.linalg.solve(information, weighted[..., None])[..., 0]).sum(-1)
    return scipy.special.softmax(logs + (square - np.linalg.slogdet(information)[1]) / 2)[r > 0].sum()


@pytest.mark.parametrize("seed", range(effort(3, 20)))
def test_missing_cells_that_make_two_modes(seed, recwarn):
    rows = np.random.default_rng(seed).normal(size=(110, 2))
    rows[30:] *= 3
    rows[30:70, 0] = rows[70:, 1] = np.nan
    share = bc.fit(rows, seed=seed).probability("0~1 > 0")
    assert abs(share - share_above_zero(rows)) < 0.03 or "mode" in messages(recwarn)
