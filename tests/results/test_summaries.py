"""Tables and plots."""

import pickle
import sys

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import torch
from structures import MIXED, STRUCTURES

import torch_boundcorr as bc

PRIOR = bc.BoundedLKJCholesky(**MIXED, names=["a", "b", "c", "d"])


@pytest.fixture
def draws():
    yield PRIOR.sample((2, 100))
    plt.close("all")


def test_the_summary_pools_chains_and_names_each_restriction(draws):
    table, values = bc.summary(draws, PRIOR.support, prob=0.5), (draws @ draws.mT)[..., 2, 1].numpy()
    expected = [values.mean(), values.std(), *np.quantile(values, [0.25, 0.75])]
    np.testing.assert_allclose(table.loc[("c", "b"), ["mean", "sd", "25%", "75%"]].astype(float), expected)
    assert table.loc[("d", "a"), ["sd", "restriction"]].tolist() == [0, "fixed at 0.2"]
    assert table.loc[("d", "c"), "restriction"] == "in (-0.1, 0.9), tied to a~b"


def test_draws_of_another_structure_are_refused(draws):
    with pytest.raises(ValueError, match="a draw does not meet.*correlation"):
        bc.summary(draws, bc.bounded_corr_cholesky(4, upper=0.0))


def test_the_structure_plot_writes_each_restriction(draws):
    texts = {text.get_position(): text.get_text() for text in bc.plot.structure(PRIOR.support).texts}
    assert texts[0, 3] == "0.2" and texts[1, 2] == "(−0.1, 0.9)" and texts[0, 1] == texts[2, 3] == "#1\n(−0.1, 0.9)"


def test_the_heatmap_shows_the_means(draws):
    ax = bc.plot.heatmap(draws, PRIOR.support)
    means = (draws @ draws.mT).mean((0, 1)).numpy()
    np.testing.assert_allclose(ax.collections[0].get_array().compressed(), means[np.tril_indices(4, -1)])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "c", "d"]


def test_marginals_show_every_draw_and_the_bounds(draws):
    axes = bc.plot.marginals(draws, PRIOR.support).axes
    assert len(axes) == 6 and sum(bar.get_height() for bar in axes[0].containers[0]) == 200
    assert [line.get_xdata()[0] for line in axes[0].lines] == [-0.1, 0.9]


@pytest.mark.parametrize("name", ["dim 2", "unrestricted", "nothing free", "toeplitz"])
@pytest.mark.parametrize("law", [bc.BoundedLKJCholesky, bc.BoundedLKJ])
@pytest.mark.quick_cases("BoundedLKJCholesky-dim 2", "BoundedLKJCholesky-toeplitz", "BoundedLKJ-nothing free")
def test_plots_render(law, name, draws):
    prior = law(**STRUCTURES[name])
    values = prior.sample((20,)).to(torch.float32)
    figures = [bc.plot.structure(prior.support).figure, bc.plot.heatmap(values, prior.support).figure]
    for figure in (*figures, bc.plot.marginals(values, prior.support)):
        figure.canvas.draw()
        assert np.ptp(figure.canvas.buffer_rgba()) > 0


def test_a_missing_extra_is_named(draws, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas, which the 'plot' extra"):
        bc.summary(draws, PRIOR.support)


def test_chains_get_their_diagnostics():
    """An autoregression with coefficient ρ has n·(1 − ρ)/(1 + ρ) effective draws."""
    series = torch.randn(4, 4000, 3)
    for step in range(1, 4000):
        series[:, step, 0] += 0.8 * series[:, step - 1, 0]
    series[0, :, 1] += 3
    matrices = torch.eye(3).repeat(4, 4000, 1, 1)
    matrices[..., [1, 2], 0] = matrices[..., 0, [1, 2]] = 0.03 * series[..., :2]
    table = bc.summary(matrices, bc.bounded_corr_matrix(3, fixed={(2, 1): 0.0}))
    assert list(table) == ["mean", "sd", "5%", "95%", "restriction", "n_eff", "r_hat"]
    # Such an estimate has a relative error of about 0.08.
    assert abs(table["n_eff"].iloc[0] / (16000 / 9) - 1) < 0.3 and table["r_hat"].iloc[0] < 1.01
    np.testing.assert_allclose(table["n_eff"].iloc[:2], pyro.ops.stats.effective_sample_size(series[..., :2]))
    assert table["r_hat"].iloc[1] == pytest.approx(float(arviz.rhat(series[..., 1].numpy())))
    assert table.iloc[2, -2:].isna().all()


def test_an_mcmc_object_knows_its_constraint(draws):
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(lambda: pyro.sample("L", PRIOR)), 10, warmup_steps=10, disable_progbar=True)
    mcmc.run()
    expected = bc.summary(mcmc.get_samples(group_by_chain=True)["L"], PRIOR)
    for table in (bc.summary(mcmc, "L"), bc.summary(mcmc), bc.summary(mcmc, PRIOR, site="L")):
        assert table.equals(expected) and "r_hat" in table
    assert len(bc.plot.marginals(mcmc, "L").axes) == 6
    with pytest.raises(ValueError, match=r"one of the sites \['L'\], but is 'C'"):
        bc.summary(mcmc, "C")


