"""Pictures with a cell for each correlation."""

from typing import Any

import numpy as np

from ..constraints import StructuredConstraint, require_constraint
from ..convex import feasible_range
from ..results.draws import labels_of, read_one
from ..support.dtypes import Array
from ..support.extras import require
from ..support.messages import shortened
from .style import AS_TEXT, KNOWN, pyplot, written

__all__ = ["heatmap", "structure"]

# Above the first dim, cells are too small for their values. Above the second, they are too small for a tie's number.
_MAX_ANNOTATED_DIM, _MAX_NUMBERED_DIM = 12, 30
_MAX_NAME = 32
_KINDS = {"free": "#f4f4f4", "positive": "#f4b6a0", "negative": "#a9cce3", "bounded": "#f9e79f", "known": KNOWN}


def _triangle(ax: Any, constraint: StructuredConstraint, cells: Array, **style: Any) -> tuple[Any, Any]:
    """Draw the strict lower triangle, with cell (i, j) centred on x = j, y = i."""
    dim, labels = constraint.dim, labels_of(constraint)
    if dim < 2:
        raise ValueError("there is no correlation to draw at dim 1")
    if ax is None:
        side = min(1.8 + 0.65 * dim, 9.5) + 0.07 * min(max(map(len, labels)), _MAX_NAME)
        ax = pyplot.subplots(figsize=(side + 0.8, side), layout="constrained")[1]
    edges = np.arange(dim + 1) - 0.5
    shown = np.ma.masked_array(cells, ~np.tri(dim, k=-1, dtype=bool))
    mesh = ax.pcolormesh(edges, edges, shown, edgecolor="white", linewidth=min(1, 15 / dim) * (dim <= 50), **style)
    _label(ax, labels, slice(1, None), slice(None, -1))
    ax.set(xlim=(-0.5, dim - 1.5), ylim=(dim - 0.5, 0.5), aspect="equal", frame_on=False)
    ax.tick_params(length=0)
    return ax, mesh


def _label(ax: Any, names: list[str], rows: slice, columns: slice) -> None:
    dim, labels = len(names), [shortened(name, _MAX_NAME) for name in names]
    step, font = -(-dim // 50), {"size": 10 if dim <= 30 else 8, **AS_TEXT}
    is_long = max(map(len, labels)) > (4 if dim <= 15 else 2)
    ax.set_xticks(range(dim)[columns][::step], labels[columns][::step], rotation=90 * is_long, **font)
    ax.set_yticks(range(dim)[rows][::step], labels[rows][::step], **font)


def _write(ax: Any, i: int, j: int, text: str, on_dark: bool, size: float = 8) -> None:
    ax.text(j, i, text, ha="center", va="center", size=size, color="white" if on_dark else "black")


def _dot(ax: Any, mask: Array, label: str, marker: str = "o") -> Any:
    rows, columns = np.nonzero(np.tril(mask, -1))
    size, line_width = min(12, (130 / len(mask)) ** 2), 0 if marker == "o" else min(0.8, 30 / len(mask))
    return ax.scatter(columns, rows, s=size, marker=marker, color="black", linewidths=line_width, label=label)


def structure(constraint: Any, *, ax: Any = None, ranges: bool = False) -> Any:
    """Show each entry's bounds or known value. Entries that share a # number are tied. Returns the axes.

    Args:
        ranges: True to show each entry's `feasible_range` in place of its own bounds.

    Example:
        >>> import torch_boundcorr as bc
        >>> axes = bc.plot.structure(bc.bounded_corr_cholesky(3, lower=0.0, fixed={(2, 0): 0.2}))
    """
    constraint = require_constraint(constraint, StructuredConstraint)
    known, ties, dim = constraint._structure.known, constraint.groups.numpy(), constraint.dim
    low, high = constraint.lower.numpy(), constraint.upper.numpy()
    if ranges:
        low, high = (np.where(known, low, end.numpy().round(6)) for end in feasible_range(constraint))
    kinds = np.select([known, low >= 0, high <= 0, (low > -1) | (high < 1)], [4, 1, 2, 3])
    colours = require("matplotlib.colors", extra="plot").ListedColormap(list(_KINDS.values()))
    ax, _ = _triangle(ax, constraint, kinds, cmap=colours, vmin=-0.5, vmax=len(_KINDS) - 0.5)

    is_roomy = dim <= _MAX_ANNOTATED_DIM
    for i, j in np.argwhere(np.tril(ties + kinds * is_roomy, -1)) if dim <= _MAX_NUMBERED_DIM else ():
        lines = [f"#{ties[i, j]}"] if ties[i, j] else []
        if is_roomy and known[i, j]:
            lines.append(written(low[i, j]))
        elif is_roomy and kinds[i, j]:
            digits = next((n for n in range(3 - ranges, 12) if written(low[i, j], n) != written(high[i, j], n)), 12)
            first, second = written(low[i, j], digits), written(high[i, j], digits)
            lines.append(f"({first},{' ' if len(first + second) < 9 else chr(10)}{second})")
        _write(ax, i, j, "\n".join(lines), known[i, j], size=7.5 if is_roomy else min(8, 170 / dim))

    present = set(kinds[np.tril_indices(dim, -1)])
    keys = [(name, colour) for kind, (name, colour) in enumerate(_KINDS.items()) if kind in present]
    handles = [pyplot.Rectangle((0, 0), 1, 1, color=colour, label=name) for name, colour in keys]
    if ties.any() and dim > _MAX_NUMBERED_DIM:
        handles.append(_dot(ax, ties, "tied"))
    elif ties.any():
        handles.append(pyplot.Line2D([], [], marker=r"$\#$", color="black", linestyle="", label="tied"))
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.0 if dim < 4 else 0.72, 1), frameon=False)
    return ax


