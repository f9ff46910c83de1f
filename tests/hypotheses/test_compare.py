"""Bayes factors, against exact densities and plain importance sampling; and the language of hypotheses."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.special
from answers import GRID, free_of, log_density, log_likelihoods, matrices, simulated, table
from structures import effort

import torch_boundcorr as bc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def log_mean(logs):
    return scipy.special.logsumexp(logs) - np.log(np.size(logs))


def assert_near(row, expected, error=0.0):
    assert abs(row.log_bayes_factor - expected) < 4 * np.hypot(row.standard_error, error) < 0.4


@pytest.mark.parametrize(
    ("free", "count", "hypothesis", "factor"),
    [
        ((0.3,), 50, "a~b = 0", 1 / 1.56),
        ((0.6,), 20, "a~~b == 0", 1 / 10.6),
        ((0.8,), 12, "0 = b_with_a", 1 / 27.0),
        ((0.5, 0.2, 0.3), 60, "a~b >= `a`~c", 1.96),
        ((0.5, 0.2, 0.3), 60, "a~b = c~a", 0.575),
    ],
)
@pytest.mark.quick_cases("free0-*", "free3-*")
def test_the_designs_bayes_factors(free, count, hypothesis, factor):
    result = bc.compare(table(*free), hypothesis, n=count, seed=0)
    assert list(result.index) == [hypothesis, "none of these"] and result.probability.sum() == pytest.approx(1)
    assert list(result) == ["bayes_factor", "log_bayes_factor", "standard_error", "probability"]
    assert abs(np.log(result.bayes_factor.iloc[0] / factor)) < 0.05


# The sample, the hypothesis, and how to make its candidates from uniform ones.
MIXED = {
    "a tie and a bound": (
        (0.5, 0.2, 0.3),
        "a~c = b~c > 0 & a~b > a~c",
        lambda u: (u[:, [0, 1, 1]], (u[:, 0] > u[:, 1]) & (u[:, 1] > 0)),
    ),
    "a denied order": ((0.5, -0.2, 0.1), "a~b < b~c < a~c", lambda u: (u, (u[:, 0] < u[:, 2]) & (u[:, 2] < u[:, 1]))),
    "dim 4": (
        (0.4, 0.2, 0.3, 0.1, 0.3, 0.35),
        "a~d = 0 & (a~b, c~d) > a~c = b~d",
        lambda u: (u[:, [0, 1, 2, 3, 1, 5]] * [1, 1, 1, 0, 1, 1], (u[:, 0] > u[:, 1]) & (u[:, 5] > u[:, 1])),
    ),
}


@pytest.mark.parametrize(("free", "hypothesis", "candidates"), MIXED.values(), ids=MIXED)
@pytest.mark.quick_cases("a denied order")
def test_mixed_hypotheses_agree_with_importance_sampling(free, hypothesis, candidates):
    rng, sample, evidence = np.random.default_rng(0), table(*free), []
    uniform = rng.uniform(-1, 1, (effort(300_000, 2_000_000), len(free)))
    for values, is_kept in (candidates(uniform), (uniform, slice(None))):
        logs, is_valid = log_likelihoods(matrices(values[is_kept], len(sample)), sample, 10, rng)
        evidence.append((log_mean(logs[is_valid]), (scipy.special.softmax(logs) ** 2).sum()))
    (own, own_variance), (whole, variance) = evidence
    assert_near(bc.compare(sample, hypothesis, n=10, seed=0).iloc[0], own - whole, np.sqrt(own_variance + variance))


@pytest.mark.long
def test_two_groups_agree_with_the_exact_densities():
    arms = {
        "drug": simulated(30, 2, 0.1),
        "placebo; low": 5 * simulated(45, 2, 0.6, seed=1) + 3,
        "other": simulated(2, 2),
    }
    trial = pd.concat([rows.assign(arm=arm) for arm, rows in arms.items()])
    result = bc.compare(trial, "a~b[drug] < a~b[placebo; low]; a~b[drug] = a~b[`placebo; low`]", by="arm", seed=0)
    first, second = (
        scipy.special.softmax(log_density(rows.a.corr(rows.b), len(rows))) for rows in list(arms.values())[:2]
    )
    share = second @ (first.cumsum() - first / 2)
    for (_, row), expected in zip(
        result.iterrows(), [2 * share, len(GRID) * first @ second, 2 - 2 * share], strict=True
    ):
        assert_near(row, np.log(expected))


def test_labels_that_differ_in_case_are_different_groups():
    groups = {
        "AA": simulated(40, 2, 0.6) * [1, -1],
        "Aa": simulated(40, 2, 0.6, 1) * [1, -1],
        "aa": simulated(40, 2, 0.6),
    }
    frame = pd.concat([rows.assign(genotype=label) for label, rows in groups.items()])
    share = scipy.special.softmax(log_density(groups["aa"].corr().a["b"], 40))[GRID > 0].sum()
    assert_near(bc.compare(frame, "a~b[aa] > 0", by="genotype", seed=0).iloc[0], np.log(2 * share))


def test_a_list_of_frames_is_refused_with_the_way_to_join_them():
    with pytest.raises(ValueError, match="list of frames is not supported.*by="):
        bc.compare([simulated(20, 2), simulated(30, 2)], "a_with_b_in_g1 > 0")


@pytest.mark.long
def test_a_very_strong_result_is_finite():
    result, logs = bc.compare(table(0.7), "a~b < 0; a~b = 0", n=500, seed=0), log_density(0.7, 500)
    assert_near(result.iloc[0], log_mean(logs[GRID < 0]) - log_mean(logs), 0.002)
    assert_near(result.iloc[1], log_density(0.7, 500, 0.0) - log_mean(logs))
    with pytest.warns(UserWarning, match="only a bound"):
        row = bc.compare(table(0.7), "a~b = 0", n=5000, seed=0).iloc[0]
    assert row.log_bayes_factor < -1000 and row.bayes_factor > 0 and row.probability > 0


@pytest.mark.long
def test_an_order_of_ten():
    """Data that leave no doubt make the factor the inverse of the prior's share, which is near 1/10!."""
    values = np.linspace(0.5, 0.05, 10)
    order = " > ".join(f"{'abcde'[i]}~{'abcde'[j]}" for i, j in zip(*np.tril_indices(5, -1), strict=True))
    free = np.random.default_rng(0).uniform(-1, 1, (300_000, 10))
    plain, is_sorted = ((np.linalg.eigvalsh(matrices(c, 5))[:, 0] > 0).mean() for c in (free, -np.sort(-free)))
    row = bc.compare(table(*values), [order] + ["a~b > -1"] * effort(1, 0), n=100_000, seed=0).iloc[0]
    assert_near(
        row, np.log(scipy.special.factorial(10) * plain / is_sorted), np.sqrt((1 / plain + 1 / is_sorted) / len(free))
    )


