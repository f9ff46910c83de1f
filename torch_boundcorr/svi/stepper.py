"""Choose how each step is made: by Pyro, by Pyro while it is recorded, or compiled and now and then checked."""

from collections import Counter
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from pyro.infer.util import torch_item, zero_grads

from .. import kernels
from ..engine.tracing.recorded import WITHOUT_NUMBA
from ..engine.tracing.recording import cause_of
from ..support.dtypes import Array
from ..support.messages import warn
from ..support.warning_classes import GuideWarning, SpeedWarning
from . import private
from .arguments import Arguments, Call
from .costs import is_torch_quicker, say_if_entropic_dominates
from .recording import Gradients, Recording, by_pyro, by_recording, gradients_set_aside
from .surroundings import Surroundings
from .variants import Variant, why_not_compilable

__all__ = ["Stepper"]

# Recording and compiling draw on an allowance, which is counted in Pyro's steps. Steps of both kinds pay into it, so a
# step that keeps changing is compiled again only as often as that costs a few percent.
_FIRST_ALLOWANCE, _COST_OF_RECORDING, _COST_OF_COMPILING = 500.0, 25.0, 100.0
_SAVED_BY_COMPILED_STEP, _SHARE_OF_PYROS_STEP = 0.8, 0.04
# Something keeps changing if this many steps meet a change, with no compiled step between them.
_MANY_CHANGES = 3
_MAX_VARIANTS = 32
# A branch on a draw is said once Pyro has had to make this many steps for it, and they are this share of all.
_MANY_BROKEN_GUARDS, _SHARE_OF_BROKEN_GUARDS = 10, 0.02


