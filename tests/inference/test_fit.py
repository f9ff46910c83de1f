"""Posteriors from `fit`, against importance sampling and closed forms."""

import _thread
import pickle
import signal

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
import torch
from answers import assert_mean, free_of, log_likelihoods, matrices, simulated
from structures import DATA, effort

import torch_boundcorr as bc
from torch_boundcorr.engine import sampler
from torch_boundcorr.engine.sampler import by_nutpie
from torch_boundcorr.inference import fitting

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DRAWS = effort(1000, 10_000)


@pytest.fixture(scope="module")
def posterior():
    return bc.fit(simulated(60, 3) * [1, 100, 0.01] + [0, 5, -3], lower=0.0, fixed={("a", "c"): 0.4}, seed=0)


# The structure, the rows, and how to make candidates from uniform draws.
CASES = {
    "unrestricted": ({}, 12, lambda u: 2 * u - 1),
    "positive, few rows": ({"lower": 0.0}, 8, lambda u: u),
    "positive": ({"lower": 0.0}, 30, lambda u: u),
    "tied": ({"groups": [[(1, 0), (2, 1)]], "upper": 0.9}, 30, lambda u: 1.9 * u[:, [0, 1, 0]] - 1),
    "known": ({"fixed": {(2, 0): 0.2}}, 12, lambda u: (2 * u - 1) * [1, 0, 1] + [0, 0.2, 0]),
}


@pytest.mark.parametrize("concentration", [None, 2.0])
@pytest.mark.parametrize(("structure", "count", "candidates"), CASES.values(), ids=CASES)
@pytest.mark.quick_cases("unrestricted-None", "known-None", "tied-2.0")
def test_small_posteriors_agree_with_importance_sampling(structure, count, candidates, concentration):
    rng, rows = np.random.default_rng(0), simulated(count, 3, 0.35, seed=1)
    free = candidates(rng.random((effort(150_000, 1_000_000), 3)))
    weights, is_valid = log_likelihoods(matrices(free, 3), rows.corr(), count, rng)
    free, weights, valid = free[is_valid], weights[is_valid], torch.tensor(matrices(free[is_valid], 3))
    constraint = bc.bounded_corr_matrix(3, **structure)
    weights += (valid.logdet() if concentration else bc.diffuse_log_prob(valid, constraint)).numpy()
    weights = scipy.special.softmax(weights)
    draws = free_of(bc.fit(rows, **structure, concentration=concentration, draws=DRAWS, seed=0))
    for power in (1, 2):
        values = (free**power)[:, np.ptp(free, axis=0) > 0]
        mean = weights @ values
        assert_mean((draws**power)[..., np.ptp(free, axis=0) > 0], mean, np.sqrt(weights**2 @ (values - mean) ** 2))


def test_means_and_scales_have_their_closed_form():
    rows = simulated(9, 2) * [3, 1e-3] + [1e3, 0]
    fitted = bc.fit(rows, fixed={(1, 0): 0.0}, draws=DRAWS, seed=0)
    assert_mean(8 * rows.var().to_numpy() / fitted.scales.numpy() ** 2, 8)
    ranks = scipy.stats.t.cdf((fitted.means.numpy() - rows.mean().to_numpy()) / rows.sem().to_numpy(), 8)
    assert_mean(ranks, 1 / 2), assert_mean((ranks - 0.5) ** 2, 1 / 12)


def test_units_and_a_printed_table_change_nothing():
    rows = simulated(40, 3)
    first, *others = (
        free_of(bc.fit(data, 0.0, n=n, seed=0))
        for data, n in (
            (rows, None),
            (rows * [1e-200, 7, 1e200] + [0, 1e6, 0], None),
            (rows.corr(), 40),
            ((rows * 9).cov(), 40),
        )
    )
    for other in others:
        assert_mean(other, first.mean((0, 1)), first.std((0, 1)) / 1500**0.5)


