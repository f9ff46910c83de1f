"""Notice a column that may not be what it seems: an identifier, a count of the rows, or one with a missing code."""

import re
from collections.abc import Mapping

import numpy as np

from ...support.dtypes import Array
from ...tables.variables import key

__all__ = ["count_up_to", "is_coarse", "is_identifier", "likely_codes", "likely_slips", "only_rises"]

_ID_WORDS = {"id", "uid", "uuid", "pid", "identifier"}
# These names may also belong to a measure, so the column's values must tell the rows apart too.
_CASE_WORDS = re.compile(
    r"(subj(ect)?|participant|respondent|person|patient|case|obs|record|serial)?(no|nr|num(ber)?|id)?"
)
# This matches codes such as 9, 99, 98, 77 and 999.9, with either sign.
_CODE = re.compile(r"9*[6-9]|8+|7+|6+|9+\.9+")
_MAX_COARSE = 7


def count_up_to(limit: int, values: Array) -> int:
    """Count the distinct values, up to a limit. The first few rows nearly always reach it."""
    for part in (values[:64], values):
        if (count := len(np.unique(part[~np.isnan(part)]))) >= limit:
            break
    return min(count, limit)


def _are_whole(values: Array) -> bool:
    return all(not (np.nan_to_num(part, posinf=0, neginf=0) % 1).any() for part in (values[:64], values))


def is_coarse(values: Array, most: int = _MAX_COARSE) -> bool:
    """Say whether a column has only a few whole values, which come again and again, as ratings do."""
    count = count_up_to(most + 1, values)
    return count <= most and 2 * count <= len(values) and _are_whole(values)


def is_identifier(name: str, values: Array) -> bool:
    """Return whether a column's name and its whole numbers say that it identifies cases or people."""
    words = [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]
    if not words or not _are_whole(values):
        return False
    if _ID_WORDS & {words[0], words[-1]}:
        return True
    if words == ["x"]:  # as R calls saved row names
        return len(values) >= 20 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
    return bool(_CASE_WORDS.fullmatch("".join(words))) and len(np.unique(values)) == len(values)


def only_rises(values: Array) -> bool:
    """Say whether a column counts the rows, or the calendar years.

    Any other column that rises cannot be told from a variable by which the table is sorted.
    """
    if len(values) < 8 or not (np.diff(values[:8]) >= 0).all():
        return False
    rises = np.diff(values)
    if values[0] in (0, 1):
        return bool((rises == 1).all())
    return bool(1500 < values[0] <= values[-1] - 7 < 2200 and np.isin(rises, (0, 1)).all())


def likely_codes(values: Array) -> list[float]:
    """Return the values at either end that look like codes, and stand well apart from the rest."""
    if not (_may_be_code(np.fmin.reduce(values)) or _may_be_code(np.fmax.reduce(values))):
        return []
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    # A code at one end would hide one at the other, so each end is judged without what might be one there.
    start, end = int(_may_be_code(levels[0]) and levels[0] < -1), len(levels) - _is_like_99(levels[-1])
    low = _codes_at_start(levels[:end], counts[:end]) or _codes_at_start(levels, counts)
    high = _codes_at_start(levels[start:][::-1], counts[start:][::-1])
    return sorted(low + high)


def _codes_at_start(levels: Array, counts: Array) -> list[float]:
    for size in range(min(3, len(levels) - 2), 0, -1):  # 97, 98 and 99 may all be codes
        outer, rest = levels[:size], levels[size:]
        if all(map(_may_be_code, outer)) and _stand_apart(outer, counts[:size].sum(), rest):
            if _are_tail_of_counts(levels, counts, size):
                return []
            return outer.tolist()
    return []


def _are_tail_of_counts(levels: Array, counts: Array, size: int) -> bool:
    """Say whether the first few levels are the rare large values of a count. The levels run from the outside in."""
    is_count = levels[-1] == 0 and len(levels) - size > 2 and levels[0] < 10 * (levels[size] + 1)
    return bool(is_count and counts[:size].max() <= counts[size] <= counts[size:].max() / 2)


def _is_like_99(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{abs(value):.7g}"))


def _may_be_code(value: float) -> bool:
    return _is_like_99(value) or (value <= 0 and float(value).is_integer())


def _stand_apart(outer: Array, count: int, rest: Array) -> bool:
    """Return whether the outer values stand apart from the rest.

    Both run from the outside in, and the outer fill ``count`` cells.
    """
    gap, span = abs(rest[0] - outer[-1]), np.ptp(rest)
    spacing = abs(np.diff(rest[:5])).max()  # how far apart the values are at this end
    if (outer < 0).all() and (rest >= 0).all() and all(value > -10 or _is_like_99(value) for value in outer):
        return bool(gap > spacing or (count > 1 and not _are_whole(rest)))
    if all(map(_is_like_99, outer)):
        return bool(gap > 2 * spacing and gap > (span / 2 if count > 1 else 0.9 * span))
    return bool(gap > 3 * span and len(rest) >= 5 and (count > 1 or outer[-1] < 0))


def likely_slips(sizes: Mapping[str, int]) -> dict[str, str]:
    """Match each rare label with a far commoner one from which it differs only in case, or by a closing full stop.

    Labels of similar frequency, such as the genotypes AA and Aa, are meant to differ.
    """
    commonest: dict[str, str] = {}
    slips = {}
    for label in sorted(sizes, key=sizes.__getitem__, reverse=True):
        common = commonest.setdefault(key(label).removesuffix("."), label)
        if 10 * sizes[label] < sizes[common]:
            slips[label] = common
    return slips
