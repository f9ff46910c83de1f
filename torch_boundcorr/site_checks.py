"""Warn or refuse when a Pyro site's prior changes from one run of the model to the next.

Inference reads a site's support only once, and ``log_prob`` may lack a constant that depends on the concentration.
A change in either would give a wrong posterior without a word. Only Pyro's own traces are read, and no density
depends on them.
"""

import sys
import weakref
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .constraints import StructuredConstraint
from .support.internals import current_trace, is_readable, is_transformed, parameter_of, root_of
from .support.messages import warn
from .support.warning_classes import ModelWarning

__all__ = ["check_jacobian", "check_support", "earlier_latents", "note_origin", "watch_concentration"]


@dataclass
class _Origin:
    """The constraint of the map that made a value, and the trace that was running then."""

    constraint: StructuredConstraint
    trace: Any
    #: The support and the earlier latents of a prior of another structure that has scored the value.
    #: They are held weakly: one may be the value itself, whose entry would then never go.
    stranger: tuple[StructuredConstraint, Mapping[str, Tensor]] | None = None


# An entry lasts until a prior of its own structure has scored the value, or the value is gone.
_origins = WeakIdKeyDictionary()
# Pyro keeps only copies of the traces of a guide and its model, so the latest two are held here.
_held: deque[Any] = deque(maxlen=2)


def note_origin(x: Tensor, value: Tensor, constraint: StructuredConstraint) -> None:
    if "pyro" in sys.modules and not is_transformed():
        trace = current_trace()
        origin = _origins[root_of(value)] = _Origin(constraint, (lambda: None) if trace is None else weakref.ref(trace))
        if trace is not None:  # a subsampled plate hands on a part of a parameter, which knows only x
            _origins[x] = origin
            if not any(trace is other for other in _held):
                _held.append(trace)


def _sites(trace: Any) -> list[dict[str, Any]]:
    nodes = () if trace is None else trace.nodes.values()
    sites = [site for site in nodes if site["type"] == "sample" and isinstance(site["value"], Tensor)]
    return [site for site in sites if site["value"].is_floating_point()]  # a plate's indices are not latent variables


def earlier_latents() -> dict[str, Tensor]:
    """Return the values of the running model's sites so far. HMC's trace marks even the latent ones as observed."""
    return {site["name"]: site["value"] for site in _sites(None if is_transformed() else current_trace())}


def check_support(value: Tensor, support: StructuredConstraint, latents: dict[str, Tensor]) -> None:
    """Check that a value was made for this support.

    Pyro scores sites in order, so a latent meets its own prior first.
    """
    if not isinstance(value, Tensor) or is_transformed():
        return
    root = root_of(value)
    key = root if root in _origins else parameter_of(root)
    origin = _origins.get(key)
    if origin is None or current_trace() is not None:  # a running model may score any value under any prior
        return
    if origin.constraint._structure == support._structure:
        del _origins[key]
        return
    sites = [site for site in _sites(origin.trace()) if root_of(site["value"]) is root]
    if sites and not any(site["is_observed"] for site in sites):  # a guide made this value
        _complain(origin.constraint, support, latents)
    origin.stranger = origin.stranger or (support, weakref.WeakValueDictionary(latents))


def check_jacobian(value: Tensor) -> None:
    """Check that the map which HMC uses for a value belongs to the same set as the prior that scored it."""
    origin = None if is_transformed() else _origins.get(root_of(value))
    if origin is not None and origin.stranger is not None:
        _complain(origin.constraint, *origin.stranger)


def _latent_among(numbers: Any, latents: Mapping[str, Tensor]) -> str | None:
    """Return the name of a site whose value is exactly one of these numbers. Round numbers may match by chance."""
    numbers = np.unique(numbers)
    numbers = numbers.astype(np.float32)[numbers.round(3).astype(np.float32) != numbers.astype(np.float32)]
    for name, value in latents.items() if len(numbers) else ():
        if is_readable(value) and np.isin(numbers, value.float().numpy(force=True)).any():
            return name
    return None


def _complain(made_for: StructuredConstraint, support: StructuredConstraint, latents: Mapping[str, Tensor]) -> None:
    reason = (
        "Pyro reads a site's support only once, so bounds, known values and ties cannot depend on a latent variable "
        "or change between runs of a model: the posterior would be silently wrong. Make a new guide or kernel"
    )
    new, old = (np.stack([side.lower, side.upper]) for side in (support, made_for))
    if name := _latent_among(np.setdiff1d(new, old), latents):
        raise ValueError(f"the support {support} holds the value of the site {name!r}. {reason}")
    # After a latent, the support may be new on each run. Python shows one text only once.
    warn(
        f"this site's support is {'another' if latents else support}, but its value was made for {made_for}. {reason}",
        ModelWarning,
    )


@dataclass
class _History:
    """The concentration that one place in a model had on the latest run, and whether it changed on the last few."""

    trace: Any = lambda: None
    value: Any = None
    changes: deque[bool] = field(default_factory=lambda: deque(maxlen=6))


@lru_cache(maxsize=1024)
def _history(*place: Any) -> _History:
    return _History()


def watch_concentration(concentration: Any, support: StructuredConstraint, latents: dict[str, Tensor]) -> None:
    """Warn if a restricted prior's concentration is an earlier site's value, or changes on run after run."""
    is_tensor = isinstance(concentration, Tensor)
    if not latents or (is_tensor and not is_readable(concentration)):
        return
    trace, value = current_trace(), concentration.tolist() if is_tensor else concentration
    inputs = trace.nodes.get("_INPUT", {"args": (), "kwargs": {}})
    if any(concentration is argument for argument in (*inputs["args"], *inputs["kwargs"].values())):
        return
    history = _history(support._structure, len(trace.nodes), *latents)
    if history.trace() is not trace:
        history.changes.append(history.value not in (None, value))
        history.trace, history.value = weakref.ref(trace), value
    is_site = is_tensor and any(root_of(latent) is root_of(concentration) for latent in latents.values())
    # Importance sampling runs a model twice on each value.
    if is_site or (history.changes[-1] and sum(history.changes) >= 3):
        warn(
            f"this restricted prior's concentration {'comes from a sample site' if is_site else 'changes between runs'}"
            ". log_prob lacks the restriction's normalising constant, which depends on the concentration, so the "
            "posterior of a latent concentration would be wrong. Pass normalized=True to include the constant, or "
            "normalized=False if the concentration is not a latent variable",
            ModelWarning,
        )