def heatmap(
    draws: Any,
    constraint: Any = None,
    site: Any = None,
    *,
    ax: Any = None,
    uncertainty: bool = False,
    chains: bool | None = None,
) -> Any:
    """Show the mean of each correlation. Returns the axes, so save it by ``heatmap(...).figure.savefig(path)``.

    Known values are in brackets. Where cells are too small for numbers, known ones are crossed, and a dot marks each
    pair whose 90% interval leaves out 0.

    Args:
        uncertainty: True to show each sd too: as ± under the mean, or in the upper triangle if cells are small.

    Example:
        >>> import torch_boundcorr as bc
        >>> prior = bc.BoundedLKJCholesky(3, lower=0.0)
        >>> axes = bc.plot.heatmap(prior.sample((200,)), prior)
    """
    matrices, constraint = read_one(draws, constraint, site, chains)
    dim, known = constraint.dim, constraint._structure.known
    matrices = matrices.reshape(-1, dim, dim)
    mean, sd = np.where(known, constraint._structure.base, matrices.mean(0)), matrices.std(0)
    ax, mesh = _triangle(ax, constraint, mean, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, shrink=0.7, label="mean correlation")
    if dim <= _MAX_ANNOTATED_DIM:
        for i, j in np.argwhere(np.tri(dim, k=-1)):
            rounded = round(mean[i, j], 2) + 0.0
            text = written(mean[i, j], 2) if abs(rounded) == 1 else f"{rounded:.2f}".replace("-", "−")
            text = f"[{text}]" if known[i, j] else f"{text}\n±{sd[i, j]:.2g}" if uncertainty else text
            _write(ax, i, j, text, abs(mean[i, j]) > 0.6)
        return ax
    if uncertainty:
        edges = np.arange(dim + 1) - 0.5
        above = ax.pcolormesh(edges, edges, np.ma.masked_array(sd, np.tri(dim, dtype=bool)), cmap="Purples", vmin=0)
        ax.figure.colorbar(above, ax=ax, shrink=0.7, label="sd, in the upper triangle")
        ax.set(xlim=(-0.5, dim - 0.5), ylim=(dim - 0.5, -0.5))
        _label(ax, labels_of(constraint), slice(None), slice(None))
    is_clear = (np.maximum((matrices > 0).mean(0), (matrices < 0).mean(0)) > 0.95) & ~known
    marks = [(is_clear, "90% interval leaves out 0", "o"), (known, "known", "x")]
    handles = [_dot(ax, mask, label, marker) for mask, label, marker in marks if np.tril(mask, -1).any()]
    if handles:
        scale = max(1, dim / 35)  # the marks in the key stay legible
        ax.legend(handles=handles, loc="lower right", bbox_to_anchor=(1, 1), frameon=False, ncols=2, markerscale=scale)
    return ax
