"""A step of `bc.SVI` gives Pyro's loss, parameters and optimiser state on the same noise, whatever changes."""

import copy
import inspect
import itertools
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from guides import assert_as_pyro, auto_normal, normal, num_compiled, rows_of, run
from pyro import optim, poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO, autoguide, config_enumerate
from torch.distributions import constraints, transform_to
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_boundcorr as bc
from torch_boundcorr.svi import private

pytestmark = pytest.mark.usefixtures("fresh_pyro")


def same_rows():
    rows = rows_of()
    return lambda _: [rows]


def by_hand():
    positive = bc.bounded_corr_cholesky(3, lower=0.0, method="guarded", names=["a", "b", "c"])

    def guide(_):
        spread = pyro.param("spread", torch.full((3,), 0.1), constraint=constraints.positive)
        pyro.param("unused", torch.ones(2))
        pyro.sample("mean", dist.Normal(pyro.param("centre", torch.zeros(4, 3)[1]), spread).to_event(1))
        pyro.sample("scale", dist.Gamma(pyro.param("shape", torch.full((3,), 20.0)), 20.0).to_event(1))
        factor = pyro.param("factor", lambda: transform_to(positive)(torch.zeros(3)), constraint=positive)
        pyro.sample("L", dist.Delta(factor, event_dim=2))

    return normal, guide


class Amortised(torch.nn.Module):
    def __init__(self, dropout=0.0, layer=torch.nn.Identity):
        super().__init__()
        self.body = torch.nn.Sequential(
            torch.nn.Linear(3, 5, bias=False), layer(5), torch.nn.Tanh(), torch.nn.Dropout(dropout)
        )
        self.centre = torch.nn.Linear(5, 3)
        self.head = bc.nn.CovarianceHead(5, bc.bounded_corr_cholesky(3, lower=0.0))
        self.beta, self.num_calls = 1.0, 0

    def model(self, rows):
        with pyro.plate("rows", 100, subsample=torch.arange(len(rows))):
            with poutine.scale(scale=self.beta):
                z = pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))
            pyro.sample("y", dist.Normal(z, 1.0).to_event(1), obs=rows)

    def guide(self, rows):
        features = pyro.module("net", self).body(rows)
        with pyro.plate("rows", 100, subsample=torch.arange(len(rows))):
            pyro.sample("z", dist.MultivariateNormal(self.centre(features), scale_tril=self.head(features)))


def amortised(**options):
    network = Amortised(**options)
    return network.model, network.guide


def local():
    def model(rows):
        with pyro.plate("rows", len(rows)) as chosen:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=rows[chosen, 0])

    return model, autoguide.AutoNormal(model, create_plates=lambda rows: pyro.plate("rows", 30, subsample_size=7))


def mixture():
    @config_enumerate
    def model(rows):
        means = pyro.sample("means", dist.Normal(torch.tensor([-1.0, 1.0]), 1.0).to_event(1))
        with pyro.plate("rows", len(rows)):
            pyro.sample("y", dist.Normal(means[pyro.sample("k", dist.Categorical(torch.ones(2)))], 1.0), obs=rows[:, 0])

    return model, autoguide.AutoNormal(poutine.block(model, hide=["k"]))


def nested(rows):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(rows)):
        pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(mean, 1.0)), 1.0), obs=rows[:, 0])


def with_penalty(model, guide, rows):
    return Trace_ELBO().differentiable_loss(model, guide, rows) + sum(own.square().sum() for own in guide.parameters())


