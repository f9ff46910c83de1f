"""`bc.Predictive` gives the shapes and the law of Pyro's sequential one."""

import inspect

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoNormal
from torch.testing import assert_close

import torch_boundcorr as bc
from torch_boundcorr import distributions

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::UserWarning")]


def mixed(num_groups=4, counts=None):
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(2), 0.3).to_event(1))
    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.5))
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.MultivariateNormal(torch.zeros(2), scale_tril=scale[:, None] * factor))
        pyro.factor("own", -b.square().sum(-1))
        with pyro.plate("rows", 3):
            pyro.sample("counts", dist.Poisson(pyro.deterministic("rate", b[:, 0].exp(), event_dim=0)), obs=counts)
    return b.sum()


def draws_of(count):
    factor = torch.tensor([[1.0, 0.0], [0.8, 0.6]])
    return {"scale": torch.tensor([0.1, 1.0]).repeat(count, 1), "L": factor.repeat(count, 1, 1)}


OPTIONS = {
    "the prior": lambda: {"num_samples": 120},
    "draws": lambda: {"posterior_samples": draws_of(120)},
    "few draws": lambda: {"posterior_samples": draws_of(3)},
    "all sites": lambda: {"posterior_samples": draws_of(120), "return_sites": None},
    "some sites": lambda: {"posterior_samples": draws_of(120), "return_sites": ["L", "rate", "_RETURN"]},
    "a guide": lambda: {"guide": AutoNormal(pyro.poutine.block(mixed, hide=["counts"])), "num_samples": 120},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_the_shapes_are_pyros(name):
    torch.set_default_dtype(torch.float32)
    options = OPTIONS[name]()
    found, expected = bc.Predictive(mixed, **options, parallel=True)(), Predictive(mixed, **options)()
    assert {key: (own.shape, own.dtype) for key, own in found.items()} == {
        key: (own.shape, own.dtype) for key, own in expected.items()
    }
    assert inspect.signature(bc.Predictive.__init__) == inspect.signature(Predictive.__init__)


def test_a_model_that_does_not_broadcast_has_its_law_and_a_seed_repeats_it():
    runs = []
    for _ in range(2):
        pyro.set_rng_seed(1)
        runs.append(bc.Predictive(mixed, draws_of(2000), parallel=True)(5))
    assert_close(*runs, rtol=0, atol=0)
    b, counts = runs[0]["b"].reshape(-1, 2), runs[0]["counts"]
    assert b.T.corrcoef()[0, 1] == pytest.approx(0.8, abs=4 * 0.36 / len(b) ** 0.5)
    assert_close(b.std(0), torch.tensor([0.1, 1.0]), rtol=4 / (2 * len(b)) ** 0.5, atol=0)
    assert counts.mean() == pytest.approx(np.exp(0.005), abs=4.1 / counts.numel() ** 0.5)
    assert not torch.equal(bc.Predictive(mixed, draws_of(2000))(5)["b"], runs[0]["b"])


def test_our_priors_draw_in_one_batch(monkeypatch):
    sizes, sample = [], distributions.sample_factors
    monkeypatch.setattr(
        distributions, "sample_factors", lambda *given: sizes.append(given[1].numel()) or sample(*given)
    )
    correlations = bc.Predictive(mixed, num_samples=1000)()["L"][..., 1, 0].flatten()
    assert sizes == [1, 1000] and scipy.stats.kstest(correlations, scipy.stats.uniform(0.5, 0.5).cdf).pvalue > 0.001


def test_a_latent_concentration_is_heeded():
    def model():
        pyro.sample("L", bc.BoundedLKJCholesky(2, pyro.sample("eta", dist.Gamma(1.0, 1.0))))

    correlations = bc.Predictive(model, {"eta": torch.tensor([1.0, 1000.0]).repeat(100)})()["L"][:, 1, 0]
    assert correlations[::2].std() > 0.45 and correlations[1::2].std() < 0.03


def test_draws_for_other_groups_are_refused_by_name():
    with pytest.raises(ValueError, match=r"site 'b' have the shape \(4, 2\).*has \(7, 2\).*leave 'b' out"):
        bc.Predictive(mixed, draws_of(5) | {"b": torch.zeros(5, 4, 2)})(7)


def with_noise(noise_of):
    return lambda: pyro.deterministic("y", noise_of(pyro.sample("x", dist.Normal(0.0, 1.0))))


@pytest.mark.parametrize(
    "noise_of", [lambda x: x * 0 + x.item(), lambda x: x * 0 + np.random.randn()], ids=["item", "NumPy"]
)
def test_what_cannot_be_compiled_runs_in_pyro_with_one_warning(noise_of):
    predictive = bc.Predictive(with_noise(noise_of), num_samples=300)
    with pytest.warns(bc.SpeedWarning, match="predicts in Pyro"):
        assert scipy.stats.kstest(predictive()["y"], "norm").pvalue > 0.001
    predictive()


def test_a_branch_on_a_draw_keeps_its_share():
    found = bc.Predictive(with_noise(lambda x: x if x > 1 else 0 * x), num_samples=2000)()
    assert_close(found["y"], found["x"] * (found["x"] > 1))
    assert scipy.stats.kstest(found["x"], "norm").pvalue > 0.001


@pytest.mark.parametrize("answers", [None, torch.zeros(5, 2)], ids=["none", "given"])
def test_ordinal_answers_are_predicted(answers):
    def model():
        factor = pyro.sample("L", bc.BoundedLKJCholesky(2))
        bc.observe_ordinal("y", answers, factor, [torch.tensor([0.0]), torch.tensor([0.0, 1.0])], torch.zeros(5, 2))

    found = bc.Predictive(model, {"L": draws_of(2000)["L"], "y_latent": torch.ones(2000, 5, 2)})()["y"]
    assert found.shape == (2000, 5, 2)
    both_low, top = (found == 0).all(-1).double().mean(), (found[..., 1] == 2).double().mean()
    assert both_low == pytest.approx(0.25 + np.arcsin(0.8) / (2 * np.pi), abs=0.02)  # the error is 0.005
    assert top == pytest.approx(scipy.stats.norm.sf(1), abs=0.015)
