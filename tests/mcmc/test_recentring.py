"""Recentred effects have the posterior of the model as it is written, and the recentring stays out of sight."""

import pickle
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hierarchies import CASES, assert_exact, run
from numpy.testing import assert_allclose
from pyro.infer.autoguide import init_to_uniform

import torch_boundcorr as bc
from torch_boundcorr.engine.compiler import program
from torch_boundcorr.mcmc import coordinates
from torch_boundcorr.mcmc.recentring import Pseudo, RecentringError, kernel
from torch_boundcorr.mcmc.routes import routes
from torch_boundcorr.mcmc.target import Problem, Target

pytestmark = [pytest.mark.usefixtures("fresh_pyro"), pytest.mark.filterwarnings("error::torch_boundcorr.SpeedWarning")]
strict = pytest.mark.filterwarnings("error::UserWarning")


def target_of(model):
    return Target(Problem(model, (), {}, None, init_to_uniform, None, None, None), None)


def two_levels(num_groups, dim, has_own_roots):
    mean = pyro.sample("mean", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(torch.zeros(dim), 1.0).to_event(1))
    top = pyro.sample("top", dist.Normal(mean, scale).to_event(1))
    root = scale[:, None] * (torch.ones(dim, dim).tril() + mean.square()[:, None] * torch.eye(dim))
    root = torch.linspace(1, 2, num_groups)[:, None, None] * root if has_own_roots else root
    with pyro.plate("groups", num_groups):
        b = pyro.sample("b", dist.MultivariateNormal(top, scale_tril=root))
    pyro.factor("rest", -(b - 1).square().sum() - b.sin().sum() * mean.sum())


def random_pseudo(effects):
    count, dim, num_sources = effects.num_groups, effects.dim, effects.num_sources
    half = torch.randn(count, dim, max(dim - 1, 1))  # H may be singular
    return Pseudo(
        curvatures=half @ half.mT,
        pulls=torch.randn(count, dim),
        origin=torch.randn(num_sources),
        rates=0.3 * torch.randn(num_sources),
        dense_sources=torch.tensor([num_sources - 1]),
        dense_couplings=torch.randn(1, count * dim),
        sparse_sources=torch.randint(num_sources, (2,)),
        sparse_places=torch.randint(count * dim, (2,)),
        sparse_couplings=torch.randn(2),
    )


@pytest.mark.parametrize(
    ("num_groups", "dim", "has_own_roots"), [(1, 1, False), (17, 3, False), (19, 2, True), (2, 10, True)]
)
@pytest.mark.quick_cases("19-2-True", "17-3-False")
def test_any_fit_is_a_change_of_coordinates_by_finite_differences(num_groups, dim, has_own_roots):
    target = target_of(partial(two_levels, num_groups, dim, has_own_roots))
    route = next(routes(target, np.zeros(target.size), recentre=True))
    assert [own.name for own in route.target.effects] == ["top", "b"] and not route.obstacles
    for effects in route.target.effects:
        effects.set_pseudo(random_pseudo(effects))

    def written(points):
        points = points.copy()
        return points, route.coordinates.convert_in_place(points)

    point, steps = 0.3 * torch.randn(target.size).numpy(), 1e-6 * np.eye(target.size)
    mapped, log_det = written(point)
    jacobian = (written(point + steps)[0] - written(point - steps)[0]) / 2e-6
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-5)
    assert_allclose(route.coordinates.recentred(mapped), point, atol=1e-9)
    slopes = [(route.density(point + step)[0] - route.density(point - step)[0]) / 2e-6 for step in steps]
    for value, slope in (route.density(point), route.target.pyro_density(point)):
        assert value == pytest.approx(target.pyro_density(mapped)[0] + log_det, rel=1e-10)
        assert_allclose(slope, slopes, atol=1e-6 * abs(slope).max())


@pytest.mark.parametrize("name", CASES)
@strict
@pytest.mark.quick_cases("counts", "precision", "crossed", "nested")
def test_each_kind_of_site_and_likelihood_has_the_exact_posterior(name):
    mcmc = run(CASES[name].model)
    assert "b" in mcmc._recentred
    assert_exact(mcmc, CASES[name])


def test_in_float32_a_seed_repeats_a_run_that_speaks_of_the_users_sites():
    torch.set_default_dtype(torch.float32)
    case, runs = CASES["nested"], []
    for _ in range(2):
        pyro.set_rng_seed(1)
        runs.append(run(case.model))
    mcmc, draws = pickle.loads(pickle.dumps(runs[0])), runs[1].get_samples()
    torch.testing.assert_close(mcmc.get_samples(), draws, rtol=0, atol=0)
    assert_exact(mcmc, case)
    assert draws["b"].dtype == torch.float32
    variances = mcmc.kernel.inverse_mass_matrix["b", "log_scale", "schools"][:6]
    assert_allclose(variances, draws["b"].var(0), rtol=0.3)
    potential = mcmc.kernel.potential_fn({name: values[0] for name, values in draws.items()})
    assert mcmc.to_arviz().sample_stats["lp"][0, 0] == pytest.approx(-potential.item(), rel=1e-4)


