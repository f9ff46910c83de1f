"""Remember which sample site's support a value was mapped into.

Pyro's samplers and most of its guides read a site's support once, and then run the model many times. A tensor
bound that depends on another latent variable is refused because it requires grad. One that went through
``.item()`` or ``.detach()`` can be caught only later, when a prior is asked to score a value that was made for
the support of an earlier run.
"""

from typing import TypeVar

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .constraints import StructuredConstraint
from .structure import Structure

__all__ = ["as_site_support", "note_origin", "origin"]

_Kind = TypeVar("_Kind", bound=StructuredConstraint)

# A side table, because an attribute on the tensor would be saved with it.
_origins = WeakIdKeyDictionary()


def as_site_support(constraint: _Kind) -> _Kind:
    """An equal constraint, whose maps note where their values came from."""
    marked = object.__new__(type(constraint))
    vars(marked).update(vars(constraint), _is_site_support=True)
    return marked


def note_origin(value: Tensor, constraint: StructuredConstraint) -> None:
    if constraint._is_site_support and value.requires_grad:
        _origins[_root(value)] = constraint._structure


def origin(value: Tensor) -> Structure | None:
    """The structure that ``value`` was made for, if gradient-based inference made it for a site."""
    return _origins.get(_root(value))


def _root(value: Tensor) -> Tensor:
    # Guides hand the model a view of what the map returned.
    return value if value._base is None else value._base
