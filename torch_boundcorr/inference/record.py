"""The contents of a `Posterior`, and their stored form."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

from torch import Tensor

from ..constraints import BoundedCorrMatrix
from ..engine.sampler.diagnostics import Diagnostics, diagnostics, effective_sizes, plain_r_hats
from ..support.dtypes import Array
from ..support.formats import FORMAT, require_known_format
from ..support.messages import pair_name
from .data.forms import Account

__all__ = ["Record"]


@dataclass(frozen=True, eq=False)
class Record:
    """The contents of a `Posterior`. Its fields' names are stored, and each array's first axes are (chain, draw).

    They are not tensors, as each tensor that comes back from another process would hold a file open.
    """

    constraint: BoundedCorrMatrix
    concentration: float | None
    #: The free correlations.
    free: Array
    means: Array | None
    scales: Array
    #: The cutpoints of each ordinal column, by the column's position.
    cutpoints: dict[int, Array]
    categories: dict[int, tuple[str, ...]]
    diverging: Array
    steps: Array
    #: How many rows there were, and how many missing cells.
    rows: float
    missing: int
    account: Account
    #: Releases before 0.6.0 stored no such field. Their records keep the plain split R-hat that they printed.
    has_ranked_r_hat: bool = True

    @cached_property
    def diagnostics(self) -> Diagnostics:
        if self.has_ranked_r_hat:
            return diagnostics(self.free)
        return Diagnostics(effective_sizes(self.free), plain_r_hats(self.free))

    def pair_name(self, place: int, width: int | None = None) -> str:
        """Return the name of the free correlation at this position."""
        rows, columns = self.constraint._structure.first_entries
        return pair_name(int(rows[place]), int(columns[place]), self.constraint.names, width)

    def to_state(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return values | {"format": FORMAT, "account": asdict(self.account)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Record":
        """Read a stored record. Release 0.3.0 stored tensors in place of arrays, and no account."""
        require_known_format(state)
        values = {name: _without_tensors(value) for name, value in state.items() if name != "format"}
        values["account"] = Account(**state.get("account", {}))
        values.setdefault("has_ranked_r_hat", False)
        return cls(**values)


def _without_tensors(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_tensors(item) for key, item in value.items()}
    return value.numpy(force=True) if isinstance(value, Tensor) else value
