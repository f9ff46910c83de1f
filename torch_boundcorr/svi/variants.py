"""What is known of the steps that share one signature, and whether it still holds."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pyro
import torch
from torch import Tensor

from .arguments import Call
from .private import has_hooks, stored_parameters
from .recording import Recording, in_memory_order
from .snapshots import Snapshot
from .surroundings import Surroundings

if TYPE_CHECKING:
    from .compiled import CompiledStep

__all__ = ["Variant", "why_not_compilable"]


@dataclass
class Variant:
    """The steps that share one signature. The first is Pyro's own, the second is recorded, and the third compiled."""

    parameters: list[Tensor]
    #: The signature has only the ids of these arguments, so they must stay alive.
    objects: dict[Any, Any]
    surroundings: Surroundings
    recording: Recording | None = None
    compiled: "CompiledStep | None" = None
    #: How many steps have been made since the compile, and that count at the last check against Pyro and at the next.
    age: int = 0
    last_check: int = 0
    next_check: int = 0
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
        labelled = {f"a tensor of shape {tuple(own.shape)} ({k})": own for k, own in enumerate(recording.constants)}
        labels = {id(source): label for label, source in (labelled | self.surroundings.arrays).items()}
        sources = {id(source): source for source in (*recording.constants, *self.surroundings.arrays.values())}
        for parameter in self.parameters:
            sources.pop(id(parameter), None)
        self._snapshots = {labels[key]: Snapshot(own) for key, own in sources.items() if _is_dense(own)}

    def change(self, is_thorough: bool = False) -> str | None:
        """Return the name of something that has changed since the variant was made, or None."""
        if self._stamps_now() != self._stamps:
            return "the set of parameters"
        for label, snapshot in self._snapshots.items():
            if snapshot.has_changed(is_thorough):
                return label
        return self.surroundings.change()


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