@pytest.mark.long
def test_the_errors_are_honest():
    logs = log_density(0.4, 40)
    expected = [log_density(0.4, 40, 0.0) - log_mean(logs), log_mean(logs[GRID > 0.3]) - log_mean(logs)]
    results = [bc.compare(table(0.4), "a~b = 0; a~b > 0.3", n=40, seed=seed)[:2] for seed in range(effort(5, 60))]
    scores = np.array([(result.log_bayes_factor - expected) / result.standard_error for result in results])
    assert abs((scores**2).mean() - 1) < 4 * np.sqrt(2 / scores.size)


@pytest.mark.long
def test_an_unrelated_column_changes_nothing_and_a_whole_cover_has_no_rest():
    rows = simulated(40, 3)
    results = [
        bc.compare(data, ["a~b > 0.4", "a~b < 0.4"], seed=0) for data in (rows.assign(note="x"), rows[["a", "b"]])
    ]
    assert results[0].equals(results[1]) and len(results[0]) == 2


ERRORS = {
    "a~b > a~cc": "at character 9 of the hypothesis\n  a~b > a~cc\n          ^",
    "a~bb > 0": "did you mean 'b'?",
    "a~b >": "expected a correlation or a number, but found the end",
    "a~b": "expected <, > or =",
    "a~b != 0": "but found '!'",
    "a > 0": "'a' is not a correlation",
    "1 > 0": "compares only numbers",
    "a~a > 0": "with itself",
    "a~b[x] > 0": "by= was not given",
    "__import__('os').abort() > 0": "is not a correlation",
    "a~b > a~c > a~b": "'a~b > a~c > a~b' contradicts itself",
    "a~b = 0 & a~b > 0": "contradicts itself",
    "a~b = 0.1 & a~c = 0.2 & a~b = a~c": "contradicts itself",
    "0.5 < a~b < a~c < 0.3": "contradicts itself",
    "a~b > 1": "no positive-definite correlation matrix fits the hypothesis 'a~b > 1'",
    "(a~b, a~c) > 0.9 & b~c < 0": "no positive-definite",
    "b~c < a~c < a~b < -0.6": "no positive-definite",
    "a~b > 0 & " * 2000: "above the limit of 10,000",
    "a~b = -a~c": "a minus sign before a correlation is not supported",
    "a~b = - a~c": "a minus sign before a correlation is not supported",
    "a~b - a~c > 0.1": "differences and multiples of correlations are not supported",
    "a~b-a~c > 0.1": "differences and multiples of correlations are not supported",
    "2*a~b > a~c": "differences and multiples of correlations are not supported",
    "a_with_b_in_x > 0": "by= was not given",
    " ; ": "there is no hypothesis",
}


@pytest.mark.parametrize(("hypothesis", "message"), ERRORS.items(), ids=[text[:30] for text in ERRORS])
def test_a_bad_hypothesis_is_refused_with_its_cause(hypothesis, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        bc.compare(simulated(20, 3), hypothesis)


def test_too_many_variables_are_refused():
    with pytest.raises(ValueError, match="at most 24 variables"):
        bc.compare(np.random.default_rng(0).normal(size=(50, 26)), " & ".join(f"0~{k} > 0" for k in range(1, 26)))


def test_a_posteriors_probability():
    posterior = bc.fit(simulated(40, 3).rename(columns={"c": "c; d"}), seed=0)
    ab, ac, bc_ = np.moveaxis(free_of(posterior), -1, 0)
    assert (
        posterior.probability("((a~b, b~`c; d`) > a~`c; d`) & .7 > a~b") == ((ab > ac) & (bc_ > ac) & (ab < 0.7)).mean()
    )
    with pytest.raises(ValueError, match="bc.compare"):
        posterior.probability("a~b = 0")