CASES = {
    "normal": {"make": auto_normal},
    "entropic": {"make": lambda: auto_normal(partial(normal, method="auto"))},
    "diagonal": {"make": lambda: (normal, autoguide.AutoDiagonalNormal(normal))},
    "multivariate": {"make": lambda: (normal, autoguide.AutoMultivariateNormal(normal))},
    "low rank": {"make": lambda: (normal, autoguide.AutoLowRankMultivariateNormal(normal, rank=2))},
    "delta": {"make": lambda: (normal, autoguide.AutoDelta(normal))},
    "by hand": {"make": by_hand},
    "amortised": {"make": amortised},
    "dropout": {"make": partial(amortised, dropout=0.3)},
    "subsampled": {"make": lambda: auto_normal(partial(normal, batch=8))},
    "local": {"make": local},
    "mean field": {"make": auto_normal, "loss": TraceMeanField_ELBO},
    "enumerated": {"make": mixture, "loss": partial(TraceEnum_ELBO, max_plate_nesting=1)},
    "particles": {"make": auto_normal, "loss": partial(Trace_ELBO, num_particles=2)},
    "vectorised": {"make": auto_normal, "loss": partial(Trace_ELBO, num_particles=3, vectorize_particles=True)},
    "messenger": {"make": lambda: (normal, autoguide.AutoNormalMessenger(normal))},
    "hierarchical messenger": {"make": lambda: (nested, autoguide.AutoHierarchicalNormalMessenger(nested))},
    "regressive messenger": {"make": lambda: (nested, autoguide.AutoRegressiveMessenger(nested))},
    "a penalty in the loss": {"make": auto_normal, "loss": lambda: with_penalty},
    "a function": {"make": auto_normal, "loss": lambda: Trace_ELBO().differentiable_loss},
}
OPTIMISERS = {
    "amsgrad": lambda: optim.Adam({"lr": 0.1, "betas": (0.5, 0.6), "eps": 0.1, "weight_decay": 0.1, "amsgrad": True}),
    "maximize": lambda: optim.Adam({"lr": 0.01, "maximize": True}, {"clip_norm": 2.0, "clip_value": 1.5}),
    "by parameter": lambda: optim.Adam(lambda name: {"lr": 0.1 if "locs" in name else 0.01}),
    "clipped": lambda: optim.ClippedAdam(
        {"lr": 0.1, "lrd": 0.9, "clip_norm": 3.0, "eps": 0.1, "weight_decay": 0.2, "centered_variance": True}
    ),
    "other": lambda: optim.RMSprop({"lr": 0.01}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.quick_cases("normal", "enumerated", "messenger", "subsampled")
def test_guides_and_losses(name):
    svi = assert_as_pyro(arguments_at=same_rows(), **CASES[name])
    (variant,) = svi._stepper._variants.values()
    assert name == "by hand" or not variant.compiled.workspace.program.torch_calls  # only torch draws from a gamma law


@pytest.mark.parametrize("name", OPTIMISERS)
def test_optimisers(name):
    assert_as_pyro(local, same_rows(), OPTIMISERS[name])


def test_a_scheduler():
    arguments = {"optimizer": torch.optim.Adam, "optim_args": {"lr": 0.1}, "gamma": 0.8}
    assert_as_pyro(
        local, same_rows(), lambda: optim.ExponentialLR(dict(arguments)), between=lambda _, svi: svi.optim.step()
    )


def test_float32():
    torch.set_default_dtype(torch.float32)
    assert_as_pyro(auto_normal, same_rows(), tolerance=1e-4)


def test_it_takes_pyros_arguments():
    assert inspect.signature(bc.SVI.__init__) == inspect.signature(pyro.infer.SVI.__init__)


@pytest.mark.long
def test_batches_as_arguments_with_a_short_last_one():
    batches = rows_of(30).split(12)
    svi = assert_as_pyro(amortised, lambda step: [batches[step % 3]], num_steps=30)
    assert sum(variant.compiled is not None for variant in svi._stepper._variants.values()) == 2


def test_a_user_may_change_the_state_between_steps(tmp_path):
    def between(step, svi):
        store = pyro.get_param_store()
        if step == 7:
            for optimizer in svi.optim.optim_objs.values():
                optimizer.param_groups[0]["lr"] = 0.2
            store.get_param("AutoNormal.locs.z").unconstrained().data.add_(1.0)
        if step == 9:
            pyro.infer.SVI(svi.model, svi.guide, svi.optim, Trace_ELBO()).step(rows_of())
        if step == 12:
            svi.optim.save(tmp_path / "optim")
            svi.optim = optim.ClippedAdam({})
            svi.optim.load(tmp_path / "optim")
        if step == 14:
            store.set_state(copy.deepcopy(store.get_state()))

    assert_as_pyro(local, same_rows(), OPTIMISERS["clipped"], num_steps=24, between=between)


def network_of(svi):
    return svi.model.__self__


@pytest.mark.parametrize("change", ["attribute", "eval", "in place", "through NumPy", "frozen"])
@pytest.mark.long
def test_a_single_change_takes_effect_at_once(change):
    rows = rows_of()

    def between(step, svi):
        if step == 0:
            rows.copy_(rows_of())
        if step != 8:
            return
        if change == "attribute":
            network_of(svi).beta = 0.5
        elif change == "eval":
            network_of(svi).eval()
        elif change == "frozen":
            network_of(svi).centre.weight.data = torch.zeros(3, 5)
        else:
            (rows if change == "in place" else rows.numpy())[3, 1] += 1

    assert_as_pyro(partial(amortised, dropout=0.3), lambda _: [rows], between=between, num_steps=18)


def with_factor(log_factor):
    return lambda: auto_normal(lambda: pyro.factor("own", log_factor(pyro.sample("x", dist.Normal(0.0, 1.0)))))


def wide_network():
    layer = torch.nn.Linear(300, 300)
    return lambda: pyro.factor("own", -pyro.module("layer", layer)(torch.ones(500, 300)).square().mean()), lambda: None


FALLBACKS = {
    "item": (with_factor(lambda x: x * x.item()), "reads one as a Python number"),
    "NumPy's generator": (with_factor(lambda x: x * np.random.rand()), "random numbers from NumPy"),
    "large": (wide_network, "torch is quicker"),
}


@pytest.mark.parametrize("name", FALLBACKS)
def test_fallbacks(name):
    make, warning = FALLBACKS[name]
    assert_as_pyro(make, lambda _: [], warning=warning, num_steps=5)


def test_running_means_hooks_and_handlers_take_pyros_route():
    assert_as_pyro(partial(amortised, layer=torch.nn.BatchNorm1d), same_rows(), warning="outlives the step")

    def add_hook(step, _):
        if step == 7:
            pyro.param("AutoNormal.locs.z").unconstrained().register_hook(lambda grad: 2 * grad)

    assert_as_pyro(local, same_rows(), between=add_hook, warning="a hook")
    with poutine.scale(scale=0.5):
        assert_as_pyro(local, same_rows(), warning="a Pyro handler is active")


def test_without_numba_or_a_private_name(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TORCH_BOUNDCORR_KERNELS", "0")
        assert_as_pyro(local, same_rows(), warning="Numba's kernels are off", num_steps=4)
    monkeypatch.setattr(private, "can_record", lambda: False)
    assert_as_pyro(local, same_rows(), warning="lacks a name", num_steps=4)


def test_a_branch_on_a_draw_is_taken_by_pyro():
    assert_as_pyro(with_factor(lambda x: -x.abs() if x > 0 else -(x**2)), lambda _: [], num_steps=60, warning="branch")


def test_nan_and_bad_data_come_as_from_pyro():
    def model(weight):
        pyro.factor("own", weight * pyro.sample("x", dist.Normal(0.0, 1.0)))

    weights = lambda step: [torch.tensor(1.0 if step < 7 else torch.nan)]  # noqa: E731
    with pyro.validation_enabled(False):
        said = run(bc.SVI, lambda: auto_normal(model), weights, num_steps=8)[3]
    assert any("Encountered NaN" in message for message in said)

    def counts(values):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(1.0, 1.0))), obs=values)

    with pytest.raises(ValueError, match="within the support"):
        run(bc.SVI, lambda: auto_normal(counts), lambda step: [torch.tensor(1.5 if step == 7 else 1.0)])


