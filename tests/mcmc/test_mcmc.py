"""`bc.MCMC` in the place of Pyro's: its posteriors, its interface, its fallbacks and its warnings."""

import inspect
import pickle

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.special
import torch
from answers import GRID, assert_mean
from pyro.infer import HMC, NUTS, Predictive
from pyro.infer.autoguide import init_to_sample, init_to_value
from structures import effort

import torch_boundcorr as bc
from torch_boundcorr import distributions
from torch_boundcorr.engine.compiler import program
from torch_boundcorr.engine.sampler import by_nutpie
from torch_boundcorr.mcmc import compiled_density
from torch_boundcorr.support import internals

pytestmark = pytest.mark.usefixtures("fresh_pyro")
strict = pytest.mark.filterwarnings("error::UserWarning")
#: For runs that are too short to be trusted. They must still take the route that is expected.
short = pytest.mark.filterwarnings("ignore::UserWarning", "error:this run is slower")


def pair(rows):
    factor = pyro.sample("L", bc.BoundedLKJCholesky(2, lower=-0.2, names=["a", "b"]))
    with pyro.plate("rows", len(rows)):
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=factor), obs=rows)


def rows_of(correlation):
    return torch.randn(20, 2) @ torch.linalg.cholesky(torch.tensor([[1, correlation], [correlation, 1.0]])).T


def assert_right(mcmc, rows):
    grid = GRID[GRID > -0.2]
    (first, both), (_, second) = (rows.T @ rows).double().numpy()
    weights = scipy.special.softmax(-10 * np.log1p(-(grid**2)) - (first - 2 * grid * both + second) / (2 - 2 * grid**2))
    assert_mean(mcmc.get_samples(group_by_chain=True)["L"][..., 1, :1], weights @ grid)


def run(model, *arguments, draws=20, kernel=None, **options):
    mcmc = bc.MCMC(NUTS(model, **kernel or {}), draws, **options)
    mcmc.run(*arguments)
    return mcmc


def slower(cause):
    return pytest.warns(UserWarning, match=f"this run is slower.*{cause}")


@strict
def test_a_compiled_model_in_float32_and_its_second_run():
    torch.set_default_dtype(torch.float32)
    rows = rows_of(0.7)
    before = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    mcmc = run(pair, rows, draws=1000, num_chains=4, kernel={"target_accept_prob": 0.95})
    assert_right(mcmc, rows)
    assert before == (torch.get_num_threads(), torch.distributions.Distribution._validate_args)
    assert isinstance(mcmc, pyro.infer.MCMC) and mcmc.get_samples()["L"].dtype == torch.float32
    assert list(mcmc.diagnostics()) == ["L", "divergences", "acceptance rate"]
    assert bc.summary(mcmc, "L").index[0] == ("b", "a") and bc.plot.heatmap(mcmc).texts
    if hasattr(arviz, "from_pyro"):  # ArviZ 1 has dropped it
        assert arviz.from_pyro(mcmc, log_likelihood=False).posterior["L"].shape == (4, 1000, 2, 2)
    assert Predictive(pair, mcmc.get_samples(5))(rows)["y"].shape == (5, 20, 2)

    rows[:, 1] *= -1  # the same tensor has new values
    draws = []
    for _ in range(2):
        pyro.set_rng_seed(1)
        mcmc.run(rows)
        draws.append(mcmc.get_samples()["L"])
    assert_right(mcmc, rows)
    assert torch.equal(*draws)
    assert torch.equal(pickle.loads(pickle.dumps(mcmc)).get_samples()["L"], draws[0])


@short
def test_without_nutpie_pyros_nuts_runs_the_graph(monkeypatch):
    rows = rows_of(0.5)
    monkeypatch.setattr(by_nutpie, "core", lambda: None)
    with slower("Without nutpie"):
        assert_right(run(pair, rows, draws=effort(300, 2000), warmup_steps=100), rows)


def test_it_takes_pyros_arguments():
    ours, theirs = (inspect.signature(kind.__init__).parameters.values() for kind in (bc.MCMC, pyro.infer.MCMC))
    assert [(own.name, own.default) for own in ours] == [
        *((own.name, own.default) for own in theirs),
        ("recentre", True),
    ]


@short
@pytest.mark.long
def test_a_graph_past_the_limit_runs_uncompiled(monkeypatch):
    monkeypatch.setattr(program, "MAX_OPERATIONS", 10)
    rows = rows_of(0.5)
    with slower("uncompiled, as it has .* operations, and the limit is 10") as caught:
        mcmc = run(pair, rows, draws=300, warmup_steps=100)
        mcmc.run(rows)
    assert sum("slower" in str(warning.message) for warning in caught) == 1
    assert_right(mcmc, rows)


def scalar(log_density):
    def model():
        pyro.factor("own", log_density(pyro.sample("x", dist.Normal(0.0, 1.0))))

    return model


class Opaque(torch.autograd.Function):
    """It reads its input through a pointer, which no tracer sees."""

    @staticmethod
    def forward(ctx, x):
        with torch._C.DisableTorchFunction(), internals._without_dispatch_modes():
            return torch.tensor(2 * x.item())

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


