"""The `Posterior` that `fit` returns. Pickles name this class and its module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import BoundedCorrMatrix
from ..results.draws import labels_of
from ..results.summary import summary
from ..support.arviz_data import arviz_from_groups
from .inequalities import share_that_keeps
from .printing import as_html, as_text
from .record import Record

__all__ = ["Posterior"]


class Posterior:
    """Draws from `fit`. Each is a float64 tensor whose first two axes are (chain, draw).

    It prints as a short table, goes into `summary` and every plot, and can be pickled.

    Example:
        >>> import torch_boundcorr as bc
        >>> posterior = bc.fit([[1], [0.6, 1], [0.2, 0.3, 1]], n=200, names=["a", "b", "c"], seed=0)
        >>> posterior.probability("a~b > a~c") > 0.99
        True
    """

    _record: Record

    @classmethod
    def _of(cls, record: Record) -> "Posterior":
        posterior = cls()
        posterior._record = record
        return posterior

    def __getstate__(self) -> dict[str, Any]:
        return self._record.to_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._record = Record.from_state(state)

    @property
    def constraint(self) -> BoundedCorrMatrix:
        """The constraint that each of `correlations` meets. It has the variables' names."""
        return self._record.constraint

    @property
    def correlations(self) -> Tensor:
        """The matrices, of shape (chain, draw, d, d). They are built on each use."""
        return torch.from_numpy(self.constraint._structure.matrix(self._record.free))

    @property
    def partial_correlations(self) -> Tensor:
        """Each pair's correlation given all the other variables, in the shape of `correlations`."""
        partial = np.linalg.inv(self.correlations.numpy())
        partial = (partial + partial.swapaxes(-1, -2)) / 2
        roots = np.sqrt(partial.diagonal(axis1=-2, axis2=-1))
        partial /= -roots[..., :, None] * roots[..., None, :]
        diagonal = np.arange(self.constraint.dim)
        partial[..., diagonal, diagonal] = 1
        return torch.from_numpy(partial)

    @property
    def means(self) -> Tensor | None:
        """Each column's mean, at the controls' own means. It is 0 for an ordinal one. None with ``n`` or ``within``."""
        return None if self._record.means is None else torch.from_numpy(self._record.means)

    @property
    def scales(self) -> Tensor:
        """Each column's standard deviation, after the controls. It is 1 for an ordinal one."""
        return torch.from_numpy(self._record.scales)

    @property
    def cutpoints(self) -> dict[Any, Tensor]:
        """For each ordinal column, by name or else by place, the cutpoints between the categories that occur."""
        names = self.constraint.names
        return {names[j] if names else j: torch.from_numpy(cuts) for j, cuts in self._record.cutpoints.items()}

    def summary(self, *, prob: float = 0.9) -> Any:
        """Return a frame with a row for each correlation, as `torch_boundcorr.summary` does."""
        return summary(self, prob=prob)

    def probability(self, hypothesis: str) -> float:
        """Return the share of the draws that meet some inequalities, such as ``"a~b > a~c > 0"``. See `compare`."""
        return share_that_keeps(hypothesis, self.constraint._structure, self._record.free)

    def to_arviz(self) -> Any:
        """Return the free correlations, means, scales, cutpoints and divergences, in ArviZ's container."""
        record, names = self._record, labels_of(self.constraint)
        draws, dims = {"correlation": record.free}, {"correlation": ["pair"]}
        coords = {"pair": [f"{names[j]}~{names[i]}" for i, j in self.constraint.free_pairs]}
        if record.cutpoints:
            draws["cutpoint"], dims["cutpoint"] = np.concatenate(list(record.cutpoints.values()), -1), ["cut"]
            coords["cut"] = [f"{name}|{k}" for name, cuts in self.cutpoints.items() for k in range(cuts.shape[-1])]
        # An ordinal column's mean and scale are constant, and ArviZ's diagnostics would divide by zero.
        continuous = [j for j in range(len(names)) if j not in record.cutpoints]
        coords["column"] = [names[j] for j in continuous]
        for name, values in (("mean", record.means), ("scale", record.scales)):
            if values is not None and continuous:
                draws[name], dims[name] = values[..., continuous], ["column"]
        groups = {"posterior": draws, "sample_stats": {"diverging": record.diverging, "n_steps": record.steps}}
        return arviz_from_groups(groups, coords, dims)

    def __repr__(self) -> str:
        return as_text(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record)
