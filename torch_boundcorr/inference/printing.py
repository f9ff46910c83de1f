"""A posterior as text, and as HTML for a notebook."""

import html
import textwrap
from typing import NamedTuple

import numpy as np

from ..results.draws import labels_of
from ..support.messages import listing, shortened
from .record import Record

__all__ = ["as_html", "as_text"]

# The matrix is shown up to the first size. Correlations are listed in order up to the second, and then by strength.
_MAX_MATRIX_DIM, _MAX_LISTED, _STRONGEST = 10, 28, 15
_NAME_WIDTH, _LINE_WIDTH = 24, 100
_FIGURES = ("mean", "sd", "5%", "95%", "n_eff", "r_hat")


class _Table(NamedTuple):
    """A table whose rows each start with a label, and end with a remark that has no heading."""

    headings: list[str]
    rows: list[list[str]]


def as_text(record: Record) -> str:
    blocks = []
    for block in _blocks(record):
        lines = []
        for item in block:
            if isinstance(item, _Table):
                lines += _table_as_text(item)
            else:
                lines += textwrap.wrap(item, _LINE_WIDTH, subsequent_indent="  ")
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_html(record: Record) -> str:
    items = [item for block in _blocks(record) for item in block]
    parts = [_table_as_html(item) if isinstance(item, _Table) else f"<div>{html.escape(item)}</div>" for item in items]
    # The classes keep MathJax from typesetting a name such as $x$.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _table_as_text(table: _Table) -> list[str]:
    label_width = max(len(row[0]) for row in table.rows)
    width = max(8, 1 + max(map(len, table.headings)))
    lines = []
    for label, *figures, remark in (["", *table.headings, ""], *table.rows):
        lines.append(f"{label:<{label_width}}{''.join(figure.rjust(width) for figure in figures)}  {remark}".rstrip())
    return lines


def _table_as_html(table: _Table) -> str:
    def cell(tag: str, text: str, side: str = "right") -> str:
        return f'<{tag} style="text-align: {side}; padding: 0.2em 0.6em">{html.escape(text)}</{tag}>'

    rows = ["".join(cell("th", heading) for heading in ("", *table.headings, ""))]
    for label, *figures, remark in table.rows:
        rows.append(
            cell("th", label, "left") + "".join(cell("td", own) for own in figures) + cell("td", remark, "left")
        )
    head, *body = (f"<tr>{row}</tr>" for row in rows)
    return f'<table style="margin: 0.8em 0"><thead>{head}</thead><tbody>{"".join(body)}</tbody></table>'


def _blocks(record: Record) -> list[list[str | _Table]]:
    constraint = record.constraint
    prior = "the diffuse prior" if record.concentration is None else f"LKJ({record.concentration:g})"
    title = f"Posterior of {constraint.dim} variables from {round(record.rows, 1):,} rows, under {prior}"
    blocks: list[list[str | _Table]] = [[title, *_columns(record), *_account(record)]]
    if constraint.num_free and 2 < constraint.dim <= _MAX_MATRIX_DIM:
        blocks.append(["Means:", _matrix(record)])
    pairs = _pairs(record) if constraint.num_free else []
    if known := int(constraint._structure.known.sum()) // 2:
        pairs.append(f"Known, and not shown: {known:,}.")
    return [*blocks, pairs, [*_pull(record), _health(record)]]


def _short_names(record: Record) -> list[str]:
    return [shortened(name, _NAME_WIDTH) for name in labels_of(record.constraint)]


def _columns(record: Record) -> list[str]:
    """Describe how each column was read."""
    kinds: dict[str, list[str]] = {}
    for j, name in enumerate(_short_names(record)):
        labels = [shortened(label, _NAME_WIDTH) for label in record.categories.get(j, ())]
        if not labels:
            kind = "Continuous"
        elif len(labels) == 2:
            kind = f"Binary, with {labels[1]} high"
        else:
            kind = f"Ordinal, {' < '.join(labels)}"
        kinds.setdefault(kind, []).append(name)
    if not record.categories:
        kinds["Continuous"] = ["all columns"]
    lines = [f"{kind}: {listing(names, ', ', 30)}" for kind, names in kinds.items()]
    return [*lines, f"Missing cells: {record.missing or 'none'}"]


