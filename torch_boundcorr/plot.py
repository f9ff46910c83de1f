"""Pictures of a structure and of draws from a posterior. Needs the ``plot`` extra."""

from typing import Any

import numpy as np
from torch import Tensor

from .constraints import StructuredConstraint, require_constraint
from .extras import require
from .structure.core import Array
from .summaries import correlation_draws, labels_of

__all__ = ["heatmap", "marginals", "structure"]

_pyplot = require("matplotlib.pyplot", extra="plot")

# Above this, cells are too small to write in.
_MAX_ANNOTATED_DIM = 12
_MAX_MARGINALS_DIM = 15
_KINDS = {
    "free": "#f4f4f4",
    "positive": "#f4b6a0",
    "negative": "#a9cce3",
    "bounded": "#f9e79f",
    "known": "#4d4d4d",
}


def _triangle(ax: Any, constraint: StructuredConstraint, cells: Array, **style: Any) -> tuple[Any, Any]:
    """Draw the strict lower triangle, with cell (i, j) centred on x = j, y = i."""
    dim, labels = constraint.dim, labels_of(constraint)
    if dim < 2:
        raise ValueError("there is no correlation to draw at dim 1")
    if ax is None:
        side = min(2.2 + 0.55 * dim, 9)
        ax = _pyplot.subplots(figsize=(side + 0.8, side), layout="constrained")[1]
    edges = np.arange(dim + 1) - 0.5
    shown = np.ma.masked_array(cells, ~np.tri(dim, k=-1, dtype=bool))
    mesh = ax.pcolormesh(edges, edges, shown, edgecolor="white", linewidth=min(1, 15 / dim), **style)
    step = -(-dim // 40)
    is_long = max(map(len, labels)) > 4
    ax.set_xticks(range(0, dim - 1, step), labels[:-1:step], rotation=90 * is_long)
    ax.set_yticks(range(1, dim, step), labels[1::step])
    ax.set(xlim=(-0.5, dim - 1.5), ylim=(dim - 0.5, 0.5), aspect="equal", frame_on=False)
    ax.tick_params(length=0)
    return ax, mesh


def _write(ax: Any, i: int, j: int, text: str, on_dark: bool, size: float = 8) -> None:
    ax.text(j, i, text.replace("-", "−"), ha="center", va="center", size=size, color="white" if on_dark else "black")


def structure(constraint: StructuredConstraint, *, ax: Any = None) -> Any:
    """Show each entry's bounds or known value. Entries that share a # number are tied. Returns the axes."""
    allowed = require_constraint(constraint, StructuredConstraint)._structure
    low, high = allowed.matrix(allowed.lower), allowed.matrix(allowed.upper)
    kinds = np.select([allowed.known, low >= 0, high <= 0, (low > -1) | (high < 1)], [4, 1, 2, 3])
    colours = require("matplotlib.colors", extra="plot").ListedColormap(list(_KINDS.values()))
    ax, _ = _triangle(ax, constraint, kinds, cmap=colours, vmin=-0.5, vmax=len(_KINDS) - 0.5)

    tie_numbers = np.cumsum(allowed.counts > 1)
    is_roomy = constraint.dim <= _MAX_ANNOTATED_DIM
    for i, j in np.argwhere(np.tril(allowed.restricted)) if constraint.dim <= 40 else ():
        lines = [f"#{tie_numbers[allowed.slot[i, j]]}"] if allowed.tied[i, j] else []
        if is_roomy and kinds[i, j]:
            lines.append(f"{low[i, j]:.3g}" if allowed.known[i, j] else f"({low[i, j]:.2g}, {high[i, j]:.2g})")
        _write(ax, i, j, "\n".join(lines), allowed.known[i, j], size=7.5 if is_roomy else 150 / constraint.dim)

    present = set(kinds[np.tril_indices(constraint.dim, -1)])
    keys = [(name, colour) for kind, (name, colour) in enumerate(_KINDS.items()) if kind in present]
    handles = [_pyplot.Rectangle((0, 0), 1, 1, color=colour, label=name) for name, colour in keys]
    if allowed.tied.any():
        handles.append(_pyplot.Line2D([], [], marker=r"$\#$", color="black", linestyle="", label="tied"))
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.0 if constraint.dim < 4 else 0.72, 1), frameon=False)
    return ax


def heatmap(draws: Tensor, constraint: StructuredConstraint, *, ax: Any = None) -> Any:
    """Show the mean of each correlation over ``draws``. Known values are in brackets. Returns the axes."""
    mean = correlation_draws(draws, constraint).mean(0)
    ax, mesh = _triangle(ax, constraint, mean, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.7, label="mean correlation")
    if constraint.dim > _MAX_ANNOTATED_DIM:
        return ax
    for i, j in np.argwhere(np.tri(constraint.dim, k=-1)):
        text = f"{round(mean[i, j], 2) + 0.0:.2f}"
        _write(ax, i, j, f"[{text}]" if constraint._structure.known[i, j] else text, abs(mean[i, j]) > 0.6)
    return ax


def marginals(draws: Tensor, constraint: StructuredConstraint, *, bins: int = 30) -> Any:
    """A histogram of each correlation, with what its bounds rule out shaded. Returns the figure."""
    matrices = correlation_draws(draws, constraint)
    allowed, labels, side = constraint._structure, labels_of(constraint), constraint.dim - 1
    if not 2 <= constraint.dim <= _MAX_MARGINALS_DIM:
        raise ValueError(f"marginals needs dim 2 to {_MAX_MARGINALS_DIM}, but dim is {constraint.dim}: use heatmap")
    low, high = allowed.matrix(allowed.lower), allowed.matrix(allowed.upper)
    size = (1 + 1.5 * side, 1 + 1.1 * side)
    figure, axes = _pyplot.subplots(side, side, figsize=size, sharex=True, squeeze=False, layout="constrained")
    for (row, j), ax in np.ndenumerate(axes):
        i = row + 1
        if j >= i:
            ax.remove()
            continue
        if allowed.known[i, j]:
            ax.axvline(low[i, j], ymax=0.75, color=_KINDS["known"], linewidth=2)
            ax.text(0.5, 0.85, f"known: {low[i, j]:.3g}", transform=ax.transAxes, ha="center", size=8)
        else:
            values = matrices[:, i, j]
            ax.hist(values, bins, range=(values.min() - 1e-3, values.max() + 1e-3), color="#2e6f9e")
            for bound, end in ((low[i, j], -1), (high[i, j], 1)):
                if bound != end:
                    ax.axvspan(end, bound, color="0.9", linewidth=0)
                    ax.axvline(bound, color="#c0392b", linewidth=1)
        ax.set(xlim=(-1, 1), xticks=(-1, 0, 1), yticks=())
        ax.set(xlabel=labels[j] if i == side else "", ylabel=labels[i] if j == 0 else "")
        ax.spines[["top", "right", "left"]].set_visible(False)
    return figure