def test_the_summary_prints_whole():
    names = [f"{'a rather long name ' * 4}{k}" for k in range(15)]
    prior = bc.BoundedLKJCholesky(15, lower=0.0, groups=[[(1, 0), (2, 0)]], names=names)
    table = pickle.loads(pickle.dumps(bc.summary(prior.sample((2, 5)), prior)))
    assert "..." not in str(table.round(2)) + table._repr_html_() and len(str(table).splitlines()) == 2 + 105


def test_rounding_never_shows_a_correlation_as_one(draws):
    constraint = bc.bounded_corr_matrix(3, lower={(2, 0): 0.996}, fixed={(1, 0): 0.9996})
    assert [text.get_text() for text in bc.plot.structure(constraint).texts] == ["0.9996", "(0.996, 1)"]
    assert bc.plot.heatmap(bc.complete(constraint), constraint).texts[0].get_text() == "[0.9996]"


def test_the_structure_plot_shows_feasible_ranges(draws):
    ax = bc.plot.structure(bc.bounded_corr_matrix(3, fixed={(1, 0): 0.8, (2, 1): 0.9}), ranges=True)
    assert ax.texts[1].get_text() == "(0.46, 0.98)"


def test_marginals_zoom_keep_the_near_bound_and_mark_ties(draws):
    matrices = torch.eye(3) + (1 - torch.eye(3)) * (0.85 + 0.02 * torch.rand(50, 1, 1))
    ax = bc.plot.marginals(matrices, bc.bounded_corr_matrix(3, 0.0, 0.9, groups=[[(1, 0), (2, 1)]])).axes[0]
    assert 0.8 < ax.get_xlim()[0] < 0.85 and 0.9 < ax.get_xlim()[1] < 0.95 and ax.get_title() == "tie #1"


def test_intervals_and_uncertainty_show_the_draws_spread(draws):
    values = (draws @ draws.mT)[..., 2, 1].numpy()
    ax = bc.plot.intervals(draws, PRIOR, prob=0.5, pairs=[("b", "c")]).axes[0]
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 0], np.quantile(values, [0.25, 0.75]))
    assert bc.plot.heatmap(draws, PRIOR, uncertainty=True).texts[2].get_text().endswith(f"±{values.std():.2g}")


@pytest.mark.parametrize("dim", [4, 16, 35])
@pytest.mark.quick_cases("4")
def test_names_stay_text(dim, draws):
    names = [rf"$\no_such_command{k}$" for k in range(dim)]
    prior = bc.BoundedLKJCholesky(**MIXED | {"dim": dim}, names=names)
    values = prior.sample((3,))
    figures = [bc.plot.structure(prior).figure, bc.plot.heatmap(values, prior, uncertainty=True).figure]
    for figure in (*figures, bc.plot.marginals(values, prior)):
        figure.canvas.draw()  # typesetting such a name would fail
        assert np.ptp(figure.canvas.buffer_rgba()) > 0


def test_each_matrix_of_a_plate_has_its_own_rows():
    def model():
        with pyro.plate("arms", 2):
            pyro.sample("L", bc.BoundedLKJCholesky(**MIXED, concentration=torch.tensor([1.0, 50.0])))

    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model, max_tree_depth=3), 6, disable_progbar=True)
    mcmc.run()
    chains, prior = mcmc.get_samples(group_by_chain=True)["L"], bc.BoundedLKJCholesky(**MIXED)
    for table in (bc.summary(mcmc, "L"), bc.summary(chains, prior), bc.summary(chains[0], prior.expand((2,)))):
        for arm in range(2):
            np.testing.assert_allclose(table.loc[arm]["mean"], bc.summary(chains[:, :, arm], prior)["mean"])
    with pytest.raises(ValueError, match=r"a plate of shape \(2,\). Pick one"):
        bc.plot.heatmap(mcmc, "L")


def test_a_large_heatmap_marks_the_clear_pairs_and_no_plot_speaks_of_bounds_that_it_lacks():
    matrices = torch.eye(14).repeat(100, 1, 1)
    matrices[:, 1, 0] = matrices[:, 0, 1] = torch.linspace(0.1, 0.5, 100)
    matrices[:, 3, 2] = matrices[:, 2, 3] = torch.linspace(-0.1, 0.5, 100)
    constraint = bc.bounded_corr_matrix(14)
    (marks,) = (own for own in bc.plot.heatmap(matrices, constraint).collections if "leaves out 0" in own.get_label())
    assert marks.get_offsets().tolist() == [[0, 1]]
    figure = bc.plot.intervals(matrices, constraint, pairs=[(1, 0)])
    assert "bounds" not in figure.get_supxlabel() and figure.axes[0].get_yticklabels()[0].get_text() == "0~1"
