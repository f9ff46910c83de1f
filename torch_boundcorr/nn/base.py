"""What the layers share: a map, and a state dict that names it."""

import json
import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..constraints import BoundedCorrCholesky
from ..structure import read_structure
from ..support.formats import FORMAT, require_known_format
from ..support.messages import warn
from ..support.warning_classes import ModelWarning
from ..transforms import MAPS
from ..transforms.choices import METHODS

__all__ = ["MappedModule", "positive_scale"]

_MAPS = {method: MAPS[uses.network] for method, uses in METHODS.items() if uses.network is not None}
_MIN_SCALE, _MAX_SCALE = 1e-6, 1e15


class MappedModule(torch.nn.Module):
    """Holds a map, and makes a state dict say which map and structure its parameters belong to.

    The map's constants are not buffers, so ``.to(dtype)`` cannot round them.
    """

    def __init__(self, constraint: BoundedCorrCholesky, method: str | None) -> None:
        super().__init__()
        if method is not None and method not in _MAPS:
            raise ValueError(f"method must be one of {tuple(_MAPS)}, but is {method!r}")
        self.transform = _MAPS[method or "radial"](constraint)
        self.constraint, self.method = self.transform.codomain, method or "radial"
        if method is None and self.constraint.method not in ("auto", "radial"):
            # Following the constraint would change what stored weights mean.
            warn(
                f"this constraint has method={self.constraint.method!r}, but a network uses the radial map unless it "
                f"is given a method of its own. Pass it one of {tuple(_MAPS)}",
                ModelWarning,
            )

    def extra_repr(self) -> str:
        return f"{self.constraint}, method={self.method!r}"

    def get_extra_state(self) -> Tensor:
        """Return JSON as a tensor of bytes, which ``weights_only=True`` and tensor-only file formats accept."""
        structure: dict[str, Any] = {"dim": self.constraint.dim, "names": self.constraint.names}
        for name, value in self.constraint._structure.arguments().items():
            structure[name] = list(value.items()) if isinstance(value, dict) else value
        text = json.dumps({"format": FORMAT, "map": self.method, "structure": structure})
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Refuse a state dict of another structure or map. torch calls this before it loads the submodules."""
        saved = _read_label(state)
        require_known_format(saved)
        arguments: dict[str, Any] = saved["structure"]
        for name in ("lower", "upper", "fixed"):
            if isinstance(arguments.get(name), list):
                arguments[name] = {tuple(pair): value for pair, value in arguments[name]}
        structure, names = read_structure(**arguments), self.constraint.names
        is_reordered = names and structure.names and names != structure.names and set(names) == set(structure.names)
        if structure != self.constraint._structure or is_reordered:
            raise ValueError(
                f"this state dict was saved for another structure, {BoundedCorrCholesky(structure, 'auto')}, "
                f"and its weights would mean something else under {self.constraint}"
            )
        if saved["map"] != self.method:
            raise ValueError(
                f"this state dict was saved for another map, method={saved['map']!r}, "
                f"and its weights would mean something else under method={self.method!r}"
            )


def _read_label(state: Tensor) -> dict[str, Any]:
    """An average of checkpoints leaves the bytes as floats, or spoils them if it sums them as bytes."""
    with suppress(ValueError):
        saved = json.loads(bytes(state.double().round().long().tolist()))
        if isinstance(saved, dict):
            return saved
    raise ValueError(
        "this state dict's '_extra_state' cannot be read. It is text that says which structure and map the weights "
        "belong to, and arithmetic spoils it. To average checkpoints, copy that entry from one of them"
    )


def positive_scale(inputs: Tensor) -> Tensor:
    """Map a layer's outputs to scales that are 1 at 0, and whose squares are positive and finite in float32."""
    return (torch.nn.functional.softplus(inputs) / math.log(2) + _MIN_SCALE).clamp(max=_MAX_SCALE)
