"""`bc.MCMC` starts wherever Pyro does, refuses bad arguments, and leaves results that can be reported."""

import pickle
import sys
import types
import warnings

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from answers import assert_mean
from pyro.infer import HMC, NUTS, Predictive
from pyro.infer.autoguide import init_to_feasible, init_to_mean
from torch.distributions import biject_to

import torch_boundcorr as bc
from torch_boundcorr.mcmc import sampling

pytestmark = [
    pytest.mark.usefixtures("fresh_pyro"),
    pytest.mark.filterwarnings("ignore::torch_boundcorr.ChainWarning", "error::torch_boundcorr.SpeedWarning"),
]
POSITIVE = bc.bounded_corr_cholesky(3, lower=0.0, method="guarded", names=["a", "b", "c"])


def run(model, *arguments, draws=400, kernel=None, **options):
    mcmc = bc.MCMC(NUTS(model, **kernel or {}), draws, disable_progbar=True, **options)
    mcmc.run(*arguments)
    return mcmc


def by_chain(mcmc, site):
    draws = mcmc.get_samples(group_by_chain=True)[site].double()
    return draws.reshape(*draws.shape[:2], -1)


def standard():
    pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("L", bc.BoundedLKJCholesky(2))


@pytest.fixture
def runs(monkeypatch):
    """The task of each run of the sampler."""
    tasks, run_nuts = [], sampling.run_nuts
    monkeypatch.setattr(sampling, "run_nuts", lambda *given: tasks.append(given[3]) or run_nuts(*given))
    return tasks


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": {"init_strategy": init_to_feasible}},
        {"kernel": {"init_strategy": init_to_mean}},
        {"kernel": {"init_strategy": bc.init_to_centre}},
        {"initial_params": {"x": torch.zeros(2), "L": torch.zeros(1)}},
    ],
    ids=["feasible", "mean", "centre", "zeros"],
)
def test_it_starts_where_the_gradient_is_zero(options):
    assert_mean(by_chain(run(standard, **options), "x") ** 2, 1.0)


@pytest.mark.filterwarnings("error::torch_boundcorr.ChainWarning")
@pytest.mark.parametrize(("law", "inverse"), [(dist.Normal, torch.clone), (dist.LogNormal, torch.log)])
def test_the_entries_that_a_masked_observation_leaves_unused_do_not_drift(law, inverse):
    values = law(0.0, 1.0).icdf(torch.full((3,), scipy.stats.norm.cdf(1)))

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", law(mean, 1.0), obs=values, obs_mask=torch.tensor([True, True, False]))

    mcmc = run(model, draws=1000)
    assert_mean(by_chain(mcmc, "mean"), 2 / 3)
    assert_mean((inverse(by_chain(mcmc, "y_unobserved")[..., 2:]) - 2 / 3) ** 2, 1 + 1 / 3)


def test_large_counts_in_float32_stay_compiled():
    """Pyro's own density loses digits here, as the log gamma terms cancel."""
    torch.set_default_dtype(torch.float32)

    def model():
        strength = pyro.sample("strength", dist.Normal(0.0, 1.0)).exp()
        pyro.sample("y", dist.BetaBinomial(strength, 1.0, 5000), obs=torch.tensor(1500.0))

    grid = np.linspace(-6, 6, 1000)
    weights = scipy.stats.norm.pdf(grid) * scipy.stats.betabinom.pmf(1500, 5000, np.exp(grid), 1)
    assert_mean(by_chain(run(model), "strength"), np.average(grid, weights=weights))


@pytest.mark.parametrize("seed", range(4))
def test_a_potential_with_a_flat_middle(seed, capfd):
    pyro.set_rng_seed(seed)
    kernel = NUTS(potential_fn=lambda point: (point["x"].abs() - 1).clamp(min=0).square().sum())
    mcmc = bc.MCMC(kernel, 1000, initial_params={"x": torch.tensor([1.5])})
    mcmc.run()
    assert_mean((by_chain(mcmc, "x").abs() < 1).double(), 2 / (2 + np.pi**0.5))
    assert "panic" not in capfd.readouterr().err


def test_a_start_on_a_cliff_is_pulled_in():
    """Pooled coordinates that are scattered by e² give nearly singular matrices, with a log density of −1e14."""
    rows = torch.randn(8, 30, 3) + torch.randn(8, 30, 1)

    def pooled():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        own = pyro.sample("own", dist.Normal(torch.zeros(8, 1, 3), 1.0).to_event(3))
        factors = biject_to(bc.bounded_corr_cholesky(3, lower=0.0))(3 * spread * own)
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=factors).to_event(2), obs=rows)

    from torch_boundcorr.mcmc.settings import problem_of
    from torch_boundcorr.mcmc.target import Target

    with pyro.validation_enabled(False):
        target = Target(problem_of(NUTS(pooled), (), {}, None), None)
        assert min(target.pyro_density(start)[0] for start in target.starts(20)) > -1e4


def test_with_no_start_the_error_names_the_site():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("height", dist.Normal(mean, 1.0), obs=torch.tensor(torch.nan))

    with pytest.raises(ValueError, match="the site 'height' has a log density of nan.*init_strategy"):
        run(model)