def test_many_variables_are_not_shrunk():
    rng = np.random.default_rng(0)
    rows = np.sqrt(0.6) * rng.normal(size=(300, 25)) + np.sqrt(0.4) * rng.normal(size=(300, 1))
    sample = np.corrcoef(rows.T)[np.tril_indices(25, -1)].mean()
    means = [free_of(bc.fit(rows, concentration=eta, draws=800, chains=2, seed=0)).mean() for eta in (None, 1.0)]
    assert abs(means[0] - sample) < 0.04 and means[1] < sample - 0.09


def test_nearly_collinear_columns_do_not_diverge():
    rows = simulated(100, 6, 0.99999)
    assert free_of(bc.fit(rows, 0.0, seed=0)).min() > 0.9999


def test_a_seed_fixes_the_draws_and_no_generator_is_touched():
    rows, state = simulated(60, 8), (torch.get_rng_state(), np.random.get_state()[1].copy())
    first, second, other = (bc.fit(rows, 0.0, draws=500, seed=seed) for seed in (1, 1, None))
    assert torch.equal(first.correlations, second.correlations) and torch.equal(first.means, second.means)
    assert not torch.equal(first.correlations, other.correlations)
    assert torch.equal(state[0], torch.get_rng_state()) and (state[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize("missing", ["nutpie", "numba"])
@pytest.mark.quick_cases("nutpie")
def test_it_serves_without_the_extra_and_says_so_once(missing, monkeypatch, recwarn):
    rows, state = simulated(30, 2), torch.get_rng_state()
    expected = free_of(bc.fit(rows, 0.0, seed=0))
    fitting._advise.cache_clear()
    recwarn.clear()
    if missing == "nutpie":
        monkeypatch.setattr(by_nutpie, "core", lambda: None)
    else:
        monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    fits = [bc.fit(rows, 0.0, draws=effort(150, 600), chains=1, seed=0) for _ in range(1 + (missing == "nutpie"))]
    assert sum("'fast' extra" in str(warning.message) for warning in recwarn) == 1
    assert_mean(free_of(fits[0]), expected.mean(), expected.std() / 1500**0.5)
    assert torch.equal(fits[0].scales, fits[-1].scales) and torch.equal(state, torch.get_rng_state())


def test_an_interrupt_stops_it(posterior, request, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores the signal
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    counts = []

    def interrupt_at_the_first_draws(_, amount):
        counts.append(amount)
        if amount and sum(counts) == amount:
            _thread.interrupt_main()

    monkeypatch.setattr("torch_boundcorr.support.progress._Forecast.update", interrupt_at_the_first_draws)
    with pytest.raises(KeyboardInterrupt):
        bc.fit(simulated(60, 8), 0.0, draws=1_000_000)
    assert sum(counts) < 1_000_000


def test_a_posterior_prints_plots_and_goes_to_arviz(posterior):
    assert posterior.correlations.shape == (4, 1000, 3, 3) and posterior.constraint.check(posterior.correlations).all()
    text, summary = str(posterior), posterior.summary()
    assert f"a~b   {summary.loc[('b', 'a'), 'mean']:.3f}" in text and "no divergences" in text
    assert summary.equals(bc.summary(posterior.correlations, posterior.constraint))
    assert len(bc.plot.marginals(posterior).axes) == 3 and bc.plot.intervals(posterior).axes
    assert bc.plot.heatmap(posterior).texts[1].get_text() == "[0.40]" and bc.plot.structure(posterior).texts
    plt.close("all")
    means = arviz.summary(posterior.to_arviz(), kind="stats", round_to=8)["mean"]
    np.testing.assert_allclose(
        means[["correlation[a~b]", "scale[b]"]], [summary["mean"].iloc[0], posterior.scales[..., 1].mean()], atol=1e-6
    )


def test_a_posterior_pickles_small(posterior):
    stored = pickle.dumps(posterior)
    assert len(stored) < 4000 * (8 * (2 + 6) + 12) and str(pickle.loads(stored)) == str(posterior)


def test_a_posterior_that_this_format_stored_loads():
    stored = pickle.loads((DATA / "release_0.3.0" / "posterior.pkl").read_bytes())
    head, matrix, *rest = str(stored).split("\n\n")  # it has gained the matrix of means
    assert "\n\n".join([head, *rest]) == (DATA / "release_0.3.0" / "posterior.txt").read_text(encoding="utf-8")
    assert matrix.split() == ["Means:", "a", "b", "c", "a", "1", "b", "0.40", "1", "c", "[0.40]", "0.46", "1"]
    assert stored.cutpoints["a"].shape == (2, 20, 1) and stored.constraint.check(stored.correlations).all()


def test_the_posteriors_of_release_3_give_what_they_gave():
    for kind, saved in pickle.loads((DATA / "release_0.3.0" / "posteriors.pkl").read_bytes()).items():
        for posterior in (saved["posterior"], pickle.loads(pickle.dumps(saved["posterior"]))):
            for name in ("correlations", "means", "scales", "cutpoints"):
                torch.testing.assert_close(getattr(posterior, name), saved[name], rtol=0, atol=0)
            assert posterior.probability("0~1 > 0.5" if kind == "table" else "a~b > 0.5") == saved["probability"]
            assert len(posterior.summary()) == 6 and "<table" in posterior._repr_html_()


def test_a_reverse_keyed_item_is_named():
    with pytest.warns(UserWarning, match=r"contradict a restriction: [ab]~c is -0\.\d+.*reverse-keyed") as caught:
        bc.fit(simulated(100, 3) * [1, 1, -1], 0.0, seed=0)
    assert caught[0].filename == __file__


def test_poor_chains_get_plain_warnings():
    with pytest.warns(UserWarning) as caught:
        sampler.warn_of_divergences(np.eye(4, 100, dtype=bool), "")
        sampler.warn_of_mixing(np.random.default_rng(0).normal(size=(4, 100, 1)).cumsum(1), lambda _: "a~b")
    assert [str(warning.message)[:20] for warning in caught] == [
        "4 of 400 transitions",
        "the chains disagree:",
        "there are too few ef",
    ]
    with pytest.warns(UserWarning) as caught:
        bc.fit(simulated(30, 2), draws=20, seed=0)
    assert "too few effective draws" in str(caught[-1].message)


def test_a_funnel_without_mass_is_not_taken_for_the_mode():
    """Under the diffuse prior, the density of these few rows grows without limit toward singular matrices."""
    rows = np.random.default_rng(0).normal(size=(26, 21)) @ (np.eye(21)[:, 1:] + 0.6 * np.eye(21)[:, :1])
    steps = bc.fit(rows, draws=600, chains=2, seed=0).to_arviz().sample_stats["n_steps"]
    assert steps.mean() < 100


@pytest.mark.long
def test_sixty_variables_have_the_posterior_of_an_inverse_wishart():
    """The diffuse prior is Σ ~ inverse Wishart(d + 1, diag ψ), with a flat prior on each log ψ. Gibbs steps draw it."""
    rng, dim, count = np.random.default_rng(0), 60, 200
    rows = rng.normal(size=(count, dim)) + rng.normal(size=(count, 3)) @ rng.uniform(-0.2, 0.8, (3, dim))
    scatter, weights, expected = (count - 1) * np.cov(rows.T), np.ones(dim), []
    for _ in range(1100):
        covariance = scipy.stats.invwishart.rvs(count + dim, scatter + np.diag(weights), random_state=rng)
        weights = rng.gamma((dim + 1) / 2, 2 / np.linalg.inv(covariance).diagonal())
        scales = np.sqrt(covariance.diagonal())
        expected.append((covariance / np.outer(scales, scales))[np.tril_indices(dim, -1)])
    expected = np.array(expected[100:])
    draws = free_of(bc.fit(rows, draws=1000, chains=2, seed=0))
    for summary in (lambda r: r[..., ::20], lambda r: r[..., ::20] ** 2, lambda r: r.mean(-1, keepdims=True)):
        reference = summary(expected)
        assert_mean(summary(draws), reference.mean(0), reference.std(0) / np.sqrt(len(reference) / 2))