def test_a_copy_goes_on_with_pyros_loss():
    svi = run(bc.SVI, with_factor(lambda x: x), lambda _: [])[4]
    with torch.random.fork_rng():
        expected = svi.evaluate_loss()
    assert copy.copy(svi).step() == pytest.approx(expected, rel=1e-12)


@pytest.mark.filterwarnings("error:std")
def test_an_empty_latent():
    def model():
        pyro.sample("none", dist.Normal(torch.zeros(0), 1.0).to_event(1))
        pyro.sample("x", dist.Normal(1.0, 1.0))

    svi = assert_as_pyro(lambda: auto_normal(model), lambda _: [])
    with pytest.warns(bc.GuideWarning, match="still moving"):
        svi.optim = optim.Adam({"lr": 0.05})
        pyro.param("AutoNormal.locs.x").unconstrained().data.fill_(30.0)
        assert svi.train(200).isfinite().all()


@pytest.mark.parametrize("name", ["Trace_ELBO", "TraceMeanField_ELBO", "TraceEnum_ELBO", "TraceGraph_ELBO"])
@pytest.mark.quick_cases("Trace_ELBO")
def test_a_jit_loss_compiles_as_its_plain_form(name):
    expected = run(pyro.infer.SVI, local, same_rows(), loss=getattr(pyro.infer, name))[0]
    losses, _, _, said, svi = run(bc.SVI, local, same_rows(), loss=getattr(pyro.infer, f"Jit{name}"))
    assert losses == pytest.approx(expected) and num_compiled(svi) and not [own for own in said if "slower" in own]


def clamp(optimizer, *_):
    optimizer.param_groups[0]["params"][0].data.clamp_(max=0.5)


def far_centre():
    return auto_normal(lambda: pyro.sample("x", dist.Normal(5.0, 1.0)))


