"""Find the columns that others determine exactly, which would make the correlation matrix singular."""

import numpy as np

from ...support.dtypes import Array
from .controls import DETERMINED, Design, take_out
from .residuals import pairwise_correlations

__all__ = ["describe", "determined", "determined_where_seen", "recoded"]

# Two ordinal columns agree on fewer rows than this by chance alone.
_MIN_ROWS_OF_COPY = 10


def describe(name: str | int, others: list[str | int]) -> str:
    return (
        f"the column {name!r} is determined exactly by {', '.join(map(repr, others))}, so the correlation matrix is "
        "singular"
    )


def determined(correlations: Array, count: float) -> dict[int, list[int]]:
    """Find each column that others determine, with those others. With few rows, only a pair can show that."""
    relations: dict[int, Array] = {}
    rest = correlations.copy()
    for j in range(len(rest)):
        free = [k for k in range(j) if k not in relations]
        if count - 1 <= len(free):  # so many columns would determine any other
            break
        if rest[j, j] < DETERMINED:
            relations[j] = -np.eye(1, len(rest), j)[0]
            relations[j][free] = np.linalg.solve(correlations[np.ix_(free, free)], correlations[free, j])
        else:
            rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j + 1 :, j]) / rest[j, j]
    found: dict[int, list[int]] = {}
    left = list(relations.values())
    while left:
        weights = left.pop(0)
        members = np.flatnonzero(abs(weights) > 1e-5).tolist()
        derived = _derived_member(members, weights, correlations)
        found[derived] = [k for k in members if k != derived]
        left = [other - other[derived] / weights[derived] * weights for other in left]
    for later, earlier in np.argwhere(np.tril(1 - correlations**2 < DETERMINED, -1)).tolist():
        if earlier not in found:
            found.setdefault(later, [earlier])
    return found


def _derived_member(members: list[int], weights: Array, correlations: Array) -> int:
    """Of columns whose weighted sum is 0, pick the one that is a total of related others, or else the last."""
    for member in members if len(members) > 2 else ():
        parts = [k for k in members if k != member]
        is_total = (weights[parts] * weights[member] < 0).all()
        # A change score is a part too, as after = before + change, but it goes against the other part.
        if is_total and (len(parts) > 2 or correlations[parts[0], parts[1]] > 0):
            return member
    return members[-1]


def recoded(columns: Array, ordinal: list[int]) -> dict[int, int]:
    """Find each ordinal column that repeats an earlier one or turns it round, with that one. Gaps are NaN."""
    if len(ordinal) < 2:
        return {}
    codes = columns[ordinal]
    correlations, overlaps = pairwise_correlations(np.nan_to_num(codes), ~np.isnan(codes))
    is_copy = np.tril((1 - correlations**2 < 1e-10) & (overlaps >= _MIN_ROWS_OF_COPY), -1)
    return {ordinal[later]: ordinal[earlier] for later, earlier in np.argwhere(is_copy)[::-1].tolist()}


def determined_where_seen(columns: Array, is_seen: Array, correlations: Array, design: Design) -> dict[int, list[int]]:
    """Find exact relations among columns with gaps. One counts if it holds on all the rows that have its columns."""

    def among(chosen: list[int]) -> dict[int, list[int]]:
        rows = np.asarray(is_seen[chosen].all(0))
        if len(chosen) < 2 or rows.sum() <= max(len(chosen), 3):
            return {}
        own = columns[chosen]
        residuals = [take_out(column, rows, design) for column in own]
        degrees = residuals[0].degrees
        if degrees < max(len(chosen), 3) or min(residual.share for residual in residuals) < DETERMINED:
            return {}
        found = determined(own @ own.T / degrees, degrees + 1)
        return {chosen[j]: [chosen[k] for k in needs] for j, needs in found.items()}

    suspects = [[*needs, j] for j, needs in among(list(range(len(columns)))).items()]
    # The controls were fitted to each column's own rows, which blurs a copy a little.
    suspects += np.argwhere(np.triu(abs(correlations) > (0.99 if design.spent else 1 - 1e-9), 1)).tolist()
    return {j: needs for chosen in suspects for j, needs in among(chosen).items()}
