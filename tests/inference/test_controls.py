"""Controls, clusters and ranks, against exact answers; and the warnings about rows that do not fit the model."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from answers import GRID, assert_mean, free_of, log_density, simulated
from structures import effort
from test_ordinal import below

import torch_boundcorr as bc
from torch_boundcorr.inference.data.reading import Request, read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def exact(first, second, count):
    """The posterior mean of a correlation under a flat prior, and the log Bayes factor for 0."""
    r = np.corrcoef(first, second)[0, 1]
    logs = log_density(r, count, GRID)
    return scipy.special.softmax(logs) @ GRID, log_density(r, count, 0.0) - scipy.special.logsumexp(logs) + np.log(4000)


def residuals(frame, design):
    design = np.column_stack([np.ones(len(frame)), design]).astype(float)
    values = frame[["a", "b"]].to_numpy()
    left = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    return *left.T, len(frame) - np.linalg.matrix_rank(design) + 1


def assert_exact(frame, expected, **options):
    mean, log_factor = expected
    assert_mean(free_of(bc.fit(frame, names=["a", "b"], **options, seed=0)), mean)
    row = bc.compare(frame, "a~b = 0", **options, seed=0).iloc[0]
    assert abs(row.log_bayes_factor - log_factor) < 4 * row.standard_error < 0.1


def children(count=40, seed=0):
    rng = np.random.default_rng(seed)
    age, school = rng.uniform(6, 16, count), rng.choice(["north", "south", "east"], count)
    return (simulated(count, 2, 0.1, seed) + age[:, None] + (school == "east")[:, None]).assign(age=age, school=school)


def repeated(people=40, seed=0):
    """Within a person the correlation is 0.3, and between people it is negative."""
    person = np.arange(people).repeat(5)
    levels = np.random.default_rng(seed + 10**6).normal(size=(people, 1)) * [1.5, -1.5]
    return (simulated(5 * people, 2, 0.3, seed) + levels[person]).assign(person=person)


def skewed(seed=0):
    return np.exp(1.3 * simulated(100, 2, 0.5, seed) * [1, -1])


def with_outlier(seed=0):
    return pd.concat([simulated(50, 2, 0.0, seed), pd.DataFrame({"a": [8.0], "b": [8.0]})], ignore_index=True)


def test_controls_give_the_exact_answer_for_the_residuals():
    frame = children()
    expected = exact(*residuals(frame, pd.get_dummies(frame[["age", "school"]])))
    assert_exact(frame, expected, controls=["age", "school"])
    assert expected[1] > 0  # the data favour 0, where age makes a strong correlation


def test_within_gives_the_exact_answer_for_the_deviations():
    frame = repeated().assign(dose=np.tile(np.arange(5.0), 40) ** 2)
    assert_exact(frame, exact(*residuals(frame, pd.get_dummies(frame.person))), within="person")
    design = pd.get_dummies(frame[["dose", "person"]], columns=["person"])
    assert_exact(frame, exact(*residuals(frame, design)), within="person", controls="dose")


def test_ranks_give_the_exact_answer_for_the_normal_scores():
    frame = skewed().round(1)  # which makes ties
    scores = scipy.stats.norm.ppf(frame.rank() / 101)
    assert_exact(frame, exact(*scores.T, 100), ranks=True)


def equal_in_both_arms(first, second, **options):
    both = pd.concat([first.assign(arm="x"), second.assign(arm="y")])
    return bc.compare(both, "a_with_b_in_x = a~b[y]", by="arm", **options, seed=0).iloc[0]


@pytest.mark.parametrize("options", [{"controls": "age"}, {"ranks": True}], ids=["slopes", "ranks"])
@pytest.mark.quick_cases("slopes")
def test_each_group_has_its_own_slopes_and_ranks(options):
    first, second = children(seed=1), children(30, seed=2).assign(a=lambda rows: 5 + 3 * rows.a)
    row, laws = equal_in_both_arms(first, second, **options), []
    for rows in (first, second):
        scores = rows[["a", "b"]].rank().div(len(rows) + 1).apply(scipy.stats.norm.ppf)
        a, b, count = residuals(scores, np.zeros(len(rows))) if "ranks" in options else residuals(rows, rows.age)
        laws.append(scipy.special.softmax(log_density(np.corrcoef(a, b)[0, 1], count, GRID)))
    assert abs(row.log_bayes_factor - np.log(4000 * laws[0] @ laws[1])) < 4 * row.standard_error < 0.1


@pytest.mark.long
def test_with_ranks_and_a_control_one_groups_scale_changes_nothing():
    first, second = children(seed=1), children(30, seed=2)
    plain, bent = (
        equal_in_both_arms(first, rows, controls="age", ranks=True)
        for rows in (second, second.assign(a=np.exp(second.a / 3)))
    )
    assert bent.log_bayes_factor == pytest.approx(plain.log_bayes_factor)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_control_that_others_determine_changes_nothing(has_gaps):
    frame = children().assign(months=lambda rows: 12 * rows.age + 3, is_east=lambda rows: rows.school == "east", one=1)
    frame.loc[: 3 * has_gaps - 1, "a"] = np.nan
    plain, more = (
        bc.fit(frame, names=["a", "b"], controls=controls, draws=500, seed=0)
        for controls in (["age", "school"], ["age", "school", "months", "is_east", "one"])
    )
    np.testing.assert_allclose(more.correlations, plain.correlations, atol=1e-6)


def test_a_row_that_lacks_a_control_is_left_out_and_counted():
    frame = children()
    frame.loc[:2, "age"], frame.loc[2:3, "school"], frame.loc[9, ["a", "b"]] = np.nan, None, np.nan
    fitted = bc.fit(frame, controls=["age", "school"], ranks=True, seed=0)
    expected = bc.fit(frame.dropna(), controls=["age", "school"], ranks=True, seed=0)
    np.testing.assert_allclose(fitted.correlations, expected.correlations)
    for line in (
        "35 rows",
        "left out: 1 with no values, 3 with no age, 1 with no school",
        "for: age, school",
        "By ranks",
    ):
        assert line in str(fitted)


def test_gaps_with_controls_agree_with_importance_sampling():
    """The coefficients are integrated out of the seen cells, taken as one normal vector."""
    frame, rng = children(14, seed=3), np.random.default_rng(0)
    frame.loc[:2, "a"], frame.loc[3:4, "b"] = np.nan, np.nan
    rows, columns = np.nonzero(frame[["a", "b"]].notna().to_numpy())
    values = frame[["a", "b"]].to_numpy()[rows, columns]
    design = np.column_stack([(columns == j) * x for j in (0, 1) for x in (1, frame.age.to_numpy()[rows])])
    r, logs = rng.uniform(-1, 1, 20_000), 0.4 * rng.standard_t(5, (20_000, 2))
    matrices = np.where(columns[:, None] == columns, 1, r[:, None, None]) * (rows[:, None] == rows)
    covariances = matrices * np.exp(logs[:, columns, None] + logs[:, None, columns])
    precisions = np.linalg.inv(covariances)
    information, weighted = design.T @ precisions @ design, design.T @ precisions @ values
    square = precisions @ values @ values - (weighted * np.linalg.solve(information, weighted[..., None])[..., 0]).sum(
        1
    )
    weights = -(np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(information)[1] + square) / 2
    weights = scipy.special.softmax(weights - scipy.stats.t.logpdf(logs / 0.4, 5).sum(1))
    draws = free_of(bc.fit(frame, names=["a", "b"], controls="age", seed=0))
    assert_mean(draws, weights @ r, np.sqrt(weights**2 @ (r - weights @ r) ** 2))


def test_a_probit_with_a_control_agrees_with_importance_sampling():
    rng, counts = np.random.default_rng(0), np.array([[9, 3, 2, 4], [2, 3, 3, 10]])  # by arm, and pattern of answers
    frame = pd.DataFrame(np.repeat([[arm, *divmod(k, 2)] for arm in (0, 1) for k in range(4)], counts.ravel(), 0))
    frame = frame.set_axis(["arm", "a", "b"], axis=1).sample(frac=1, random_state=0)
    r, cuts, slopes = rng.uniform(0, 1, 100_000), *(0.4 * rng.standard_t(5, (2, 2, 100_000)))
    slopes += 0.5
    logs = scipy.stats.norm.logpdf(cuts) + scipy.stats.norm.logpdf(slopes, scale=2.5)
    logs = (logs - scipy.stats.t.logpdf([cuts / 0.4, (slopes - 0.5) / 0.4], 5).sum(0)).sum(0)
    for level, own in zip((-1, 1), counts, strict=True):
        ends = cuts - level * slopes
        both, (first, second) = below(*ends, r), scipy.special.ndtr(ends)
        logs += own @ np.log(np.clip([both, first - both, second - both, 1 - first - second + both], 1e-300, 1))
    weights = scipy.special.softmax(logs)
    draws = free_of(bc.fit(frame, lower=0.0, controls="arm", concentration=1.0, seed=0))
    assert_mean(draws, weights @ r, np.sqrt(weights**2 @ (r - weights @ r) ** 2))


@pytest.mark.long
def test_many_people_with_gaps_and_a_level_that_a_variable_never_has():
    frame = repeated(effort(2000, 100_000))
    frame["site"] = np.random.default_rng(0).choice(["x", "y", "z"], len(frame))
    frame["a"] = frame.a.mask((frame.site == "z") | (frame.b.diff() > 9))
    fitted = bc.fit(frame, within="person", controls="site", seed=0)
    draws = free_of(fitted)
    assert abs(draws.mean() - 0.3) < 4 * draws.std() < 0.06 and fitted.means is None
    assert f"Within: person, of which there are {len(frame) // 5:,}" in str(fitted)


def test_partial_correlations_are_those_of_the_regressions_residuals():
    fitted = bc.fit(simulated(50, 3), draws=500, seed=0)
    ab, ac, bc_ = np.moveaxis(free_of(fitted), -1, 0)
    expected = (ab - ac * bc_) / np.sqrt((1 - ac**2) * (1 - bc_**2))
    np.testing.assert_allclose(fitted.partial_correlations[..., 0, 1], expected)
    assert (fitted.partial_correlations.diagonal(0, -2, -1) == 1).all()


def test_n_may_be_fractional():
    fitted = bc.fit([[1, 0.6], [0.6, 1]], n=5.5, draws=4000, seed=0)
    assert_mean(free_of(fitted), scipy.special.softmax(log_density(0.6, 5.5, GRID)) @ GRID)
    assert "from 5.5 rows" in str(fitted)


FRAME = children().assign(twice=lambda rows: 2 * rows.age, passed=lambda rows: rows.a > 11, pupil=np.arange(40) // 2)
REFUSALS = {
    "a variable too": ({"names": ["a", "b", "age"], "controls": "age"}, "'age' is both a variable and a control"),
    "determined": ({"names": ["a", "b", "twice"], "controls": "age"}, "'twice' is determined exactly by the controls"),
    "few rows": ({"names": ["a", "b"], "controls": "age", "within": "twice"}, "too few rows for the controls"),
    "ordinal within": ({"names": ["a", "passed"], "within": "pupil"}, "['passed'] are ordinal"),
    "unknown": ({"controls": ["aeg"]}, "controls: the name 'aeg' is unknown; did you mean 'age'"),
    "groups": ({"groups": "pupil"}, "pass within='pupil'"),
    "a table": ({"n": 40, "controls": "age", "ranks": True}, "controls= and ranks= would need the rows themselves"),
    "ranks": ({"ranks": "a"}, "ranks must be True or False"),
}


@pytest.mark.parametrize(("options", "message"), REFUSALS.values(), ids=REFUSALS)
def test_what_cannot_be_controlled_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        bc.fit(FRAME, **options)


def said(frame, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_data(frame, Request(**options))
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (skewed, r"skew or outliers move the answer: a~b is .*ranks=True"),
        (with_outlier, r"without row 50 \(counting from 0\)"),
        (lambda seed: repeated(seed=seed)[["a", "b"]], r"neighbouring rows are alike.* a~b.*within="),
        (lambda seed: simulated(200, 2, seed=seed).cumsum(), "differences"),
    ],
    ids=["lognormal", "outlier", "repeated", "random walk"],
)
def test_rows_that_do_not_fit_are_caught(make, text):
    assert np.mean([bool(re.search(text, said(make(seed)))) for seed in range(100)]) >= 0.9


def test_heavy_tails_are_said_to_narrow_the_interval():
    rows = simulated(2000, 2) / np.sqrt(np.random.default_rng(1).chisquare(5, (2000, 1)))
    assert re.search(r"too narrow.* a~b should be \d\.\d times as wide", said(rows))


def test_one_outlier_is_found_among_very_many_rows():
    rows = simulated(100_000, 2, 0.0)
    rows.loc[777] = 300.0
    assert "without row 777" in said(rows)


SOUND = {
    "2 × 15": lambda seed: said(simulated(15, 2, seed=seed)),
    "8 × 100": lambda seed: said(simulated(100, 8, seed=seed)),
    "five points": lambda seed: said(simulated(150, 5, seed=seed).round().clip(-2, 2) + 3),
    "gaps": lambda seed: said(simulated(200, 4, seed=seed).pipe(lambda rows: rows.assign(b=rows.b.where(rows.a < 0)))),
    "within pairs": lambda seed: said(simulated(200, 3, seed=seed).assign(p=np.arange(200) // 2), within="p"),
    "within, uneven": lambda seed: said(
        simulated(300, 3, seed=seed).assign(p=np.arange(300) ** 3 // 10**5), within="p"
    ),
    "controls": lambda seed: said(children(60, seed), controls=["age", "school"]),
}


@pytest.mark.parametrize("call", SOUND.values(), ids=SOUND)
@pytest.mark.quick_cases("gaps", "within pairs", "controls")
def test_normal_rows_seldom_get_a_warning(call):
    assert np.mean([bool(call(seed)) for seed in range(effort(101, 1000))]) < 0.02
