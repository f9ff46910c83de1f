"""`bc.MCMC` says when its data, its dtype or its chains make the posterior wrong, and is silent otherwise."""

from contextlib import nullcontext

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from answers import assert_mean
from pyro.infer import NUTS

import torch_boundcorr as bc
from torch_boundcorr.engine.sampler import warn_of_mixing
from torch_boundcorr.engine.sampler.diagnostics import diagnostics, tail_sizes

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::UserWarning")]


def run(model, draws=1000, **options):
    mcmc = bc.MCMC(NUTS(model), draws, disable_progbar=True, **options)
    mcmc.run()
    return mcmc


def test_r_hat_and_the_tails_are_arvizs():
    draws = np.random.default_rng(0).standard_normal((4, 1000, 4))
    draws[0, :, 0] /= 20
    draws[..., 1] = draws[..., 1].cumsum(1)
    draws[..., 2] = draws[..., 2].round()
    expected = [float(arviz.rhat(draws[..., k])) for k in range(4)]
    np.testing.assert_allclose(diagnostics(draws).r_hat, expected, rtol=1e-9)
    assert expected[0] > 1.3
    assert tail_sizes(draws)[3] == pytest.approx(float(arviz.ess(draws[..., 3], method="tail", prob=0.05)), rel=0.1)


def test_a_chain_that_sticks_in_a_tail_is_said():
    draws = np.random.default_rng(0).standard_normal((2, 1000, 1)).clip(min=-1.5)
    for start in (200, 700):
        draws[:, start : start + 28] = -1.51
    with pytest.warns(bc.ChainWarning, match="too few effective draws in the tails: .* for x"):
        warn_of_mixing(draws, lambda _: "x")


def test_chains_in_different_modes_are_not_told_to_run_longer():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 9.0)) ** 2, 0.5), obs=torch.tensor(25.0))

    with pytest.warns(bc.ChainWarning) as caught:
        run(model, num_chains=2, initial_params={"x": torch.tensor([-5.0, 5.0])})
    (said,) = (str(warning.message) for warning in caught)
    assert "different modes: their means are -5, 5 for the site 'x'" in said and "num_samples" not in said


def observing(law_of, values, mask=None):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 25), nullcontext() if mask is None else pyro.poutine.mask(mask=mask):
            pyro.sample("y", law_of(x), obs=values)

    return model


CODES = 1.0 + torch.arange(25, dtype=torch.float64) % 2
BAD = {
    "a column": (lambda x: dist.Normal(x, 1.0), CODES[:, None], r"data of shape \(25, 1\).*counts 25 times"),
    "a column of means": (lambda x: dist.Normal(x.expand(25, 1), 1.0), CODES, r"shape \(25, 25\)"),
    "a chance above 1": (lambda x: dist.Bernoulli(1.5 + 0 * x), CODES - 1, "invalid parameter .*probs"),
    "codes": (lambda x: dist.Bernoulli(logits=x), CODES, r"the value 2.0 at \[1\], which is outside"),
}
SOUND = {
    "masked": observing(lambda x: dist.Bernoulli(logits=x), CODES, CODES == 1),
    "a masked law": observing(lambda x: dist.Bernoulli(logits=x).mask(CODES == 1), CODES),
    "masked cells": observing(lambda x: dist.Poisson(x.exp()).mask(CODES[:2] == 1).to_event(1), 1.5 * CODES[:2] - 0.5),
    "one value": observing(lambda x: dist.Normal(x, 1.0), CODES[0]),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_data_are_named_and_still_run(name):
    law_of, values, words = BAD[name]
    with pytest.warns(bc.ModelWarning, match=f"the site 'y' .*{words}"):
        assert run(observing(law_of, values)).get_samples()["x"].shape == (1000,)


@pytest.mark.parametrize("name", SOUND)
def test_sound_data_are_not(name):
    run(SOUND[name])


@pytest.mark.filterwarnings("ignore::torch_boundcorr.ChainWarning")
def test_draws_that_pile_up_at_a_clip_are_said():
    torch.set_default_dtype(torch.float32)
    with pytest.warns(bc.ModelWarning, match="site 'p' are piled up at the edge.*float64"):
        run(lambda: pyro.sample("p", dist.Beta(0.1, 0.1)), num_chains=2)
    mcmc = run(lambda: pyro.sample("p", dist.Beta(0.5, 0.5)), num_chains=2)
    assert_mean(mcmc.get_samples(group_by_chain=True)["p"][..., None], 0.5)


def test_a_random_walk_does_not_pass_for_a_chain():
    for walk in np.random.default_rng(0).standard_normal((50, 2, 1000, 1)).cumsum(2):
        with pytest.raises(AssertionError, match="effective draws"):
            assert_mean(walk, 0.0)