# Each adds 2x to a standard normal's log density, which moves its mean to 2.
UNTRACEABLE = {
    "a branch": (lambda x: 2 * x if x > 2 else x + x, r"branches on a latent at .*test_mcmc.py:\d+"),
    "a number": (lambda x: 2 * x.item() + 2 * (x - x.detach()), "reads one as a Python number"),
    "NumPy": (lambda x: torch.tensor(2 * x.detach().numpy()) + 2 * (x - x.detach()), "out of torch"),
    "a list": (lambda x: torch.tensor([x.detach()]).sum() * 2 + 2 * (x - x.detach()), "out of torch"),
    "a mask": (lambda x: 2 * x[None][x[None] < 100].sum(), "mask that depends"),
    "unseen": (Opaque.apply, "differs from Pyro's own"),
}


@pytest.mark.parametrize(("log_density", "cause"), UNTRACEABLE.values(), ids=UNTRACEABLE)
@short
@pytest.mark.quick_cases("a number", "unseen", "a branch")
def test_what_cannot_be_traced_runs_in_python(log_density, cause):
    with slower(f"runs in Python.*{cause}"):
        mcmc = run(scalar(log_density), draws=75, warmup_steps=30, num_chains=4)
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"][..., None], 2.0)


@short
def test_four_chains_take_turns_in_python(capfd):
    with slower("branches on a latent"):
        mcmc = run(scalar(lambda x: 2 * x if x > 1 else x + 1), draws=200, num_chains=4)
    grid = np.linspace(-6, 9, 3000)
    weights = np.exp(np.where(grid > 1, 2 * grid, grid + 1) - grid**2 / 2)
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"][..., None], np.average(grid, weights=weights))
    assert "panic" not in capfd.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.long
def test_four_chains_on_a_stable_likelihood(capfd):
    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Stable(1.5, 0.0, 1.0, centre).expand([2]).to_event(1), obs=torch.tensor([-1.0, 1.0]))

    assert_mean(run(model, draws=100, num_chains=4).get_samples(group_by_chain=True)["centre"][..., None], 0.0)
    assert "panic" not in capfd.readouterr().err


@short
def test_four_chains_call_back_into_torch():
    mcmc = run(scalar(lambda x: 2 * torch.stack([x, x - 1]).median() + 2), draws=200, num_chains=4)
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"][..., None], 2.0)


@short
def test_it_may_take_the_place_of_pyros_class(monkeypatch):
    monkeypatch.setattr(pyro.infer, "MCMC", bc.MCMC)
    with slower("hook_fn"):
        assert len(run(scalar(lambda x: x), draws=3, hook_fn=lambda *_: None, disable_progbar=True).get_samples()) == 1


@short
def test_one_draw_leaves_a_sensible_mass_matrix():
    mcmc = run(lambda: pyro.sample("x", dist.Normal(0.0, 10.0)), draws=1, warmup_steps=200)
    assert mcmc.get_samples()["x"].shape == (1,) and 30 < mcmc.kernel.inverse_mass_matrix["x",] < 300


@short
def test_a_density_that_is_wrong_only_where_the_chains_go_is_caught_afterwards(monkeypatch):
    def flawed(density, _):
        return lambda point: density(point - (point - 20).clip(min=0) / 10), None

    monkeypatch.setattr(compiled_density, "compile_density", flawed)
    with slower("compiled density differs"):
        mcmc = run(scalar(lambda x: 30 * x), draws=300)
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"][..., None], 30.0)


@short
def test_without_numba_or_a_private_name(monkeypatch):
    rows = rows_of(0.5)
    monkeypatch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
    with slower("Without Numba"):
        assert_right(run(pair, rows, draws=200, warmup_steps=50), rows)
    monkeypatch.setattr(internals, "_missing", ["a name"])
    with slower("lacks a name"):
        assert run(pair, rows, draws=5).get_samples()["L"].shape == (5, 2, 2)


@short
def test_what_nutpie_cannot_honour_runs_on_pyro():
    model, calls = scalar(lambda x: x), []
    with slower("Pyro's own MCMC, as nutpie does not support hook_fn"):
        run(model, draws=5, hook_fn=lambda *arguments: calls.append(arguments), disable_progbar=True)
    with slower("the kernel is HMC"):
        mcmc = bc.MCMC(HMC(model, num_steps=2), 5, disable_progbar=True)
        mcmc.run()
    assert len(calls) == 10 and mcmc.get_samples()["x"].shape == (5,)
    with slower("not on the CPU"):
        assert (
            len(run(lambda _: model(), torch.empty(1, device="meta"), draws=5, disable_progbar=True).get_samples()) == 1
        )


