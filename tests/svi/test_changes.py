"""A step of `bc.SVI` never goes on with an old value of something that the model reads."""

import collections
import dataclasses
import importlib
import os
import types

import pyro
import pyro.distributions as dist
import pytest
import torch
from guides import assert_as_pyro, auto_normal, rows_of, run
from pyro import poutine

import torch_boundcorr as bc
from torch_boundcorr.svi import stepper

pytestmark = pytest.mark.usefixtures("fresh_pyro")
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


@dataclasses.dataclass
class Settings:
    beta: float = 1.0


class WithDefault:
    beta = 1.0


def function_with_attribute():
    def function():
        return 0

    function.beta = 1.0
    return function


def halve(own):
    own.beta = 0.5


def product(**factors):
    return torch.tensor(list(factors.values())).prod()


def read_blocked(name):
    with poutine.block():
        return pyro.param(name[::-1], torch.ones(())).detach()


def replace_blocked(name):
    del pyro.get_param_store()[name[::-1]]
    pyro.param(name[::-1], torch.tensor(0.5))


def hooked(layer):
    layer.register_forward_hook(lambda _, __, output: output / 2)


#: Each makes a holder, reads the factor from it, and changes it.
HOLDERS = {
    "a long list": (lambda: [1.0] * 200, lambda own: own[150], lambda own: own.__setitem__(150, 0.5)),
    "a deque": (lambda: collections.deque([1.0], 1), lambda own: own[0], lambda own: own.append(0.5)),
    "a set": (set, lambda own: 1 + ("on" in own), lambda own: own.add("on")),
    "slots": (Slotted, lambda own: own.beta, lambda own: setattr(own, "beta", 0.5)),
    "getattr": (Slotted, lambda own: getattr(own, "beta", 0), lambda own: setattr(own, "beta", 0.5)),
    "a class default": (WithDefault, lambda own: own.beta, halve),
    "a missing attribute": (types.SimpleNamespace, lambda own: getattr(own, "beta", 1.0), halve),
    "a function's attribute": (function_with_attribute, lambda own: own.beta, halve),
    "vars": (Settings, lambda own: product(**vars(own)), halve),
    "asdict": (
        lambda: Settings(Settings()),
        lambda own: product(**dataclasses.asdict(own).popitem()[1]),
        lambda own: halve(own.beta),
    ),
    "a UserDict": (lambda: collections.UserDict(beta=1.0), lambda own: own["beta"], lambda own: own.update(beta=0.5)),
    "a very long list": (lambda: [1.0] * 50_000, lambda own: own[40_000], lambda own: own.__setitem__(40_000, 0.5)),
    "a long dict": (
        lambda: dict.fromkeys(range(5000), 1.0),
        lambda own: own[4000],
        lambda own: own.update({4000: 0.5}),
    ),
    "deep in a list": (
        lambda: [Settings() for _ in range(1500)],
        lambda own: own[1400].beta,
        lambda own: halve(own[1400]),
    ),
    "a blocked parameter": (lambda: "factor", read_blocked, replace_blocked),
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


def test_an_installed_model_is_watched_like_any_other(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    (folder / "installed_model.py").write_text("BETA = 1.0\ndef read():\n    return BETA\n")
    monkeypatch.syspath_prepend(folder)
    installed = importlib.import_module("installed_model")
    set_at = lambda step, _: setattr(installed, "BETA", 0.5 if step >= 8 else 1.0)  # noqa: E731
    assert_as_pyro(annealed(installed.read), lambda _: [], between=set_at, num_steps=18)


class Trainer:
    def __init__(self):
        self.centre, self.count, self.losses, self.history = 0.0, 0, [], {}

    def model(self):
        pyro.sample("x", dist.Normal(self.centre + getattr(self, "shift", 0.0), 1.0))

    def keep_books(self, step):
        self.count += 1
        self.losses.append(step / 3)
        self.history[step] = self.latest = torch.tensor(step / 3)
        if step == 150:
            self.shift = 5.0


def test_a_counter_and_a_list_of_losses_do_not_cost_the_compiled_steps(monkeypatch):
    make = lambda: auto_normal(Trainer().model)  # noqa: E731
    between = lambda step, svi: svi.model.__self__.keep_books(step)  # noqa: E731
    recordings = []
    monkeypatch.setattr(
        stepper, "by_recording", lambda *given, record=stepper.by_recording: recordings.append(1) or record(*given)
    )
    svi = assert_as_pyro(make, lambda _: [], between=between, num_steps=200)
    (variant,) = svi._stepper._variants.values()
    assert len(recordings) == 4 and variant.age == 47


def test_a_counter_that_the_model_reads_is_never_taken_for_harmless():
    state = types.SimpleNamespace(count=0)
    make = annealed(lambda: 1.0 if state.count < 30 else 0.5)
    count = lambda step, _: setattr(state, "count", step // 6 * 6)  # noqa: E731
    assert_as_pyro(make, lambda _: [], between=count, num_steps=36, warning="change too often")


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
