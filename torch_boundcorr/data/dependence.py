"""Find the columns that others determine exactly, which would make the correlation matrix singular."""

import numpy as np

from ..support.dtypes import Array
from .controls import DETERMINED, Design, take_out

__all__ = ["describe", "determined", "determined_where_seen"]


def describe(name: str | int, others: list[str | int]) -> str:
    return (
        f"the column {name!r} is determined exactly by {', '.join(map(repr, others))}, so the correlation matrix is "
        "singular"
    )


def determined(correlations: Array, count: float) -> dict[int, list[int]]:
    """Each column that earlier ones determine, with those that it needs. With few rows, only a pair can show that."""
    found: dict[int, list[int]] = {}
    rest = correlations.copy()
    for j in range(len(rest)):
        free = [k for k in range(j) if k not in found]
        if count - 1 <= len(free):  # so many columns would determine any other
            break
        if rest[j, j] < DETERMINED:
            weights = np.linalg.solve(correlations[np.ix_(free, free)], correlations[free, j])
            found[j] = [k for k, weight in zip(free, weights, strict=True) if abs(weight) > 1e-5]
        else:
            rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j + 1 :, j]) / rest[j, j]
    for later, earlier in np.argwhere(np.tril(1 - correlations**2 < DETERMINED, -1)).tolist():
        found.setdefault(later, [earlier])
    return found


def determined_where_seen(columns: Array, is_seen: Array, correlations: Array, design: Design) -> dict[int, list[int]]:
    """A relation counts if it holds on all the rows that have its columns. Complete rows and pairs suggest them."""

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