def centre():
    return pyro.param("AutoNormal.locs.x").unconstrained()


def test_hooks_on_the_optimisers_step_are_run():
    def add_own(step, svi):
        if step == 6:
            svi.optim.optim_objs[centre()].register_step_post_hook(clamp)

    assert_as_pyro(far_centre, lambda _: [], between=add_own, num_steps=30)
    with register_optimizer_step_post_hook(clamp):
        assert_as_pyro(far_centre, lambda _: [], num_steps=30)
    assert centre() == 0.5


def test_a_hook_on_accumulated_gradients_is_run():
    def turn(parameter):
        parameter.grad.neg_()

    add = lambda step, _: step == 6 and centre().register_post_accumulate_grad_hook(turn)  # noqa: E731
    assert_as_pyro(far_centre, lambda _: [], between=add, warning="a hook")


@pytest.mark.parametrize("name", ["amsgrad", "other"])
def test_a_penalty_joins_the_gradient(name):
    penalise = lambda step, _: step and (50 * centre().square()).backward()  # noqa: E731
    assert_as_pyro(far_centre, lambda _: [], OPTIMISERS[name], between=penalise, num_steps=20)


def test_a_parameter_that_only_some_steps_use_keeps_its_momentum():
    def model(is_used):
        shift = pyro.param("shift", torch.zeros(()))
        pyro.sample("x", dist.Normal(3.0 + shift if is_used else 3.0, 1.0))

    assert_as_pyro(lambda: auto_normal(model), lambda step: [step % 4 == 3], num_steps=40)


def test_clip_args_are_read_as_pyro_reads_them():
    def counting():
        limits = itertools.count(1)
        return optim.Adam({"lr": 0.05}, lambda *_: {"clip_norm": next(limits) / 10})

    assert_as_pyro(far_centre, lambda _: [], counting)
    tighten = lambda step, svi: step == 10 and svi.optim.pt_clip_args.update(clip_value=0.1)  # noqa: E731
    assert_as_pyro(far_centre, lambda _: [], lambda: optim.Adam({}, {"clip_value": 9.0}), between=tighten)


def test_the_checks_compare_the_update(monkeypatch):
    def step_and_clamp(optimizer, step=torch.optim.Adam.step):
        step(optimizer)
        clamp(optimizer)

    far = lambda: (far_centre()[0], autoguide.AutoDelta(far_centre()[0], autoguide.init_to_feasible))  # noqa: E731
    monkeypatch.setattr(torch.optim.Adam, "step", step_and_clamp)
    _, store, _, (said,), _ = run(bc.SVI, far, lambda _: [], lambda: optim.Adam({"lr": 0.03}), num_steps=200)
    assert "another update than the optimiser's" in said and store["AutoDelta.x"] == 0.5


def single_row(rows_by):
    def model(batch):
        table = pyro.param("table", torch.arange(12.0))
        pyro.factor("own", -table[rows_by(batch)].square().sum())

    return lambda: (model, lambda _: None)


TENTHS, IDS = torch.arange(10, dtype=torch.float32) / 10, torch.arange(10) * 1_234_567_891
ON_DATA = {
    "a cast": (lambda x: (x * 10).long(), lambda step: TENTHS.roll(step)),
    "a comparison": (lambda x: ((x + 0.1).sqrt().square() >= 0.8).long(), lambda step: TENTHS.roll(step)),
    "a hash": (lambda ids: ids * 2654435761 % 10, lambda step: IDS + step),
    "a late hash": (lambda ids: ids * 2654435761 % 10, lambda step: (IDS if step > 12 else IDS % 7) + step),
    "late ids": (lambda ids: ids % 10, lambda step: IDS + step + 2**60 * (step > 12)),
    "int32": (lambda ids: ids * 65599 % 10, lambda step: torch.arange(10, dtype=torch.int32) + 10**6 * (step > 12)),
    "subsampled": (lambda x: (TENTHS[torch.randperm(10)[:5]] * 10).long(), lambda step: 0),
}


@pytest.mark.parametrize("name", ON_DATA)
def test_arithmetic_on_a_batch_picks_torchs_rows(name):
    rows_by, batch_at = ON_DATA[name]
    assert_as_pyro(single_row(rows_by), lambda step: [batch_at(step)], num_steps=18)


def test_a_batch_in_float32_is_rounded_as_in_torch():
    def model(times):
        pyro.factor("own", -(pyro.param("x", torch.ones(10)) * ((times + 1e7) - 1e7)).square().sum())

    assert_as_pyro(lambda: (model, lambda _: None), lambda step: [TENTHS * step])
