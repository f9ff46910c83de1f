"""`bc.AutoRecentred` reaches exact posteriors, in any units and from minibatches, and is stored whole."""

import copy
import pickle
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from guides import assert_as_pyro, normal, rows_of
from hierarchies import CASES, LOGS, exact
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO
from pyro.infer.autoguide import AutoNormal
from torch.testing import assert_close

import torch_boundcorr as bc
from torch_boundcorr.svi.recentred import guide as guide_module

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::UserWarning")]


def trained(model, *arguments, steps=3000, loss=None, guide=None):
    svi = bc.SVI(model, guide or bc.AutoRecentred(model), pyro.optim.Adam({"lr": 0.005}), loss or Trace_ELBO())
    svi.train(steps, *arguments)
    return svi


def assert_matches(draws, mean, sd):
    """These are the limits of the benchmark. The Monte Carlo error of 2,000 draws is 0.02 sds."""
    draws = draws.reshape(len(draws), -1)[:, : np.size(mean)].numpy()
    assert (abs(draws.mean(0) - mean) < 0.25 * sd).all() and (abs(np.log(draws.std(0) / sd)) < np.log(1.35)).all()


@pytest.mark.parametrize("name", ["covariance", "unequal", "events", "crossed", "nested", "counts", "enumerated"])
@pytest.mark.quick_cases("crossed")
def test_it_reaches_the_exact_posterior_and_its_elbo_the_evidence(name):
    model, right = CASES[name].model, exact(CASES[name])
    loss = Trace_ELBO()
    if name == "enumerated":
        model, loss = pyro.infer.config_enumerate(model), TraceEnum_ELBO(max_plate_nesting=1)
    svi = trained(model, loss=loss)
    draws = bc.Predictive(model, guide=svi.guide, num_samples=2000)()
    centre = right.weights @ LOGS
    assert_matches(draws["log_scale"], centre, np.sqrt(right.weights @ (LOGS - centre) ** 2))
    count = 6 if name == "crossed" else 4 if name == "enumerated" else len(right.means)
    kept = slice(2 if name == "enumerated" else 0, count)  # a group of one or two rows may be all outliers
    assert_matches(
        draws["b"].reshape(2000, -1)[:, kept], right.means[kept], np.sqrt(right.squares - right.means**2)[kept]
    )
    losses = svi.train(2000)
    assert losses.std() / len(losses) ** 0.5 < 0.04 and -0.1 < losses.mean() + right.log_evidence < 1.0


GROUP = torch.arange(40).repeat_interleave(5)
RNG = np.random.default_rng(0)
X = torch.tensor(RNG.normal(size=200))
Y = 5000 + 100 * (torch.tensor(RNG.normal(size=40))[GROUP] + (1 + torch.tensor(RNG.normal(size=40))[GROUP]) * X)
Y = Y + 50 * torch.tensor(RNG.normal(size=200))


def lines(groups=None, num_rows=None, num_groups=None, lower=-0.5):
    """The data are in large units. A minibatch may be of rows, of groups, or of the ``groups`` that are given."""
    mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 1e4).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(torch.full((2,), 300.0)).to_event(1))
    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, 2.0, lower=lower, names=["level", "slope"]))
    with pyro.plate("groups", 40, subsample_size=num_groups, subsample=groups) as own:
        b = pyro.sample("b", dist.MultivariateNormal(mean, scale_tril=scale[..., None] * factor))
        if num_rows is None:
            law = dist.Normal(b[..., :1] + b[..., 1:] * X.view(40, 5)[own], 50.0)
            pyro.sample("y", law.to_event(1), obs=Y.view(40, 5)[own])
    if num_rows is not None:
        with pyro.plate("rows", 200, subsample_size=num_rows) as own:
            pyro.sample("y", dist.Normal(b[GROUP[own], 0] + b[GROUP[own], 1] * X[own], 50.0), obs=Y[own])


@pytest.mark.parametrize("batch", [{}, {"num_rows": 100}, {"num_groups": 20}], ids=["all", "rows", "groups"])
@pytest.mark.quick_cases("groups")
def test_the_check_is_silent_in_large_units_and_on_minibatches(batch):
    svi = trained(partial(lines, **batch), steps=6000)
    assert not svi.check().differs.any()
    assert bc.summary(svi, "L").index[0] == ("slope", "level") and svi.guide.median()["b"].shape == (40, 2)


@pytest.mark.long
def test_minibatches_as_arguments_need_a_set_up_on_all_the_rows():
    guide = bc.AutoRecentred(lines)
    with pytest.raises(ValueError, match="the site 'b' has 10 of the 40.*Call the guide once with all the rows"):
        guide(torch.arange(10))
    guide(torch.arange(40))
    svi = bc.SVI(lines, guide, pyro.optim.Adam({"lr": 0.005}), Trace_ELBO())
    for _ in range(2000):
        svi.step(torch.randperm(40)[:20])
    assert not svi.check(torch.arange(40)).differs.any()


def two_sites(batch=None):
    noise = pyro.param("noise", torch.tensor(70.0), constraint=dist.constraints.positive)
    scale = pyro.sample("scale", dist.LogNormal(4.0, 1.0))
    with pyro.plate("groups", 40, subsample_size=batch) as own:
        level, slope = pyro.sample("level", dist.Normal(5000.0, scale)), pyro.sample("slope", dist.Normal(0.0, scale))
    visits = pyro.sample("visits", dist.Normal(0.0, scale / 9).expand([5]).to_event(1))
    with pyro.plate("again", 40, subsample=None if batch is None or len(own) == 40 else own):
        means = level[:, None] + slope[:, None] * X.view(40, 5)[own] + visits
        pyro.sample("y", dist.Normal(means, noise).to_event(1), obs=Y.view(40, 5)[own])


