"""Pictures of how each correlation's draws spread, beside its bounds."""

from typing import Any

import numpy as np

from ..constraints import StructuredConstraint
from ..results.draws import labels_of, read_one
from ..results.summary import require_prob
from ..support.dtypes import Array
from ..support.messages import pair_name
from ..tables.variables import Variables
from .style import AS_TEXT, BOUND, DRAWS, KNOWN, pyplot, wrapped, written

__all__ = ["intervals", "marginals"]

_MAX_MARGINALS_DIM = 15
_PROB = 0.9
_ROWS_IN_A_PANEL, _MAX_PANELS = 60, 6
# A bound is kept in view within this share of the draws' own range, and the nearer one within ten times that.
_NEAR = 0.5


def _view(values: Array, low: float, high: float) -> tuple[float, float]:
    least, most = values.min(), values.max()
    reach = _NEAR * max(most - least, 1e-3)
    gaps = [least - low if low > -1 else np.inf, high - most if high < 1 else np.inf]
    shows_low, shows_high = (gap <= reach or gap == min(gaps) <= 10 * reach for gap in gaps)
    least, most = low if shows_low else least, high if shows_high else most
    margin = 0.08 * max(most - least, 1e-3)
    return least - margin, most + margin


def marginals(
    draws: Any, constraint: Any = None, site: Any = None, *, bins: int = 30, chains: bool | None = None
) -> Any:
    """Draw a histogram of each correlation, with what its bounds rule out shaded. Return the figure.

    Each panel has its own scale. Panels that share a # number are tied. Past dim 15, this gives `intervals`.

    Example:
        >>> import torch_boundcorr as bc
        >>> prior = bc.BoundedLKJCholesky(3, lower=0.0)
        >>> figure = bc.plot.marginals(prior.sample((200,)), prior)
    """
    matrices, checked = read_one(draws, constraint, site, chains)
    if checked.dim > _MAX_MARGINALS_DIM:
        return _intervals(matrices, checked, _PROB, None)
    if checked.dim < 2:
        raise ValueError("there is no correlation to draw at dim 1")
    known, labels, side = checked._structure.known, labels_of(checked), checked.dim - 1
    low, high, ties = checked.lower.numpy(), checked.upper.numpy(), checked.groups.numpy()
    size = (1.2 + 1.6 * side, 1.2 + 1.35 * side)
    figure, axes = pyplot.subplots(side, side, figsize=size, squeeze=False, layout="constrained")
    for (row, j), ax in np.ndenumerate(axes):
        i = row + 1
        if j >= i:
            ax.remove()
            continue
        if known[i, j]:
            ax.text(0.5, 0.4, f"known: {written(low[i, j])}", transform=ax.transAxes, ha="center", color=KNOWN)
            ax.set(xticks=())
        else:
            values = matrices[..., i, j].ravel()
            view = _view(values, low[i, j], high[i, j])
            ax.hist(values, bins, range=(values.min() - 1e-9, values.max() + 1e-9), color=DRAWS)
            for bound, end in ((low[i, j], -1), (high[i, j], 1)):
                if bound != end:
                    ax.axvspan(2 * end, bound, color="0.9", linewidth=0)
                    ax.axvline(bound, color=BOUND, linewidth=1)
            ax.set(xlim=view)
            ax.locator_params(axis="x", nbins=3)
            ax.ticklabel_format(axis="x", useOffset=False)
            if ties[i, j]:
                ax.set_title(f"tie #{ties[i, j]}", size=8, pad=2, color=KNOWN)
        ax.set(yticks=())
        ax.tick_params(labelsize=8)
        ax.set_xlabel(wrapped(labels[j], 17) if i == side else "", size=9, **AS_TEXT)
        ax.set_ylabel(wrapped(labels[i], 14) if j == 0 else "", size=9, **AS_TEXT)
        ax.spines[["top", "right", "left"]].set_visible(False)
    return figure


def intervals(
    draws: Any,
    constraint: Any = None,
    site: Any = None,
    *,
    prob: float = _PROB,
    pairs: Any = None,
    chains: bool | None = None,
) -> Any:
    """Draw each free correlation's mean and central interval, with its bounds marked. Return the figure.

    Up to 360 are named. More are sorted by their means, and shown without names.

    Args:
        prob: The probability inside an interval.
        pairs: The entries to show, by index or name.

    Example:
        >>> import torch_boundcorr as bc
        >>> prior = bc.BoundedLKJCholesky(3, lower=0.0)
        >>> figure = bc.plot.intervals(prior.sample((200,)), prior)
    """
    require_prob(prob)
    return _intervals(*read_one(draws, constraint, site, chains), prob, pairs)


def _intervals(matrices: Array, constraint: StructuredConstraint, prob: float, pairs: Any) -> Any:
    variables = Variables(constraint.dim, constraint.names)
    pairs = constraint.free_pairs if pairs is None else [variables.pair("pairs", pair) for pair in pairs]
    if not pairs:
        raise ValueError("there is no free correlation to draw")
    i, j = np.transpose(pairs)
    values = matrices[..., i, j].reshape(-1, len(pairs))
    bounds = np.stack([constraint.lower.numpy()[i, j], constraint.upper.numpy()[i, j]])
    table = np.vstack([values.mean(0), np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0), bounds])
    table[3:][abs(bounds) == 1] = np.nan
    ties = constraint.groups.numpy()
    names = [pair_name(i, j, constraint.names, 18) + (f" #{ties[i, j]}" if ties[i, j] else "") for i, j in pairs]

    count = -(-len(pairs) // _ROWS_IN_A_PANEL)
    if count > _MAX_PANELS:
        figure, ax = pyplot.subplots(figsize=(7, 7), layout="constrained")
        _draw_intervals(ax, table[:, table[0].argsort()], size=0.5)
        ax.set(ylabel=f"the {len(pairs):,} correlations, in the order of their means", yticks=())
    else:
        height = -(-len(pairs) // count)
        size = (count * (2.6 + 0.06 * max(map(len, names))), 1.2 + 0.16 * height)
        figure, axes = pyplot.subplots(1, count, figsize=size, sharex=True, squeeze=False, layout="constrained")
        for start, ax in zip(range(0, len(pairs), height), axes[0], strict=True):
            shown = names[start : start + height]
            _draw_intervals(ax, table[:, start : start + height], size=3)
            ax.set_yticks(range(len(shown)), shown, size=8, **AS_TEXT)
            ax.set(ylim=(height - 0.3, -0.7))
    key = "; bounds in red" if (abs(bounds) < 1).any() else ""
    figure.supxlabel(f"mean and {100 * prob:.6g}% interval{key}", size=10)
    return figure


def _draw_intervals(ax: Any, table: Array, size: float) -> None:
    mean, start, end, low, high = table
    places = np.arange(len(mean))
    ax.axvline(0, color="0.85", linewidth=1, zorder=0)
    ax.hlines(places, start, end, color=DRAWS, linewidth=size / 2, alpha=0.7)
    ax.plot(mean, places, "o", color="#12344d", markersize=size)
    ax.plot(np.append(low, high), np.tile(places, 2), "|", color=BOUND, markersize=2.5 * size)
    ax.spines[["top", "right"]].set_visible(False)
