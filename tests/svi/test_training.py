"""`train` reaches known posteriors and says when it has not, and `check` says when the guide's family is wrong."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from guides import normal, rows_of
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoMultivariateNormal, AutoNormal

import torch_boundcorr as bc
from torch_boundcorr.svi import training

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::UserWarning")]


def svi_for(model, kind=AutoNormal, steps=None, lr=0.05):
    pyro.clear_param_store()
    optim = pyro.optim.ClippedAdam({"lr": lr, "lrd": 0.02 ** (1 / steps) if steps else 1.0, "clip_norm": 1e9})
    return bc.SVI(model, kind(model), optim, Trace_ELBO())


def means(rows, batch=None):
    mean = pyro.sample("mean", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    with pyro.plate("rows", len(rows), subsample_size=batch) as chosen:
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=rows[chosen])


@pytest.mark.parametrize("batch", [None, 20])
def test_it_reaches_a_conjugate_posterior_and_the_check_is_silent(batch):
    rows = rows_of(99) + torch.arange(99.0)[:, None] / 20  # a biased choice of rows would move the mean
    svi = svi_for(partial(means, batch=batch), steps=20_000)
    losses = svi.train(20_000, rows)
    assert losses.shape == (20_000,) and losses[-1000:].mean() < losses[:10].mean()
    assert {state["state"][0]["step"] for state in svi.optim.get_state().values()} == {20_000}
    # The average of 5,000 steps has an error of 0.014 sds, and with batches of 20 about 0.06.
    torch.testing.assert_close(pyro.param("AutoNormal.locs.mean"), rows.sum(0) / 100, atol=0.02, rtol=0)
    torch.testing.assert_close(pyro.param("AutoNormal.scales.mean"), torch.full((3,), 0.1), atol=0, rtol=0.15)
    report = svi.check(rows)
    assert not report.differs.any() and abs(report.mean_error["mean"]) < 0.35 and 0.8 < report.sd_ratio["mean"] < 1.25


def test_a_seed_repeats_a_run():
    runs = []
    for _ in range(2):
        pyro.set_rng_seed(3)
        runs.append(svi_for(partial(means, batch=5)).train(2000, rows_of()))
    assert torch.equal(*runs)


@pytest.mark.parametrize(("kind", "words"), [(AutoNormal, "the site 'mean' moved"), (AutoDelta, "the loss fell")])
def test_it_warns_while_the_guide_moves(kind, words):
    with pytest.warns(bc.GuideWarning, match=f"still moving.*{words}.*num_steps=4000"):
        svi_for(means, kind, lr=0.005).train(400, rows_of() + 5)
    svi_for(means, kind, steps=4000).train(4000, rows_of() + 5)


@pytest.mark.long
def test_steps_that_take_a_rare_branch_keep_their_noise():
    """The best normal guide is that of the same factor without a branch, by symmetry and quadrature."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", -4 * (x - 1) ** 2 if x > 1 else 0 * x)

    svi = svi_for(model, steps=6000)
    with pytest.warns(bc.SpeedWarning, match="another branch"):
        svi.train(6000)
    z, (centre, sd) = np.linspace(-6, 6, 601), np.meshgrid(np.linspace(-1, 0, 101), np.linspace(0.5, 1, 51))
    walls = 4 * (centre[..., None] + sd[..., None] * z - 1).clip(min=0) ** 2 @ np.exp(-(z**2) / 2) * 0.02 / 2.5066
    best = np.argmin((centre**2 + sd**2) / 2 - np.log(sd) + walls)
    assert pyro.param("AutoNormal.locs.x").item() == pytest.approx(centre.flat[best], abs=0.1)
    assert pyro.param("AutoNormal.scales.x").item() == pytest.approx(sd.flat[best], abs=0.1)


def test_ctrl_c_keeps_the_steps_made(monkeypatch):
    from contextlib import nullcontext

    made = []

    def tick(count):
        made.append(count)
        if sum(made) > 500:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "progress", lambda *_, **__: nullcontext(tick))
    svi = svi_for(means)
    with pytest.raises(KeyboardInterrupt):
        svi.train(10**9, rows_of())
    assert {state["state"][0]["step"] for state in svi.optim.get_state().values()} == {sum(made)}


def test_the_check_sees_that_a_guide_is_too_sure():
    """With a correlation of 0.95, the best independent normals have sds of √(1 − 0.95²) = 0.31."""

    def model():
        pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.95], [0.95, 1.0]])))
        pyro.sample("other", dist.Normal(0.0, 1.0))

    svi = svi_for(model, steps=8000)
    svi.train(8000)
    with pytest.warns(bc.GuideWarning, match=r"differs from the posterior in 'x' \([^)]*\)\. If"):
        report = svi.check()
    assert report.sd_ratio["x"] == pytest.approx(0.31, abs=0.05) and report.differs.tolist() == [False, True]
    svi = svi_for(model, AutoMultivariateNormal, steps=8000)
    svi.train(8000)
    assert not svi.check().differs.any()


@pytest.mark.long
def test_a_guide_is_read_by_its_named_correlations():
    rows = rows_of(300)

    def model(rows):
        normal(rows, batch=100, method="auto")
        pyro.deterministic("twice", pyro.sample("M", bc.BoundedLKJCholesky(2, 20.0)).expand(2, 2, 2))

    svi = svi_for(model, AutoMultivariateNormal, steps=10_000)
    with pytest.raises(ValueError, match="no step yet"):
        bc.summary(svi, "L")
    svi.train(10_000, rows)
    table = bc.summary(svi, "L")
    np.testing.assert_allclose(table["mean"], rows.T.corrcoef()[np.tril_indices(3, -1)], atol=0.03)
    assert table.equals(bc.summary(svi, "L")) and "r_hat" not in table and bc.plot.heatmap(svi, "L").texts
    assert len(bc.summary(svi, "twice", bc.bounded_corr_cholesky(2))) == 2
    assert svi.check(rows).mean_at["L"] in ("a~b", "a~c", "b~c")


@pytest.mark.parametrize(("method", "count"), [("auto", 1), ("guarded", 0)])
def test_a_step_that_is_mostly_the_entropic_map_is_said_once(method, count, capfd):
    prior = bc.BoundedLKJCholesky(12, lower=0.0, method=method)  # the map takes some 30 times as long as the rest
    svi = svi_for(lambda: pyro.sample("L", prior), lr=0.001)
    for _ in range(20):
        svi.step()
    assert capfd.readouterr().err.count("method='guarded'") == count


def test_the_check_refuses_a_minibatch():
    def model(rows):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 30, subsample_size=len(rows)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=rows[:, 0])

    svi = svi_for(model)
    svi.step(rows_of(10))
    with pytest.raises(ValueError, match="the site 'y' has 10 of the 30 in the plate 'rows'"):
        svi.check(rows_of(10))
    with pytest.raises(ValueError, match="num_steps must be an integer"):
        svi.train(-1)