@pytest.mark.parametrize("batch", [None, 20])
@pytest.mark.long
def test_the_models_own_parameters_train_beside_it(batch):
    svi = trained(partial(two_sites, batch), steps=4000)
    assert 42 < pyro.param("noise") < 58  # the true value is 50, with a standard error of 3
    if batch is None:
        assert not svi.check().differs.any()
    else:  # the visits cannot follow groups that are not in the minibatch, so they are too sure
        with pytest.warns(bc.GuideWarning, match="differs from the posterior in .*'visits'"):
            assert svi.check().mean_error.abs().max() < 0.3


LOSSES = {
    "plain": Trace_ELBO,
    "mean field": TraceMeanField_ELBO,
    "particles": partial(Trace_ELBO, num_particles=2, vectorize_particles=True),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.quick_cases("particles")
def test_its_compiled_steps_are_pyros(name):
    assert_as_pyro(lambda: (lines, bc.AutoRecentred(lines)), lambda _: [], loss=LOSSES[name], num_steps=8)


@pytest.mark.long
def test_all_losses_agree_and_pyros_predictive_works():
    guide = trained(lines).guide
    many = Trace_ELBO(num_particles=400, vectorize_particles=True).loss(lines, guide)
    assert TraceMeanField_ELBO(num_particles=100).loss(lines, guide) == pytest.approx(many, abs=0.5)
    for parallel in (False, True):
        assert Predictive(lines, guide=guide, num_samples=3, parallel=parallel)()["b"].shape == (3, 40, 2)


@pytest.mark.parametrize("max_full", [300, 5], ids=["full", "low rank"])
@pytest.mark.quick_cases("full")
def test_without_effects_it_is_a_normal_guide_on_the_quick_map(max_full, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.setattr(guide_module, "_MAX_FULL", max_full)
    rows = rows_of(300)
    svi = trained(partial(normal, method="auto"), rows)
    assert not svi.check(rows).differs.any() and svi.guide.median(rows)["L"].dtype == torch.float32
    assert b'"guarded"' in svi.guide.state_dict()["layout"].numpy().tobytes()


def test_the_check_names_this_guide_unless_it_is_in_use():
    model = CASES["unequal"].model
    svi = bc.SVI(model, AutoNormal(model), pyro.optim.Adam({"lr": 0.005}), Trace_ELBO())
    with pytest.warns(bc.GuideWarning, match="use bc.AutoRecentred"):
        svi.check()
    svi.guide = bc.AutoRecentred(model)
    svi.guide()  # it starts too narrow
    with pytest.warns(bc.GuideWarning, match="differs") as caught:
        svi.check()
    assert "Auto" not in str(caught[0].message)


def test_the_number_of_watched_tensors_does_not_grow_with_the_groups():
    def num_watched(num_groups):
        def model():
            spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
            with pyro.plate("groups", num_groups):
                pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, spread)), 1.0), obs=y)

        y = 2 * torch.randn(num_groups)
        pyro.clear_param_store()
        (variant,) = trained(model, steps=3)._stepper._variants.values()
        return len(variant._snapshots)

    assert num_watched(200) == num_watched(20)


def seeded_draw(guide):
    pyro.set_rng_seed(5)
    return guide()


@pytest.mark.filterwarnings("error")
def test_a_guide_that_has_been_called_by_itself_is_silent_and_can_be_copied():
    guide = bc.AutoRecentred(lines)
    guide.median()
    expected = seeded_draw(guide)
    for twin in (pickle.loads(pickle.dumps(guide)), copy.deepcopy(guide)):
        assert_close(seeded_draw(twin), expected, rtol=0, atol=0)


def test_it_is_resumed_whole_or_refused(tmp_path, monkeypatch):
    guide = trained(lines).guide
    expected, store = seeded_draw(guide), copy.deepcopy(pyro.get_param_store().get_state())
    torch.save(guide.state_dict(), tmp_path / "state")
    pickled, state = pickle.dumps(guide), torch.load(tmp_path / "state", weights_only=True)

    pyro.clear_param_store()
    other = trained(lines).guide  # its pilot gives other coordinates
    own_draw = seeded_draw(other)
    with pytest.raises(ValueError, match="another model.*'L' has the support"):
        pyro.clear_param_store()
        stranger = bc.AutoRecentred(partial(lines, lower=0.0))
        before = seeded_draw(stranger) and seeded_draw(stranger)
        stranger.load_state_dict(state)
    assert_close(seeded_draw(stranger), before, rtol=0, atol=0)

    monkeypatch.setattr(guide_module, "run_pilot", None)
    pyro.get_param_store().set_state(store)
    for unfit in (other, bc.AutoRecentred(lines)):
        with pytest.raises(ValueError, match="parameter store has the parameters of another AutoRecentred"):
            unfit()
    pyro.clear_param_store()
    assert_close(seeded_draw(other), own_draw, rtol=0, atol=0)

    fresh = bc.AutoRecentred(lines)
    for loaded in (other, fresh):
        loaded.load_state_dict(state)
    for resumed in (other, fresh, pickle.loads(pickled)):
        assert_close(seeded_draw(resumed), expected, rtol=0, atol=0)
    assert not trained(lines, guide=resumed, steps=1000).check().differs.any()

    unready = bc.AutoRecentred(two_sites)
    unready.load_state_dict(state)
    with pytest.raises(ValueError, match="another model.*'scale' has"):
        unready()
    assert not unready.state_dict()
    with pytest.raises(ValueError, match="another model.*no site 'log_scale'"):
        bc.AutoRecentred(CASES["unequal"].model).load_state_dict(state)
