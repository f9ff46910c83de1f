"""Tables and plots."""

import sys

import matplotlib.pyplot as plt
import numpy as np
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
    assert table.loc[("d", "c"), "restriction"] == "in (-0.1, 0.9), tied to ('b', 'a')"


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
