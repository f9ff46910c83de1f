"""A step of `bc.SVI` gives Pyro's loss, parameters and optimiser state on the same noise, whatever changes."""

import collections
import copy
import dataclasses
import inspect
import os
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from guides import assert_as_pyro, auto_normal, normal, rows_of, run
from pyro import optim, poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO, TraceMeanField_ELBO, autoguide, config_enumerate
from torch.distributions import constraints, transform_to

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


BETA = 1.0


def annealed(read_beta):
    def model(*arguments):
        with poutine.scale(scale=read_beta(*arguments)):
            pyro.sample("x", dist.Normal(1.0, 1.0))

    return lambda: auto_normal(model)


def test_an_annealing_factor_is_never_frozen(monkeypatch):
    assert_as_pyro(annealed(lambda beta: beta), lambda step: [1 / (1 + step)], warning="an argument keeps changing")
    assert_as_pyro(annealed(lambda beta: beta), lambda step: [torch.tensor(1 / (1 + step))])

    def set_global(step, _):
        monkeypatch.setitem(globals(), "BETA", 1 / (1 + max(step - 7, 0)))

    assert_as_pyro(
        annealed(lambda: BETA), lambda _: [], between=set_global, num_steps=14, warning="BETA keeps changing"
    )

    state = {"beta": torch.ones(())}
    edit = lambda step, _: state["beta"].fill_(1 / (1 + step))  # noqa: E731
    assert_as_pyro(annealed(lambda: state["beta"]), lambda _: [], between=edit, warning="state['beta'] keeps changing")


def test_it_compiles_again_once_the_annealing_has_ended():
    svi = assert_as_pyro(
        annealed(lambda beta: beta), lambda step: [min(1, 0.1 + step / 10)], num_steps=40, warning="keeps changing"
    )
    assert any(variant.age > 10 for variant in svi._stepper._variants.values())


@dataclasses.dataclass(slots=True)
class Slotted:
    beta: float = 1.0


def hooked(layer):
    layer.register_forward_hook(lambda _, __, output: output / 2)


#: Each makes a holder, reads the factor from it, and changes it.
HOLDERS = {
    "a long list": (lambda: [1.0] * 200, lambda own: own[150], lambda own: own.__setitem__(150, 0.5)),
    "a deque": (lambda: collections.deque([1.0], 1), lambda own: own[0], lambda own: own.append(0.5)),
    "a set": (set, lambda own: 1 + ("on" in own), lambda own: own.add("on")),
    "slots": (Slotted, lambda own: own.beta, lambda own: setattr(own, "beta", 0.5)),
    "getattr": (Slotted, lambda own: getattr(own, "beta", 0), lambda own: setattr(own, "beta", 0.5)),
    "a hook": (torch.nn.Identity, lambda own: own(torch.ones(())), hooked),
    "a condition": (
        lambda: poutine.condition(lambda: pyro.sample("beta", dist.Exponential(1.0)), {"beta": torch.ones(())}),
        lambda own: own(),
        lambda own: own.args[0].data.update(beta=torch.tensor(0.5)),
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_change_in_what_the_model_holds_takes_effect_at_once(name):
    make_holder, read, change = HOLDERS[name]
    holder = None

    def make():
        nonlocal holder
        holder = make_holder()
        return annealed(lambda: read(holder))()

    assert_as_pyro(make, lambda _: [], between=lambda step, _: step == 8 and change(holder), num_steps=18)


def test_an_iterator_is_never_skipped():
    def make():
        factors = iter([1.0] * 8 + [0.5] * 8)
        return annealed(lambda: next(factors))()

    assert_as_pyro(make, lambda _: [], warning="the iterator factors keeps changing")


def test_a_change_that_cannot_be_watched_is_caught_by_the_checks(monkeypatch):
    make = annealed(lambda: float(os.environ["BETA"]))
    set_at_each_step = lambda step, _: monkeypatch.setenv("BETA", str(1 + step))  # noqa: E731
    assert_as_pyro(make, lambda _: [], between=set_at_each_step, warning="differs from Pyro's own")

    set_once = lambda step, _: monkeypatch.setenv("BETA", str(1 + (step > 12)))  # noqa: E731
    (said,) = run(bc.SVI, make, lambda _: [], between=set_once, num_steps=20)[3]
    assert "may have used old values, but no more than the last 7" in said

    svi = run(bc.SVI, make, lambda _: [], num_steps=12)[4]
    monkeypatch.setenv("BETA", "3")
    with pytest.warns(bc.GuideWarning, match="old values"):
        svi.train(1)


def test_a_late_edit_of_a_large_array_is_said():
    rows = rows_of(40_000)

    def edit(step, _):
        rows.numpy()[-1] += step == 8

    (said,) = run(bc.SVI, auto_normal, lambda _: [rows], between=edit, num_steps=14)[3]
    assert "an array of shape (40000, 3) was edited" in said and "up to 4 steps late" in said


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
    make = with_factor(lambda x: x)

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
    assert copy.copy(run(bc.SVI, make, lambda _: [])[4]).step() > -10
