"""What `fit` returns. Pickles name this class and its module."""

import textwrap
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import BoundedCorrMatrix
from ..results.diagnostics import diagnostics
from ..results.draws import labels_of
from ..results.summary import summary
from ..support.dtypes import Array
from ..support.extras import require
from ..support.formats import FORMAT, require_known_format
from .regions import share_that_keeps

__all__ = ["Posterior"]

_MAX_PRINTED = 28


class Posterior:
    """Draws from `fit`. Each is a float64 tensor whose first two axes are (chain, draw).

    It prints as a short table, goes into `summary` and every plot, and can be pickled.
    """

    _state: dict[str, Any]

    @classmethod
    def _of(cls, **state: Any) -> "Posterior":
        posterior = cls()
        posterior._state = {"format": FORMAT, **state}
        return posterior

    def __getstate__(self) -> dict[str, Any]:
        return self._state

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_known_format(state)
        self._state = state

    @property
    def constraint(self) -> BoundedCorrMatrix:
        """The constraint that each of `correlations` meets. It has the variables' names."""
        return self._state["constraint"]

    @property
    def correlations(self) -> Tensor:
        """The matrices, of shape (chain, draw, d, d). They are built on each use."""
        return self.constraint._tensors.matrix(self._state["free"])

    @property
    def means(self) -> Tensor | None:
        """Each column's mean. It is 0 for an ordinal one. None if the data were a table of correlations."""
        return self._state["means"]

    @property
    def scales(self) -> Tensor:
        """Each column's standard deviation. It is 1 for an ordinal one."""
        return self._state["scales"]

    @property
    def cutpoints(self) -> dict[Any, Tensor]:
        """For each ordinal column, by name or else by place, the cutpoints between the categories that occur."""
        names = self.constraint.names
        return {names[j] if names else j: cuts for j, cuts in self._state["cutpoints"].items()}

    def summary(self, *, prob: float = 0.9) -> Any:
        """A frame with a row for each correlation: see `summary`."""
        return summary(self, prob=prob)

    def probability(self, hypothesis: str) -> float:
        """The share of the draws that keep some inequalities, such as ``"a~b > a~c > 0"``. See `compare`."""
        return share_that_keeps(hypothesis, self.constraint._structure, self._state["free"].numpy())

    def to_arviz(self) -> Any:
        """The free correlations, means, scales, cutpoints and divergences, in the installed ArviZ's container."""
        arviz, state, names = require("arviz", extra="fast"), self._state, labels_of(self.constraint)
        draws = {"correlation": state["free"], "mean": self.means, "scale": self.scales}
        coords, dims = {"pair": self._labels(), "column": names}, {"correlation": ["pair"]}
        if self.cutpoints:
            draws["cutpoint"], dims["cutpoint"] = torch.cat(list(self.cutpoints.values()), -1), ["cut"]
            coords["cut"] = [f"{name}|{k}" for name, cuts in self.cutpoints.items() for k in range(cuts.shape[-1])]
        # Those of ordinal columns are constant, and ArviZ's diagnostics would divide by zero.
        continuous = [j for j in range(len(names)) if j not in state["cutpoints"]]
        coords["column"] = [names[j] for j in continuous]
        for name in ("mean", "scale"):
            if (values := draws.pop(name)) is not None and continuous:
                draws[name], dims[name] = values[..., continuous], ["column"]
        groups = {
            "posterior": {name: values.numpy() for name, values in draws.items()},
            "sample_stats": {"diverging": state["diverging"].numpy(), "n_steps": state["steps"].numpy()},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, coords=coords, dims=dims)
        return arviz.from_dict(groups, coords=coords, dims=dims)

    def _labels(self) -> list[str]:
        names = labels_of(self.constraint)
        return [f"{names[j]}~{names[i]}" for i, j in self.constraint.free_pairs]

    @cached_property
    def _diagnostics(self) -> Array:
        return diagnostics(self._state["free"].numpy())

    def __repr__(self) -> str:
        state, constraint, (effective, r_hat) = self._state, self.constraint, self._diagnostics
        chains, draws, count = state["free"].shape
        prior = "the diffuse prior" if state["concentration"] is None else f"LKJ({state['concentration']:g})"
        lines = [
            f"Posterior of {constraint.dim} variables from {state['rows']:,} rows, under {prior}",
            *self._columns(),
        ]
        if count:
            lines += ["", *self._table()]
        if known := int(constraint._structure.known.sum()) // 2:
            lines.append(f"Known, and not shown: {known:,}.")
        health = f"{chains} chains of {draws:,} draws, {int(state['diverging'].sum()) or 'no'} divergences"
        if np.isfinite(effective).any():
            health += f", least n_eff {np.nanmin(effective):,.0f}, largest r_hat {np.nanmax(r_hat):.3f}"
        return "\n".join([*lines, "", health])

    def _columns(self) -> list[str]:
        """How each column was read."""
        kinds: dict[str, list[str]] = {}
        for j, name in enumerate(labels_of(self.constraint)):
            labels = self._state["categories"].get(j, ())
            kind = f"Binary, with {labels[1]} high" if len(labels) == 2 else f"Ordinal, {' < '.join(labels)}"
            kinds.setdefault(kind if labels else "Continuous", []).append(name)
        lines = [f"{kind}: {', '.join(names)}" for kind, names in kinds.items()]
        lines = ["Continuous: all columns"] if list(kinds) == ["Continuous"] else lines
        lines.append(f"Missing cells: {self._state['missing'] or 'none'}")
        return [textwrap.fill(line, 100, subsequent_indent="  ") for line in lines]

    def _table(self) -> list[str]:
        free, labels, structure = self._state["free"].flatten(0, 1).numpy(), self._labels(), self.constraint._structure
        shown = np.sort(np.argsort(-abs(free.mean(0)))[: _MAX_PRINTED if len(labels) <= _MAX_PRINTED else 15])
        width, pairs = max(len(labels[k]) for k in shown), self.constraint.free_pairs
        lines = [" " * width + "".join(f"{name:>8}" for name in ("mean", "sd", "5%", "95%", "n_eff", "r_hat"))]
        for k in shown:
            figures = (free[:, k].mean(), free[:, k].std(), *np.quantile(free[:, k], [0.05, 0.95]))
            effective, r_hat = self._diagnostics[:, k]
            cells = "".join(f"{figure:8.3f}" for figure in figures) + f"{effective:8.0f}{r_hat:8.3f}"
            lines.append(f"{labels[k]:<{width}}{cells}  {structure.restriction(*pairs[k])}".rstrip())
        if len(shown) < len(labels):
            lines.append(f"These are the strongest {len(shown)} of {len(labels):,}. summary() has them all.")
        return lines