def test_data_far_from_the_start_are_reached_before_the_metric_is_chosen():
    x = torch.stack([torch.ones(200), 1990 + torch.arange(200.0) / 10], 1)
    y = x @ torch.tensor([-5000.0, 3.0]) + torch.randn(200)

    def model():
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(2), 1e6).to_event(1))
        pyro.sample("y", dist.Normal(x @ slopes, 1.0).to_event(1), obs=y)

    mcmc = run(model, draws=1000)
    assert_mean(by_chain(mcmc, "slopes"), torch.linalg.lstsq(x, y).solution.numpy())
    assert mcmc.diagnostics()["slopes"]["n_eff"].min() > 400


def test_a_funnel_gets_smaller_steps_and_keeps_its_map(runs):
    def funnel():
        pyro.sample("L", bc.BoundedLKJCholesky(3, 4.0, lower=0.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 3.0))
        pyro.sample("effects", dist.Normal(0.0, scale).expand([4]).to_event(1))

    run(funnel, num_chains=2, recentre=False)
    assert runs == ["sampling", "sampling again, with smaller steps"]
    runs.clear()
    run(funnel, num_chains=2, kernel={"target_accept_prob": 0.7}, recentre=False)
    assert runs == ["sampling"]


@pytest.mark.parametrize(
    ("kind", "upper_of"),
    [(NUTS, torch.clone), (HMC, torch.clone), (NUTS, lambda s: 1.0 + (s > 9.9)), (NUTS, torch.Tensor.item)],
    ids=["NUTS", "HMC", "seldom", "as a number"],
)
def test_a_support_that_depends_on_a_latent_is_said(kind, upper_of):
    def model():
        pyro.sample("x", dist.Uniform(0.0, upper_of(pyro.sample("s", dist.Uniform(1.0, 10.0)))))

    with warnings.catch_warnings(), pytest.warns(bc.ModelWarning, match="support of the site 'x' depends on a latent"):
        warnings.simplefilter("ignore", bc.SpeedWarning)
        bc.MCMC(kind(model), 3, disable_progbar=True).run()


@pytest.mark.filterwarnings("error::torch_boundcorr.ModelWarning")
def test_a_fixed_support_beside_latent_parameters_is_not_said():
    def model():
        shape = pyro.sample("shape", dist.Gamma(9.0, 3.0))
        pyro.sample("x", dist.Pareto(2.0, shape))
        pyro.sample("u", dist.Uniform(torch.zeros_like(shape), 2.0))

    assert_mean(by_chain(run(model), "u"), 1.0)


def test_saved_sites_keep_their_own_draws_on_pyros_route():
    def model():
        pyro.sample("a", dist.Normal(0.0, 0.1))
        pyro.sample("b", dist.Normal(9.0, 0.1))

    with pytest.warns(bc.SpeedWarning):
        draws = run(model, draws=30, hook_fn=lambda *_: None, save_params=["b", "a"]).get_samples()
    assert draws["a"].abs().max() < 1 and (draws["b"] - 9).abs().max() < 1


