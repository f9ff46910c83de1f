"""A site's law must stay the same from run to run. Models that keep to that are neither refused nor warned."""

import gc
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Importance, Trace_ELBO, autoguide
from pyro.infer.mcmc.util import initialize_model
from structures import MIXED
from torch.distributions import biject_to

import torch_boundcorr as bc
from torch_boundcorr import site_checks

pytestmark = pytest.mark.usefixtures("fresh_pyro")
no_warning = pytest.mark.filterwarnings("error::UserWarning")


def fit(model, guide, *arguments, steps):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    assert torch.tensor([svi.step(*arguments) for _ in range(steps)]).isfinite().all()


def nuts(model):
    mcmc = MCMC(NUTS(model, max_tree_depth=3), 8, disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()


DEPENDENCIES = {"tensor": lambda a: a, "number": lambda a: a.item(), "detached": lambda a: a.detach()}
INFERENCE = {
    "NUTS": lambda model: MCMC(NUTS(model), 5, disable_progbar=True).run(),
    "AutoNormal": lambda model: fit(model, autoguide.AutoNormal(model), steps=5),
    "AutoDelta": lambda model: fit(model, autoguide.AutoDelta(model), steps=5),
}


def dependent(through):
    lower = pyro.sample("lower", dist.Beta(2.0, 9.0))
    with pyro.plate("groups", 2):
        pyro.sample("L", bc.BoundedLKJCholesky(3, lower=through(lower)))


@pytest.mark.parametrize("infer", INFERENCE.values(), ids=INFERENCE)
@pytest.mark.parametrize("through", DEPENDENCIES.values(), ids=DEPENDENCIES)
def test_bounds_that_depend_on_a_latent_are_refused(through, infer):
    with pytest.raises(ValueError, match="latent variable"):
        infer(partial(dependent, through))


def test_the_jit_does_not_hide_bounds_that_depend_on_a_latent():
    def infer(name):
        MCMC(NUTS(partial(dependent, DEPENDENCIES[name]), jit_compile=True), 2, disable_progbar=True).run()

    with pytest.raises(ValueError, match="latent variable"):
        infer("tensor")
    # A trace freezes whatever is taken out of a tensor, so the model never runs with a second value.
    for name in ("number", "detached"):
        with pytest.warns(torch.jit.TracerWarning, match="treated as a constant"):
            infer(name)


@no_warning
def test_a_second_prior_may_score_a_sites_value():
    def scored():
        factor = pyro.sample("L", bc.BoundedLKJCholesky(**MIXED))
        pyro.factor("shrink", bc.BoundedLKJCholesky(4, 3.0).log_prob(factor))

    guide = autoguide.AutoNormal(scored)
    fit(scored, guide, steps=3)
    assert bc.bounded_corr_cholesky(**MIXED).check(guide.median()["L"])


def given(prior):
    pyro.sample("L", prior)


@pytest.mark.parametrize("law", [bc.BoundedLKJCholesky, bc.BoundedLKJ])
@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoDelta, autoguide.AutoMultivariateNormal])
def test_a_guide_that_was_set_up_under_another_prior(kind, law):
    guide = kind(given)
    fit(given, guide, law(3, lower=0.1), steps=1)
    with pytest.warns(UserWarning, match=r"support is .*lower=-0.5.* made for .*lower=0.1"):
        fit(given, guide, law(3, lower=-0.5), steps=1)


def test_a_potential_that_was_set_up_under_another_prior():
    priors = [bc.BoundedLKJCholesky(3, lower=0.1)]
    start, potential, _, _ = initialize_model(lambda: given(priors[-1]))
    priors.append(bc.BoundedLKJCholesky(3, lower=-0.5).mask(torch.tensor(True)))
    with pytest.warns(UserWarning, match=r"support is .*lower=-0.5.* made for .*lower=0.1"):
        potential(start)


@no_warning
def test_any_prior_may_score_a_mapped_value_by_hand():
    factor = biject_to(bc.bounded_corr_cholesky(**MIXED))(torch.zeros(4, requires_grad=True))
    assert bc.BoundedLKJCholesky(4).log_prob(factor).isfinite()


@no_warning
@pytest.mark.parametrize("size", [2, 4])
def test_a_sites_value_may_be_observed_again(size):
    def model():
        factor = pyro.sample("L", bc.BoundedLKJCholesky(4, lower=0.1))
        pyro.sample("corner", bc.BoundedLKJCholesky(size, 3.0, lower=0.0), obs=factor[:size, :size])

    assert nuts(model)["L"].std(0).max() > 0


@no_warning
def test_a_masked_mixture():
    outside = bc.BoundedLKJCholesky(3, 50.0, lower=[0, 0, 0])

    def model():
        mixture = dist.MaskedMixture(torch.tensor([False, True]), bc.BoundedLKJCholesky(3, lower=0.0), outside)
        with pyro.plate("groups", 2):
            pyro.sample("L", mixture)

    draws = nuts(model)["L"]
    assert outside.support.check(draws).all() and draws.std(0).max() > 0


