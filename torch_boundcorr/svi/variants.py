"""Keep what is known of the steps that share one signature, and tell whether it still holds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pyro
import torch
from torch import Tensor

from .arguments import Call
from .namespaces import Change
from .private import has_hooks, stored_parameters
from .recording import Recording, in_memory_order
from .snapshots import Snapshot
from .surroundings import Surroundings

if TYPE_CHECKING:
    from .compiled import CompiledStep

__all__ = ["Variant", "why_not_compilable"]


@dataclass
class Variant:
    """The SVI steps whose arguments are alike. Pyro makes the first, the second is recorded, and the rest compiled."""

    parameters: list[Tensor]
    #: These also keep alive the model and the arguments, of which the signature has only the ids.
    surroundings: Surroundings
    recording: Recording | None = None
    compiled: "CompiledStep | None" = None
    #: How many steps have been made since the compile, and that count at the last check against Pyro.
    age: int = 0
    last_check: int = 0
    #: Whether the next step must be checked, however recent the last check was.
    needs_check: bool = False
    #: The changes since the recording in entries that no code names. A new recording shows whether they matter.
    doubts: list[Change] = field(default_factory=list)
    _stale_because: str | None = None
    _snapshots: dict[str, Snapshot] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._names = [pyro.get_param_store().param_name(parameter) or "" for parameter in self.parameters]
        self._stamps = self._stamps_now()

    def _stamps_now(self) -> list[Any]:
        stored = stored_parameters()
        return [
            (stored.get(name) is own, own.data_ptr(), own.shape, own.requires_grad, has_hooks(own))
            for name, own in zip(self._names, self.parameters, strict=True)
        ]

    def keep(self, recording: Recording) -> None:
        """Keep a recording, with a snapshot of each tensor or array whose values it may have built in."""
        self.recording = recording
        arrays = self.surroundings.reach.arrays
        labelled = {f"a tensor of shape {tuple(own.shape)} ({k})": own for k, own in enumerate(recording.constants)}
        labels = {id(source): label for label, source in (labelled | arrays).items()}
        sources = {id(source): source for source in (*recording.constants, *arrays.values())}
        for parameter in self.parameters:
            sources.pop(id(parameter), None)
        self._snapshots = {labels[key]: Snapshot(own) for key, own in sources.items() if _is_dense(own)}
        self.surroundings.ignore(self.doubts)
        self.doubts = []

    def change(self, is_thorough: bool = False) -> str | None:
        """Return the name of something that the steps read and that has changed since they began, or None.

        An iterator always counts as changed, because the model would take a new item from it at each step.
        """
        for change in self.surroundings.changes():
            if self.surroundings.is_named(change):
                self._stale_because = change.label
            elif self.recording is not None:
                self.doubts.append(change)
        for label in self.surroundings.reach.iterators:
            return f"the iterator {label}"
        if self._stamps_now() != self._stamps:
            return "the set of parameters"
        for label, snapshot in self._snapshots.items():
            if snapshot.has_changed(is_thorough):
                return label
        return self._stale_because

    def note_pyros_step(self) -> None:
        """Sort out the values that a step in Python has itself changed, such as a guide's record of its last run."""
        if changes := self.surroundings.changes():
            self.surroundings.ignore(filter(self.surroundings.is_bookkeeping, changes))
            for change in changes:
                if not self.surroundings.is_bookkeeping(change):
                    self._stale_because = change.label

    def steps_to_check(self, interval: int) -> int:
        """Count the steps before the next check. Checks come at steps 1, 2, 4 and so on, and then at an interval."""
        return 0 if self.needs_check else self.last_check + min(self.last_check - 1, interval) - self.age


def _is_dense(source: Any) -> bool:
    return not isinstance(source, Tensor) or source.layout == torch.strided


def why_not_compilable(parameters: list[Tensor], call: Call) -> str | None:
    """Return in a clause what rules out a compiled step, as far as that can be told without recording it."""
    if not all(parameter.is_cpu for parameter in parameters):
        return "the parameters are not on the CPU. Unless they are very large, move them there"
    if not all(parameter.dtype in (torch.float32, torch.float64) for parameter in parameters):
        return "a parameter is neither float32 nor float64"
    if not all(in_memory_order(parameter, parameter).is_contiguous() for parameter in parameters):
        return "a parameter does not lie in one piece in memory"
    if any(map(has_hooks, parameters)):
        return "a parameter has a hook on its gradient"
    if any(tensor.requires_grad for tensor in call.inputs.values()):
        return "an argument requires a gradient. Compute it inside the model, or detach it"
    return None
