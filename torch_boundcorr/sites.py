"""Speak up when a Pyro site's prior is not the same law from one run of the model to the next.

Inference reads a site's support only once, and ``log_prob`` may lack a constant that depends on the concentration.
A change in either would give a wrong posterior without a word. What is noted here serves messages alone: no
density and no check depends on it.
"""

import sys
import weakref
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .constraints import StructuredConstraint
from .internals import current_trace, is_transformed, root_of, to_numpy
from .messages import caller, warn

__all__ = ["Statement", "note_origin", "require_same_support", "watch_prior"]

# For each value that a map made and no prior of its own structure has scored yet, the map's constraint.
_origins = WeakIdKeyDictionary()
_MAX_STATEMENTS = 1024


@dataclass
class Statement:
    """What is remembered of a line that builds priors inside a model."""

    #: The hashes of the structures that it has built.
    structures: set[int] = field(default_factory=set)
    #: The trace of the latest run, and the concentrations given in that run and in the one before.
    trace: Any = lambda: None
    latest: list[Any] = field(default_factory=list)
    previous: list[Any] = field(default_factory=list)
    #: Whether they changed, for each of the last few runs. Importance sampling runs a model twice on each value.
    changes: deque[bool] = field(default_factory=lambda: deque(maxlen=4))


_statements: defaultdict[Any, Statement] = defaultdict(Statement)


def note_origin(value: Tensor, constraint: StructuredConstraint) -> None:
    if not is_transformed() and "pyro" in sys.modules:
        _origins[root_of(value)] = constraint


def require_same_support(value: Tensor, support: StructuredConstraint, statement: Statement | None) -> None:
    """Pyro scores sites in order, so a latent value meets its own site's prior first, and should be made for it."""
    origin = None if is_transformed() else _origins.get(root_of(value))
    if origin is None:
        return
    if origin._structure == support._structure:
        del _origins[root_of(value)]
        return
    is_whole = origin.dim == support.dim or root_of(value) is value
    # A model may itself score any value under any prior that it likes.
    if not (is_whole and caller().f_globals.get("__name__", "").startswith("pyro.")):
        return
    reason = (
        "Pyro reads a site's support only once, so bounds, known values and ties cannot depend on a latent variable "
        "or change between runs of a model: the posterior would be silently wrong. Make a new guide or kernel"
    )
    if statement is not None and hash(origin._structure) in statement.structures:
        raise ValueError(f"this site's support is now {support}, but inference began with {origin}. {reason}")
    warn(f"this site's support is {support}, but its value was made for {origin}. {reason}")


def watch_prior(support: StructuredConstraint, concentration: Any) -> Statement | None:
    """Note a prior that is being built, and return its line if that is inside a model.

    ``concentration`` is None if it may vary freely.
    """
    try:
        trace = None if torch.compiler.is_compiling() else current_trace()
    except LookupError:
        trace = None
        if isinstance(concentration, Tensor):
            _warn_of_concentration("is a tensor, and may come from a sample site")
    if trace is None:
        return None
    frame = caller()
    statement = _statements[frame.f_code, frame.f_lasti]
    if len(_statements) > _MAX_STATEMENTS:
        del _statements[next(iter(_statements))]
    statement.structures.add(hash(support._structure))
    if concentration is not None and not torch.jit.is_tracing():
        _watch_concentration(statement, trace, concentration)
    return statement


def _watch_concentration(statement: Statement, trace: Any, concentration: Any) -> None:
    values = [
        site["value"]
        for site in trace.nodes.values()
        if site["type"] == "sample" and type(site["fn"]).__name__ != "_Subsample"  # a plate is no latent
    ]
    is_tensor = isinstance(concentration, Tensor)
    if is_tensor and any(isinstance(value, Tensor) and root_of(value) is root_of(concentration) for value in values):
        _warn_of_concentration("comes from a sample site")
        return
    if statement.trace() is not trace:
        statement.changes.append(statement.previous not in ([], statement.latest))
        statement.trace, statement.previous, statement.latest = weakref.ref(trace), statement.latest, []
    position = len(statement.latest)
    statement.latest.append(to_numpy(concentration.detach()).tobytes() if is_tensor else concentration)
    has_changed = statement.previous[position : position + 1] not in ([], statement.latest[-1:])
    # A number changes innocently when a model is tried with another prior, but not on run after run.
    if has_changed and (is_tensor or (values and sum(statement.changes) >= 2)):
        _warn_of_concentration("changes between runs of the model")


def _warn_of_concentration(what: str) -> None:
    warn(
        f"this restricted prior's concentration {what}. log_prob lacks the restriction's normalising constant, "
        "which depends on the concentration, so the posterior of a latent concentration would be wrong. "
        "Pass normalized=True to include the constant, or normalized=False if the concentration is no latent"
    )