@pytest.mark.parametrize("saved", ["log_scale", ["log_scale", "b"]], ids=["no effects", "some"])
@strict
def test_save_params_and_initial_params_and_full_mass_together(saved):
    case = CASES["crossed"]
    starts = {"log_scale": torch.zeros(2), "b": torch.ones(2, 6), "items": torch.zeros(2, 4)}
    mcmc = run(case.model, save_params=saved, initial_params=starts, kernel={"full_mass": True})
    assert "items" not in mcmc.get_samples() and mcmc._recentred
    assert_exact(mcmc, case)


def schools():
    mean, spread = pyro.sample("mean", dist.Normal(0.0, 5.0)), pyro.sample("spread", dist.HalfCauchy(5.0))
    with pyro.plate("schools", 8):
        effects = pyro.sample("effects", dist.Normal(mean, spread))
        errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
        pyro.sample("y", dist.Normal(effects, errors), obs=torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]))


@strict
def test_the_eight_schools_need_it_and_take_one_compile(monkeypatch):
    compiles = []
    monkeypatch.setattr(program, "lower", lambda *given, lower=program.lower: compiles.append(1) or lower(*given))
    assert run(schools).diagnostics()["spread"]["n_eff"] > 500 and len(compiles) == 1
    with pytest.warns(bc.ChainWarning) as caught:
        run(schools, recentre=False)
    assert "non-centred" in str(caught[0].message)


def test_divergences_do_not_bring_the_advice_to_non_centre():
    def with_a_cliff():
        schools()
        pyro.factor("cliff", -1e4 * (pyro.sample("x", dist.Normal(0.0, 1.0)) > 0.5))

    with pytest.warns(bc.ChainWarning) as caught:
        run(with_a_cliff, draws=200)
    (said,) = [str(own.message) for own in caught if "diverged" in str(own.message)]
    assert "already recentred" in said and "non-centred" not in said


def test_what_does_not_fit_is_left_as_it_is():
    def model(num_steps):
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("fixed scale", dist.Normal(scale, 1.0))
        pyro.sample("Student", dist.StudentT(3.0, 0.0, scale))
        pyro.sample("large", dist.MultivariateNormal(torch.zeros(11), scale * torch.eye(11)))
        with pyro.poutine.scale(scale=0.5):
            pyro.sample("tempered", dist.Normal(0.0, scale))
        pyro.sample("b", dist.Normal(0.0, scale).expand([3]).to_event(1))
        for step in range(num_steps):
            pyro.sample(f"step {step}", dist.Normal(0.0, scale))

    for num_steps, names in ((1, ["b", "step 0"]), (100, ["b"])):
        assert [own.name for own in target_of(partial(model, num_steps)).recentred().effects] == names
    with pytest.raises(ValueError, match="recentre must be True or False, but is 'no'"):
        run(model, recentre="no")


def fail_to_fit(*_):
    raise RecentringError("it cannot be")


@pytest.mark.parametrize("fault", ["the fit", "the check"])
def test_after_a_failure_the_model_is_sampled_as_written(fault, monkeypatch):
    if fault == "the fit":
        monkeypatch.setattr(coordinates, "fit_effects", fail_to_fit)
    else:
        load = kernel.Kernel.load
        monkeypatch.setattr(kernel.Kernel, "load", lambda self, own: load(self, own._replace(pulls=own.pulls + 0.1)))
    with pytest.warns(bc.SpeedWarning, match="sampled as they are written"):
        mcmc = run(CASES["unequal"].model, num_chains=4)
    assert not mcmc._recentred
    assert_exact(mcmc, CASES["unequal"])


@pytest.mark.parametrize("obstacle", ["a branch", "Numba", "nutpie"])
@pytest.mark.long
def test_it_recentres_on_each_slower_route(obstacle, monkeypatch):
    case = CASES["unequal"]

    def branching():
        trace = pyro.poutine.trace(case.model).get_trace()
        return 1 if trace.nodes["log_scale"]["value"] > 0.3 else 0

    if obstacle == "Numba":
        monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    if obstacle == "nutpie":
        monkeypatch.setattr("torch_boundcorr.engine.sampler.by_nutpie.core", lambda: None)
    with pytest.warns(bc.SpeedWarning, match="branches" if obstacle == "a branch" else obstacle):
        mcmc = run(branching if obstacle == "a branch" else case.model, draws=250, warmup_steps=100)
    assert mcmc._recentred == ("b",)
    assert_exact(mcmc, case)
