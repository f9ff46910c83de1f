"""``normalized=True``: densities that integrate to 1, and a latent concentration."""

import itertools
import math
import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Importance, JitTrace_ELBO, Trace_ELBO
from pyro.infer.autoguide import init_to_generated, init_to_value
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from pyro.ops.stats import effective_sample_size
from structures import MIXED, effort
from torch.distributions import biject_to
from torch.testing import assert_close

import torch_boundcorr as bc
from torch_boundcorr.priors.normalizer import normalizer_of

pytestmark = pytest.mark.usefixtures("fresh_pyro")
# The share of LKJ that this keeps falls steeply with the concentration.
STRONG = {"dim": 3, "lower": 0.3}
KINDS = {
    "estimated": MIXED,
    "one line": {"dim": 4, "groups": bc.patterns.exchangeable(4)},
    "closed form": {"dim": 4, "fixed": {(1, 0): 0.5}, "lower": {(3, 2): 0}},
    "both": {"dim": 4, "lower": {(1, 0): 0, (2, 0): 0, (2, 1): 0}},
}


def prior(concentration, arguments=STRONG, **options):
    return bc.BoundedLKJCholesky(**arguments, concentration=concentration, normalized=True, **options)


@pytest.mark.parametrize("arguments", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("law", [bc.BoundedLKJCholesky, bc.BoundedLKJ])
@pytest.mark.parametrize("concentration", [2.0, torch.tensor([[1.0], [6.0]])], ids=["number", "batch"])
@pytest.mark.quick_cases("number-BoundedLKJ-one line", "batch-BoundedLKJCholesky-cl*")
def test_the_density_integrates_to_one(law, arguments, concentration):
    normalized = pickle.loads(pickle.dumps(law(**arguments, concentration=concentration, normalized=True)))
    transform = biject_to(normalized.support)
    proposal = dist.StudentT(5.0, torch.zeros(normalized.support.num_free), 1.5).to_event(1)
    x = proposal.sample((10_000,))
    value = transform(x)
    weights = (normalized.log_prob(value) + transform.log_abs_det_jacobian(x, value) - proposal.log_prob(x)).exp()
    assert ((weights.mean(-1) - 1).abs() < 4 * (weights.var(-1) / len(x) + 0.01**2).sqrt()).all()


@pytest.mark.parametrize("arguments", KINDS.values(), ids=KINDS)
@pytest.mark.quick_cases("one line")
def test_the_curve_agrees_with_direct_estimates_and_has_their_slope(arguments):
    concentration = torch.tensor([1.0, 2.2, 17.0, 100.0, 5000.0], requires_grad=True)
    value = prior(1.0, arguments).sample()
    curve, (_, error) = (
        prior(concentration, arguments).log_prob(value),
        bc.log_normalizer(prior(1.0, arguments), concentration.detach()),
    )
    direct = torch.stack([prior(number, arguments).log_prob(value) for number in concentration.tolist()])
    assert ((curve - direct).abs() < 6 * error + 1e-8).all()
    # The score has mean zero under the law.
    each = concentration.detach().expand(1000, 5).clone().requires_grad_()
    (score,) = torch.autograd.grad(prior(each, arguments).log_prob(prior(each, arguments).sample()).sum(), each)
    assert (score.mean(0).abs() < 4 * score.std(0) * (1 / 1000 + 1 / 2048) ** 0.5).all()


@pytest.mark.long
def test_the_gradient_is_that_of_the_value_under_torch_func_too():
    value, concentration = prior(1.0).sample(), torch.tensor([1.3, 40.0], requires_grad=True)

    def log_prob(concentration):
        return prior(concentration, validate_args=False).log_prob(value)

    assert torch.autograd.gradcheck(log_prob, concentration) and torch.autograd.gradgradcheck(log_prob, concentration)
    expected = torch.autograd.grad(log_prob(concentration).sum(), concentration)[0]
    assert_close(torch.func.vmap(torch.func.grad(log_prob))(concentration.detach()), expected)


def hierarchy(observed=None, gamma=(6.0, 1.0)):
    concentration = pyro.sample("concentration", dist.Gamma(*gamma))
    with pyro.plate("groups", 2 if observed is None else len(observed)):
        pyro.sample("L", prior(concentration), obs=observed)


def nuts(*arguments):
    mcmc = MCMC(NUTS(hierarchy), effort(100, 2000), warmup_steps=effort(50, 300), disable_progbar=True)
    mcmc.run(*arguments)
    return mcmc.get_samples()["concentration"]


@pytest.mark.filterwarnings("error:a concentration fell outside")
@pytest.mark.long
def test_with_no_data_a_gamma_prior_comes_back():
    draws = nuts()
    for series, expected in ((draws, 6), ((draws - 6) ** 2, 6)):
        assert abs(series.mean() - expected) < 4 * series.std() / effective_sample_size(series[None]).sqrt()


def test_the_marginal_of_the_concentration_is_flat_by_quadrature():
    """The same, with no Monte Carlo error but the constant's: ∫ p(C | η) dC on a grid is 1 at each η."""
    grid = (torch.arange(40) + 0.5) / 40
    free = torch.cartesian_prod(grid, grid, grid)
    matrices = torch.eye(3).repeat(len(free), 1, 1)
    matrices[:, [1, 2, 2], [0, 0, 1]] = matrices[:, [0, 0, 1], [1, 2, 2]] = free
    law = bc.BoundedLKJ(3, torch.tensor([[1.5], [4.0], [11.0], [30.0]]), 0.0, normalized=True, validate_args=False)
    assert_close(law.log_prob(matrices).exp().mean(1), torch.ones(4), rtol=0, atol=4 * 0.007)


@pytest.mark.parametrize("truth", [2.0, 30.0])
@pytest.mark.long
def test_many_matrices_find_their_concentration(truth):
    draws = nuts(prior(truth).sample((200,)), (1.0, 0.02))
    assert abs(draws.mean() - truth) < 4 * draws.std() < 0.3 * truth


@pytest.mark.parametrize("elbo", [Trace_ELBO, JitTrace_ELBO])
def test_svi_learns_a_batch_of_concentrations(elbo):
    truth = torch.tensor([2.0, 30.0])
    observed = prior(truth).sample((300,))

    def model():
        concentration = pyro.param("concentration", torch.full((2,), 8.0), constraint=dist.constraints.positive)
        with pyro.plate("kinds", 2), pyro.plate("groups", 300):
            pyro.sample("L", prior(concentration), obs=observed)

    svi = SVI(model, lambda: None, pyro.optim.Adam({"lr": 0.1}), elbo(ignore_jit_warnings=True))
    for _ in range(100):
        svi.step()
    # The information on log η is about 1 for each matrix.
    assert_close(pyro.param("concentration").log(), truth.log(), rtol=0, atol=4 / 300**0.5)


def test_importance_sampling_is_silent_and_weighs_by_the_density():
    observed = prior(5.0).sample((3,))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = Importance(hierarchy, num_samples=20).run(observed)
    drawn = torch.stack([trace.nodes["concentration"]["value"] for trace in posterior.exec_traces])
    assert_close(torch.stack(posterior.log_weights), prior(drawn[:, None]).log_prob(observed).sum(1))


def test_a_compiled_potential_follows_the_concentration_and_speaks_outside_the_range():
    observed = prior(5.0).sample((3,))
    with pyro.validation_enabled(False):
        eager, compiled = (
            initialize_model(hierarchy, (observed,), jit_compile=jit, skip_jit_warnings=True)[1]
            for jit in (False, True)
        )
        for concentration in (3.0, 0.5, 70.0, 900.0):
            point = {"concentration": torch.tensor(concentration).log()}
            assert_close(potential_grad(compiled, point), potential_grad(eager, point))
        for potential in (eager, compiled):
            with pytest.warns(UserWarning, match="outside the range from 0.2 to 10000"):
                for _ in range(11):
                    gradient, energy = potential_grad(potential, {"concentration": torch.tensor(-2.0)})
            assert energy == math.inf and gradient["concentration"].isfinite()


@pytest.mark.filterwarnings("error")
def test_a_start_outside_the_range_is_tried_again_in_silence():
    """With several chains, Pyro sets the model up once more at the end, with validation on."""
    starts = iter([0.15, 3.0])
    strategy = init_to_generated(generate=lambda: init_to_value(values={"concentration": torch.tensor(next(starts))}))
    observed, normalizer_of(prior(1.0).support._structure).strays = prior(5.0).sample((3,)), 0
    start = initialize_model(hierarchy, (observed,), init_strategy=strategy)[0]
    assert_close(start["concentration"].exp(), torch.tensor(3.0))


@pytest.mark.long
@pytest.mark.filterwarnings("error::UserWarning")
def test_two_chains_keep_their_draws_after_a_start_outside_the_range(monkeypatch):
    monkeypatch.setattr("torch.multiprocessing.cpu_count", lambda: 3)  # with fewer, Pyro runs the chains in turn
    starts = itertools.cycle([0.15, 3.0])
    strategy = init_to_generated(generate=lambda: init_to_value(values={"concentration": torch.tensor(next(starts))}))
    mcmc = MCMC(NUTS(hierarchy, init_strategy=strategy), 50, num_chains=2, mp_context="fork", disable_progbar=True)
    mcmc.run(prior(5.0).sample((30,)))
    assert mcmc.get_samples(group_by_chain=True)["concentration"].shape == (2, 50)


def test_a_posterior_that_is_cut_off_says_so():
    with pytest.warns(UserWarning, match="posterior is cut off"):
        MCMC(NUTS(hierarchy, max_tree_depth=3), 60, disable_progbar=True).run(prior(0.21).sample((3,)), (1.0, 20.0))


def test_with_validation_a_concentration_outside_the_range_is_an_error():
    with pytest.raises(ValueError, match="concentration is 20000, outside the range"):
        prior(torch.tensor([3.0, 2e4]), validate_args=True).log_prob(prior(1.0).sample())
    with pytest.raises(ValueError, match="can be estimated for at most 32"):
        prior(torch.tensor(2.0), {"dim": 40, "lower": 0.0})


def test_a_prior_that_may_be_improper_says_so():
    tied = {"dim": 4, "groups": bc.patterns.exchangeable(4)}
    for concentration in (0.5, torch.tensor([2.0, 0.6])):
        with pytest.warns(UserWarning, match="may be improper"):
            bc.BoundedLKJ(**tied, concentration=concentration)
    with pytest.raises(ValueError, match="may be improper"):
        prior(0.5, tied)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not bc.BoundedLKJ(**tied, concentration=0.5, upper=0.9).normalized


def test_messages_about_a_latent_concentration_name_the_remedy():
    def model(**options):
        pyro.sample("L", bc.BoundedLKJCholesky(3, pyro.sample("eta", dist.Gamma(5.0, 1.0)), 0.0, **options))

    with pytest.warns(UserWarning, match="normalized=True"):
        pyro.poutine.trace(model)()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pyro.poutine.trace(model)(normalized=False)
    with pytest.raises(ValueError, match="normalized=True"):
        bc.BoundedLKJ(3, torch.ones((), requires_grad=True), 0.0, normalized=False)