@short
def test_the_kernels_settings_and_the_starts_are_honoured():
    def model():
        pyro.sample("x", dist.Normal(0.0, 100.0))
        pyro.sample("L", bc.BoundedLKJCholesky(3, lower=0.0))

    tiny = {"step_size": 1e-7, "adapt_step_size": False, "max_tree_depth": 2}
    starts = {"x": torch.tensor([-50.0, 70.0]), "L": torch.zeros(2, 3)}
    mcmc = run(model, draws=4, num_chains=2, initial_params=starts, save_params=["x"], kernel=tiny)
    assert list(mcmc.get_samples()) == ["x"]
    torch.testing.assert_close(mcmc.get_samples(group_by_chain=True)["x"][:, -1], starts["x"], atol=0.1, rtol=0)

    factor = torch.linalg.cholesky(0.3 + 0.7 * torch.eye(3))
    mcmc = run(model, draws=4, kernel=tiny | {"init_strategy": init_to_value(values={"L": factor})})
    torch.testing.assert_close(mcmc.get_samples()["L"][-1], factor, atol=1e-3, rtol=0)

    kernel = NUTS(potential_fn=lambda point: (point["z"] - 3).square().sum() / 2, full_mass=True)
    mcmc = bc.MCMC(kernel, 300, 100, initial_params={"z": torch.zeros(2)})
    mcmc.run()
    assert_mean(mcmc.get_samples(group_by_chain=True)["z"], 3.0)


@short
def test_a_correlated_posterior_is_whitened_and_keeps_its_law():
    covariance = 0.99 + 0.01 * torch.eye(4)

    def model():
        pyro.sample("first", dist.Normal(5.0, 1.0))
        pyro.sample("x", dist.MultivariateNormal(torch.arange(4.0), covariance))

    mcmc = run(model, draws=500, warmup_steps=250, num_chains=2, save_params=["x"])
    deviations = mcmc.get_samples(group_by_chain=True)["x"] - torch.arange(4.0)
    assert_mean(deviations, 0.0), assert_mean(deviations**2, 1.0), assert_mean(deviations.diff() ** 2, 0.02)
    assert mcmc.diagnostics()["x"]["n_eff"].min() > 500  # without whitening it is under 200


@short
@pytest.mark.parametrize("kernel", [{}, {"init_strategy": init_to_sample}], ids=["default", "sample"])
def test_it_starts_without_a_draw_from_our_priors(kernel, monkeypatch):
    monkeypatch.setattr(distributions, "sample_factors", None)
    prior = bc.BoundedLKJCholesky(30, 5.0, lower=0.0, groups=bc.patterns.toeplitz(30), method="guarded")
    mcmc = run(lambda: pyro.sample("L", prior), draws=4, kernel=kernel | {"max_tree_depth": 2})
    assert prior.support.check(mcmc.get_samples()["L"]).all()


@strict
def test_a_prior_that_reaches_the_guarded_maps_wall_is_sampled_under_the_entropic_map():
    """Three correlations that are all negative: the reference is plain rejection."""
    free = -np.random.default_rng(0).random((200_000, 3))
    kept = free[1 + 2 * free.prod(1) - (free**2).sum(1) > 0]
    prior = bc.BoundedLKJCholesky(3, upper=0.0)
    mcmc = run(lambda: pyro.sample("L", prior), draws=1000, warmup_steps=300)
    assert_mean(bc.free_correlations(mcmc.get_samples(group_by_chain=True)["L"], prior), kept.mean(0), 0.001)


@short
def test_latent_bounds_and_concentrations_are_still_caught():
    def bounded():
        pyro.sample("L", bc.BoundedLKJCholesky(2, lower=pyro.sample("b", dist.Uniform(0.0, 0.5)).item()))

    def concentrated(**options):
        pyro.sample("L", bc.BoundedLKJCholesky(3, pyro.sample("eta", dist.Gamma(2.0, 20.0)), lower=0.0, **options))

    with pytest.raises(ValueError, match="holds the value of the site 'b'"):
        run(bounded)
    with pytest.raises(ValueError, match="cannot be learned or be a latent"):
        run(concentrated)


@pytest.mark.long
def test_a_concentration_that_is_cut_off_is_still_said():
    def model():
        pyro.sample("L", bc.BoundedLKJCholesky(3, pyro.sample("eta", dist.Gamma(2.0, 8.0)), lower=0.0, normalized=True))

    with pytest.warns(UserWarning) as caught:
        run(model, draws=300)
    assert any("fell outside the range" in str(warning.message) for warning in caught)


@short
@pytest.mark.parametrize("num_chains", [1, 4])
def test_a_models_own_error_comes_as_itself(num_chains, capfd):
    class Mistake(Exception):
        pass

    def log_density(x):
        if x > 5:
            raise Mistake
        return 10 * x

    with pytest.raises(Mistake), slower("branches"):
        run(scalar(log_density), num_chains=num_chains)
    assert "panic" not in capfd.readouterr().err


def test_its_warnings_name_the_site():
    def funnel():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 3.0))
        pyro.sample("effects", dist.Normal(0.0, scale).expand([4]).to_event(1))

    with pytest.warns(UserWarning) as caught:
        run(funnel, draws=500, num_chains=2, kernel={"target_accept_prob": 0.6, "max_tree_depth": 4}, recentre=False)
    text = "\n".join(str(warning.message) for warning in caught)
    for words in ("transitions diverged", "the chains disagree", "too few effective draws"):
        (line,) = (line for line in text.splitlines() if words in line)
        assert "the site 'scale'" in line or "the site 'effects'" in line