@pytest.mark.parametrize("spoil", [lambda factor: factor.mT, lambda factor: factor.mul_(2)], ids=["mT", "in place"])
def test_a_value_that_a_map_made_is_validated_like_any_other(spoil):
    prior = poutine.trace(lambda: bc.BoundedLKJCholesky(**MIXED, validate_args=True))()
    factor = biject_to(prior.support)(torch.ones(4, requires_grad=True))
    with pytest.raises(ValueError, match="outside the support"):
        prior.log_prob(spoil(factor))


def latent_concentration(through, **options):
    concentration = pyro.sample("concentration", dist.Gamma(5.0, 1.0))
    pyro.sample("L", bc.BoundedLKJCholesky(3, through(concentration), **options))


CONCENTRATIONS = {"itself": lambda eta: eta, "shifted": lambda eta: eta + 1, "number": lambda eta: eta.item()}


@pytest.mark.parametrize("through", CONCENTRATIONS.values(), ids=CONCENTRATIONS)
def test_a_latent_concentration_without_a_gradient(through):
    with pytest.warns(UserWarning, match="concentration (comes from a sample site|changes between runs)"):
        Importance(partial(latent_concentration, through, lower=0.0), num_samples=6).run()


@no_warning
def test_constant_and_unrestricted_concentrations_pass_in_silence():
    def model():
        latent_concentration(lambda eta: eta)
        for group in pyro.plate("groups", 3):
            pyro.sample(f"L{group}", bc.BoundedLKJCholesky(3, torch.tensor(1.0 + group), lower=0.0))

    assert len(Importance(model, num_samples=4).run().log_weights) == 4


@no_warning
def test_a_model_may_be_tried_with_one_concentration_after_another():
    def model(concentration):
        pyro.sample("scale", dist.Exponential(1.0))
        pyro.sample("L", bc.BoundedLKJCholesky(3, concentration, lower=0.0))

    assert all(poutine.trace(model).get_trace(float(eta)).log_prob_sum().isfinite() for eta in range(1, 9))


def scaled(lower):
    pyro.sample("scale", dist.Exponential(1.0))
    pyro.sample("L", bc.BoundedLKJCholesky(3, lower=lower))


@no_warning
def test_a_draw_may_be_scored_under_other_bounds():
    guide = autoguide.AutoNormal(scaled)
    for draw in ({name: values[0] for name, values in nuts(partial(scaled, 0.0)).items()}, guide(0.0)):
        for model in (partial(scaled, -0.5), lambda: given(bc.BoundedLKJCholesky(3, lower=-0.2))):
            assert poutine.trace(poutine.condition(model, draw)).get_trace().log_prob_sum().isfinite()


@no_warning
def test_a_parameter_may_be_observed_under_another_structure():
    positive = bc.bounded_corr_cholesky(3, lower=0.0)

    def model():
        factor = pyro.param("L", biject_to(positive)(torch.zeros(3)), constraint=positive)
        pyro.sample("penalty", bc.BoundedLKJCholesky(3, 2.0, lower=-0.5), obs=factor)

    fit(model, lambda: None, steps=3)


class Tilted(bc.BoundedLKJCholesky):
    def __init__(self, lower, concentration=1.0):
        super().__init__(3, concentration, lower=lower)

    def log_prob(self, value):
        return dist.LKJCholesky(3).log_prob(value) + value[..., 1, 0]


@no_warning
def test_the_sites_of_a_subclass_are_told_apart():
    def model():
        factor = pyro.sample("first", Tilted(0.1, torch.tensor(2.0)))
        pyro.sample("second", Tilted(-0.2, torch.tensor(3.0)))
        pyro.sample("again", Tilted(-0.2), obs=factor)

    assert nuts(model)["second"].std(0).max() > 0


@pytest.mark.parametrize("infer", INFERENCE.values(), ids=INFERENCE)
def test_a_subclass_with_its_own_density_keeps_the_refusal(infer):
    with pytest.raises(ValueError, match="latent variable"):
        infer(lambda: pyro.sample("L", Tilted(pyro.sample("lower", dist.Beta(2.0, 9.0)).item())))


def test_a_subsampled_plate_keeps_the_refusal():
    def model():
        lower = pyro.sample("lower", dist.Beta(2.0, 9.0))
        with pyro.plate("groups", 5, subsample_size=2):
            pyro.sample("L", bc.BoundedLKJCholesky(3, lower=lower.item()))

    with pytest.raises(ValueError, match="latent variable"):
        INFERENCE["AutoDelta"](model)


@pytest.mark.parametrize("infer", INFERENCE.values(), ids=INFERENCE)
def test_a_bound_that_may_come_from_a_latent_gets_a_warning(infer):
    with pytest.warns(UserWarning, match="cannot depend on a latent variable"), pyro.validation_enabled(False):
        infer(partial(dependent, lambda a: -a.item()))


def test_a_value_that_is_scored_under_another_prior_is_forgotten():
    to_factor = torch.distributions.biject_to(bc.bounded_corr_cholesky(3, lower=0.0))

    def model():
        factor = pyro.deterministic("L", to_factor(pyro.param("x", torch.zeros(3))))
        pyro.sample("scored", bc.BoundedLKJCholesky(3), obs=factor)

    svi, sizes = pyro.infer.SVI(model, lambda: None, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()), []
    for _ in range(2):
        for _ in range(15):
            svi.step()
        gc.collect()
        sizes.append(len(site_checks._origins))
    assert sizes[1] == sizes[0]