@pytest.mark.parametrize("full_mass", [False, True])
def test_the_kernel_holds_the_results_and_can_be_used_again(full_mass):
    def model(scale):
        pyro.sample("x", dist.LogNormal(0.0, scale))

    kernel = NUTS(model, full_mass=full_mass)
    for scale in (3.0, 0.1):
        bc.MCMC(kernel, 1000).run(scale)
        assert kernel.inverse_mass_matrix["x",].item() == pytest.approx(scale**2, rel=0.3)
        assert kernel.step_size != 1 and kernel.transforms["x"](torch.tensor(1.0)) == 0
        assert kernel.potential_fn({"x": torch.zeros(())}).item() == pytest.approx(
            -scipy.stats.norm.logpdf(0, 0, scale)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_params": {"x": torch.zeros(3), "L": torch.zeros(1)}}, r"initial_params\['x'\] must have .* \(2,\)"),
        ({"initial_params": {"x": torch.zeros(2)}}, "initial_params lacks the site 'L'"),
        (
            {"initial_params": {"x": torch.full((2,), torch.nan), "L": torch.zeros(1)}},
            "initial_params, as the site 'x'",
        ),
        ({"save_params": ["z"]}, "save_params names 'z'"),
        ({"save_params": "xL"}, "save_params names 'xL'"),
        ({"initial_params": {"x": [0.0, 0.0]}}, r"initial_params\['x'\] must be a tensor"),
        ({"initial_params": {"x": torch.zeros(())}, "num_chains": 2}, r"initial_params\['x'\] has the shape \(\)"),
        ({"kernel": {"full_mass": [("x", "z")]}}, "full_mass names 'z'"),
        ({"kernel": {"target_accept_prob": 95}}, "target_accept_prob must be .* but is 95"),
        ({"kernel": {"step_size": -1.0}}, "step_size must be .* but is -1.0"),
        ({"draws": 0}, "num_samples must be .* but is 0"),
        ({"num_chains": 0}, "num_chains must be"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(standard, **options)


def test_bfloat16_latents_run():
    law = dist.Normal(torch.ones(2, dtype=torch.bfloat16), 1.0).to_event(1)
    mcmc = run(lambda: pyro.sample("x", law))
    assert mcmc.get_samples()["x"].dtype == torch.bfloat16
    assert_mean(by_chain(mcmc, "x"), 1.0)


def grouped(rows):
    with pyro.plate("groups", len(rows), dim=-2):
        own = pyro.sample("own", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        factors = pyro.deterministic("L", biject_to(POSITIVE)(own), event_dim=2)
        with pyro.plate("rows", rows.shape[1], dim=-1):
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(3), scale_tril=factors), obs=rows)


def test_deterministic_sites_and_plates_are_summed_up():
    rows = torch.randn(2, 10, 3)
    mcmc = run(grouped, rows, num_chains=2)
    predicted = Predictive(grouped, {"own": mcmc.get_samples()["own"][:50]})(rows)["L"]
    factors = biject_to(POSITIVE)(mcmc.get_samples()["own"])
    table = bc.summary(mcmc, "L", POSITIVE)
    np.testing.assert_allclose(table["mean"], bc.free_correlations(factors, POSITIVE).mean(0).ravel(), atol=1e-10)
    assert "r_hat" in table
    expected = bc.free_correlations(predicted, POSITIVE).mean(0).ravel()
    np.testing.assert_allclose(bc.summary(predicted, POSITIVE, chains=False)["mean"], expected)
    for show in (bc.summary, bc.plot.heatmap):
        with pytest.warns(UserWarning, match="read as 50 chains of 2 draws.*chains=False"):
            show(predicted, POSITIVE)
    with pytest.raises(ValueError, match="plate of shape"):
        bc.plot.intervals(predicted, POSITIVE, chains=False)
    assert bc.plot.heatmap(run(grouped, rows[:1]), "L", POSITIVE).texts


def regression(rows):
    mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=0.0, names=["a", "b"]))
    pyro.deterministic("total", mean.sum())
    pyro.factor("nudge", -mean.square().sum())
    with pyro.plate("rows", len(rows)), pyro.poutine.mask(mask=torch.arange(len(rows)) > 0):
        pyro.sample("y", dist.MultivariateNormal(mean, scale_tril=factor), obs=rows)


def test_to_arviz_has_all_that_loo_needs(monkeypatch):
    rows = torch.randn(20, 2)
    mcmc = pickle.loads(pickle.dumps(run(regression, rows, num_chains=2)))
    data, draws = mcmc.to_arviz(), mcmc.get_samples(group_by_chain=True)
    mean, factor = draws["mean"][1, 7], draws["L"][1, 7]
    expected = scipy.stats.multivariate_normal(mean, factor @ factor.T).logpdf(rows[1:])
    np.testing.assert_allclose(data.log_likelihood["y"][1, 7], expected)
    np.testing.assert_allclose(data.posterior["total"], draws["mean"].sum(-1))
    np.testing.assert_allclose(data.posterior["L_correlation"].sel(L_pair="a~b"), draws["L"][..., 1, 0])
    np.testing.assert_array_equal(data.observed_data["y"], rows)
    assert {"diverging", "energy", "lp", "n_steps", "step_size"} <= set(data.sample_stats)
    loo = arviz.loo(data)
    assert 0 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 6  # ArviZ 1 has renamed it

    # ArviZ 1 takes all the groups in one dict.
    monkeypatch.setitem(
        sys.modules, "arviz", types.SimpleNamespace(__version__="1.0", from_dict=lambda data, **_: data)
    )
    assert set(mcmc.to_arviz()) == {"posterior", "log_likelihood", "observed_data", "sample_stats"}


def mixture():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mean + pyro.sample("coin", dist.Bernoulli(0.5)), 1.0), obs=torch.ones(()))


def test_to_arviz_says_what_an_enumerated_site_hides():
    mcmc = pickle.loads(pickle.dumps(run(mixture)))
    with pytest.warns(bc.ModelWarning, match="'coin' has no draws"):
        assert "log_likelihood" not in mcmc.to_arviz()


@pytest.mark.parametrize("engine", ["nutpie", "Pyro"])
def test_a_divergent_trajectory_ends_beyond_the_cliff(engine, monkeypatch):
    from torch_boundcorr.engine import sampler

    def normal_with_cliff(point):
        return -(point @ point) / 2 - 1e5 * (point[0] > 1), -point

    if engine == "Pyro":
        monkeypatch.setattr("torch_boundcorr.engine.sampler.by_nutpie.core", lambda: None)
    settings = sampler.Settings(draws=60, warmup=5, seed=0, kept=np.arange(2), step_size=0.3, adapts_step_size=False)
    chains = sampler.run_nuts(normal_with_cliff, [np.array([-0.5, 2.0])], settings)
    ends = chains.divergence_ends[0, : chains.diverging.sum()]
    assert len(ends) and (ends[:, 0] > 1).all() and (chains.points[..., 0] <= 1).all()