def _account(record: Record) -> list[str]:
    account, lines = record.account, []

    def names(items: tuple[str, ...]) -> str:
        return listing([shortened(name, _NAME_WIDTH) for name in items], ", ", 10)

    if account.left_out:
        reasons = [f"{count:,} with {shortened(reason, _NAME_WIDTH)}" for reason, count in account.left_out.items()]
        lines.append(f"Rows left out: {', '.join(reasons)}")
    if account.controls:
        lines.append(f"Controlled for: {names(account.controls)}")
    if account.control_forms:
        pairs = zip(account.controls, account.control_forms, strict=True)
        forms = [f"{shortened(name, _NAME_WIDTH)} ({form})" for name, form in pairs]
        lines.append(f"Taken out as: {listing(forms, ', ', 30)}")
    if account.within is not None:
        lines.append(f"Within: {names((account.within,))}, of which there are {account.num_clusters:,}")
    if account.has_ranks:
        lines.append("By ranks: continuous columns were replaced by their normal scores")
    if account.coarse and account.within is None:
        lines.append(f"Few whole values: {names(account.coarse)}. If these are ratings, name them in ordinal=")
    return lines


def _matrix(record: Record) -> _Table:
    """Tabulate the lower triangle of the means. If a name is too long to head a column, the variables are numbered."""
    structure, names = record.constraint._structure, _short_names(record)
    means = structure.matrix(record.free.mean((0, 1)))
    headings = names
    if max(map(len, names)) > 7:
        headings = [f"({k + 1})" for k in range(len(names))]
        names = [f"{heading} {name}" for heading, name in zip(headings, names, strict=True)]
    rows = []
    for i, name in enumerate(names):
        cells = [f"[{means[i, j]:.2f}]" if structure.known[i, j] else f"{means[i, j]:.2f}" for j in range(i)]
        rows.append([name, *cells, "1", *[""] * (len(names) - i)])
    return _Table(headings, rows)


def _pairs(record: Record) -> list[str | _Table]:
    free, structure = record.free.reshape(-1, record.free.shape[-1]), record.constraint._structure
    count = free.shape[1]
    shown = np.arange(count) if count <= _MAX_LISTED else np.argsort(-abs(free.mean(0)), kind="stable")[:_STRONGEST]
    rows, pairs = [], record.constraint.free_pairs
    for k in shown.tolist():
        draws = free[:, k]
        figures = [f"{figure:.3f}" for figure in (draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95]))]
        figures += [f"{record.diagnostics.effective[k]:.0f}", f"{record.diagnostics.r_hat[k]:.3f}"]
        i, j = pairs[k]
        rows.append([record.pair_name(k, _NAME_WIDTH), *figures, structure.restriction(i, j, _NAME_WIDTH)])
    items: list[str | _Table] = [_Table(list(_FIGURES), rows)]
    if len(shown) < count:
        items.append(f"These are the strongest {len(shown)} of {count:,}. summary() has them all.")
    return items


def _pull(record: Record) -> list[str]:
    if record.account.pull is None:
        return []
    size, in_sds = record.account.pull
    return [
        f"The prior pulls the means {'toward' if in_sds < 0 else 'away from'} zero: they lie about {abs(size):.2g}, or "
        f"{abs(in_sds):.1f} sds, from the sample's own correlations. If the truth is near those, the intervals hold it "
        "less often than they say. More rows or fewer variables would lessen the pull."
    ]


def _health(record: Record) -> str:
    (chains, draws), (effective, r_hat) = record.diverging.shape, record.diagnostics
    divergences = _counted(int(record.diverging.sum()), "divergence") if record.diverging.any() else "no divergences"
    text = f"{_counted(chains, 'chain')} of {_counted(draws, 'draw')}, {divergences}"
    if np.isfinite(effective).any():
        text += f", least n_eff {np.nanmin(effective):,.0f}, largest r_hat {np.nanmax(r_hat):.3f}"
    return text


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