class Stepper:
    def __init__(self, svi: Any) -> None:
        self._svi = svi
        self._arguments = Arguments()
        self._variants: dict[Any, Variant] = {}
        self._allowance = _FIRST_ALLOWANCE
        self._num_changes = 0
        self._broken_guards: Counter[str] = Counter()
        self._has_warned = self._has_timed_maps = False
        #: Once this is set, every step is Pyro's own.
        self._has_given_up = False
        #: The parameters of the latest step.
        self.parameters: list[torch.Tensor] = []

    def step(self, args: Any, kwargs: Any, is_in_train: bool = False) -> Any:
        if not self._may_compile():
            return self._update(by_pyro(self._svi, args, kwargs))
        call = self._arguments.read(args, kwargs)
        key = self._key_of(call)
        variant = self._variants.get(key)
        change = "an argument" if variant is None else variant.change()
        if variant is None or change is not None:
            return self._first_step(call, key, change or "")
        if variant.recording is None or variant.doubts:
            return self._recorded_step(variant, call, key)
        compiled = variant.compiled or self._compile(variant, variant.recording)
        if compiled is None:
            return self._update(by_pyro(self._svi, args, kwargs))
        if variant.steps_to_check(compiled.train_interval if is_in_train else compiled.step_interval) <= 0:
            return self._checked_step(variant, call)
        state = torch.get_rng_state()
        loss = compiled.run_one(call, self._svi.optim)
        self._count(variant, 1)
        if loss is None:
            torch.set_rng_state(state)
            return self._unfinished_step(variant, call, nullcontext())
        return loss

    def _key_of(self, call: Call) -> Any:
        """Return what two steps must share for one graph to serve both."""
        svi = self._svi
        return call.signature, private.modes(), id(svi.model), id(svi.guide), id(svi.loss_and_grads)

    def forget_what_has_changed(self, args: Any, kwargs: Any) -> None:
        """Drop each compiled step whose constant tensors were edited anywhere, and have the next step checked."""
        if self._may_compile():
            self._arguments.read(args, kwargs, is_thorough=True)
            self._variants = {key: own for key, own in self._variants.items() if not own.change(is_thorough=True)}
            for variant in self._variants.values():
                variant.needs_check = True

    def steps_in_bulk(self, args: Any, kwargs: Any, limit: int) -> tuple[Array, dict[Any, Any]] | None:
        """Make up to ``limit`` steps in compiled code, or return None if the next must be made by `step`.

        Return their losses, and for each trained parameter the sum of its values after them.
        """
        if not self._may_compile():
            return None
        call = self._arguments.read(args, kwargs)
        variant = self._variants.get(self._key_of(call))
        if variant is None or variant.compiled is None or variant.change() or variant.doubts:
            return None
        compiled = variant.compiled
        count = min(limit, compiled.chunk, variant.steps_to_check(compiled.train_interval))
        if count <= 0 or not compiled.noise.is_all_inputs or not compiled.adam.read(self._svi.optim):
            return None
        losses = compiled.run_many(call, count)
        self._count(variant, len(losses))
        sums = dict(zip(compiled.recording.trained, compiled.split(compiled.sums), strict=True))
        if len(losses) == count:
            return losses, sums
        from ..engine.tracing.noise import Replay

        last = self._unfinished_step(variant, call, Replay(compiled.noise.draws, compiled.noise.targets))
        return np.append(losses, last), {own: total + own.detach() for own, total in sums.items()}

    def _may_compile(self) -> bool:
        if self._has_given_up:
            return False
        if not self._variants and not kernels.can_serve():
            self._give_up(WITHOUT_NUMBA)
        elif not self._variants and not private.are_available():
            self._give_up("this release of torch or Pyro lacks a name that compiling needs. Upgrade torch_boundcorr")
        elif private.num_handlers():
            self._say("a Pyro handler is active around the step. Apply it to the model and the guide instead")
            return False
        return not self._has_given_up

    def _first_step(self, call: Call, key: Any, change: str) -> Any:
        """Make Pyro's own step, which finds the parameters and lets the guide set itself up."""
        self._drop(key, change)
        found = by_pyro(self._svi, call.args, call.kwargs)
        loss = self._update(found)
        # While something keeps changing, it is looked at afresh only now and then.
        if self._num_changes <= _MANY_CHANGES or self._num_changes % 16 == 0:
            roots = {name: getattr(self._svi, name) for name in ("model", "guide", "loss_and_grads")}
            roots |= {f"the argument {list(path)}": value for path, value in call.objects.items()}
            roots["the parameter store"] = private.stored_parameters()
            self._variants[key] = Variant(found.parameters, Surroundings(roots))
        if len(self._variants) > _MAX_VARIANTS:
            del self._variants[min(self._variants, key=lambda own: self._variants[own].age)]
        return loss

    def _drop(self, key: Any, change: str) -> None:
        """Forget a compiled step because a value that it had built in has changed. Warn if that happens often."""
        self._variants.pop(key, None)
        self._num_changes += 1
        if self._num_changes > _MANY_CHANGES:
            self._say(f"{change} keeps changing. Pass what changes as a tensor argument, of a fixed shape")

    def _compile(self, variant: Variant, recording: Recording) -> Any:
        """Compile a variant's recording, and return the result. If that fails, give up and return None."""
        from .compiled import CompiledStep

        self._allowance -= _COST_OF_COMPILING
        try:
            variant.compiled = CompiledStep(recording)
        except Exception as error:
            self._give_up(cause_of(error))
        return variant.compiled

    def _recorded_step(self, variant: Variant, call: Call, key: Any) -> Any:
        """Make Pyro's own step, and record it if that can be done and afforded."""
        if (obstacle := why_not_compilable(variant.parameters, call)) is not None:
            self._give_up(obstacle)
        elif self._allowance >= _COST_OF_RECORDING + (0 if variant.compiled else _COST_OF_COMPILING):
            self._allowance -= _COST_OF_RECORDING
            return self._record(variant, call, key)
        else:
            self._say("its arguments' shapes or other values change too often to compile it for each")
            del variant.doubts[1:]  # one is enough to have the step recorded later
        return self._update(by_pyro(self._svi, call.args, call.kwargs))

    def _record(self, variant: Variant, call: Call, key: Any) -> Any:
        state = torch.get_rng_state()
        with gradients_set_aside(variant.parameters):
            try:
                found, recording = by_recording(self._svi, call, variant.parameters)
            except Exception as error:  # if the fault is the model's own, Pyro's step raises it again
                zero_grads(variant.parameters)
                torch.set_rng_state(state)
                found, recording = by_pyro(self._svi, call.args, call.kwargs), error  # type: ignore[assignment]
        has_same_parameters = set(found.parameters) == set(variant.parameters)
        if variant.recording is not None and not (has_same_parameters and variant.recording.is_repeated_by(recording)):
            self._drop(key, variant.doubts[-1].label)
        elif not isinstance(recording, Recording):
            self._give_up(cause_of(recording))
        elif not has_same_parameters:
            self._give_up("the parameters that it uses differ from step to step")
        elif is_torch_quicker(recording.graph):
            self._give_up("its networks are so large that torch is quicker")
        else:
            variant.keep(recording)
            variant.note_pyros_step()
        return self._update(found)

    def _checked_step(self, variant: Variant, call: Call) -> Any:
        """Make Pyro's own step, and compare the compiled loss, gradients and update with it, on the same noise."""
        compiled: Any = variant.compiled
        num_unchecked, state = variant.age - variant.last_check, torch.get_rng_state()
        is_comparable = compiled.evaluate(call)
        torch.set_rng_state(state)
        with gradients_set_aside(variant.parameters):
            found = by_pyro(self._svi, call.args, call.kwargs)
            differs = is_comparable and not compiled.agrees(found, state)
        variant.note_pyros_step()
        variant.age += 1
        variant.last_check, variant.needs_check = variant.age, False
        if differs:
            loss = self._update(found)
            self._give_up_on_mismatch(num_unchecked)
            return loss
        if is_comparable and not self._has_timed_maps:
            self._has_timed_maps = True
            with torch.random.fork_rng(devices=[]):
                say_if_entropic_dominates(compiled.recording, compiled.workspace.run)
        if not compiled.update_and_compare(self._svi.optim, partial(self._update, found)) and num_unchecked:
            warn(
                f"some steps may have had another update than the optimiser's, but no more than the last "
                f"{num_unchecked}. From now on the optimiser makes its own",
                GuideWarning,
            )
        return _as_numbers(found.loss)

    def _unfinished_step(self, variant: Variant, call: Call, noise: Any) -> Any:
        """Let Pyro make a step that broke a guard or was not finite. It warns or raises as it would have."""
        compiled: Any = variant.compiled
        guards = compiled.workspace.guards
        if guards.any():
            line = compiled.recording.graph.guard_lines[guards.argmax()]
            self._broken_guards[line] += 1
            if self._broken_guards[line] > max(_MANY_BROKEN_GUARDS, _SHARE_OF_BROKEN_GUARDS * variant.age):
                self._say(f"it often takes another branch at {line}. Branch by torch.where")
        with noise:
            found = by_pyro(self._svi, call.args, call.kwargs)
        variant.note_pyros_step()
        return self._update(found)

    def _count(self, variant: Variant, num_steps: int) -> None:
        variant.age += num_steps
        self._allowance += _SAVED_BY_COMPILED_STEP * num_steps
        self._num_changes = 0
        self.parameters = variant.parameters

    def _update(self, found: Gradients) -> Any:
        """Finish a step as ``pyro.infer.SVI.step`` does."""
        self._svi.optim(found.parameters)
        zero_grads(found.parameters)
        self._allowance += _SHARE_OF_PYROS_STEP
        self.parameters = found.parameters
        return _as_numbers(found.loss)

    def _give_up_on_mismatch(self, num_unchecked: int) -> None:
        reason = (
            "the compiled step differs from Pyro's own, so the model reads something that changes. Pass what changes "
            "as a tensor argument"
        )
        if not num_unchecked:
            self._give_up(reason)
            return
        self._stop_compiling()
        warn(
            f"some steps may have used old values, but no more than the last {num_unchecked}. From now on the steps "
            f"are Pyro's own, as {reason}",
            GuideWarning,
        )

    def _give_up(self, reason: str) -> None:
        self._stop_compiling()
        self._has_warned = False  # this reason outdates any earlier one
        self._say(reason)

    def _stop_compiling(self) -> None:
        self._has_given_up = True
        self._variants.clear()
        self._arguments = Arguments()

    def _say(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(f"this run is slower than it could be. It takes Pyro's own steps, as {reason}", SpeedWarning)


def _as_numbers(loss: Any) -> Any:
    return type(loss)(map(torch_item, loss)) if isinstance(loss, tuple) else torch_item(loss)
