"""The order of the words in a column of answers."""

import re
from typing import Any

from ...tables.cells import tidy

__all__ = ["carried_numbers", "guessed_order", "is_non_answer", "known_order"]

# Each scale runs from low to high. Words that share a level are separated by a bar.
_SCALES = [
    "strongly disagree|disagree strongly|completely disagree, disagree, somewhat disagree|slightly disagree|"
    "disagree a little, neutral|undecided|neither|neither agree nor disagree|neither disagree nor agree, "
    "somewhat agree|slightly agree|agree a little, agree, strongly agree|agree strongly|completely agree",
    "very dissatisfied, dissatisfied, somewhat dissatisfied, neutral|neither satisfied nor dissatisfied, "
    "somewhat satisfied, satisfied, very satisfied",
    "very unlikely, unlikely, somewhat unlikely, neutral|neither likely nor unlikely, somewhat likely, likely, "
    "very likely",
    "never, almost never, rarely|seldom, occasionally, sometimes, often|frequently, very often|usually, "
    "almost always, always",
    "not at all, slightly|a little, somewhat|moderately, quite a bit, very|very much|a lot, extremely",
    "very poor|very bad, poor|bad, fair|average, good, very good, excellent",
    "none, very low, low, medium|moderate, high, very high",
    "none, mild, moderate, severe",
    "negative, neutral, positive",
    *("no, yes", "n, y", "false, true", "f, t", "wrong, right", "incorrect, correct", "fail, pass", "off, on"),
    *("absent, present", "nein, ja", "falsch, wahr", "non, oui", "faux, vrai"),
]
_LEVELS = [{word: k for k, level in enumerate(scale.split(", ")) for word in level.split("|")} for scale in _SCALES]
_DENIALS = ("un", "not ", "no ", "non", "non-")
# Where the order is a guess, these words come after any other.
_HIGH = ("high", "agree", "right", "correct", "pass", "good", "present", "positive", "ja", "oui", "wahr", "vrai", "on")
# These patterns match "Often (4)", "4 - Often", "Often = 4" and "4".
_SET_APART = re.compile(r"\D*[(\[](-?\d+)[)\]]\D*|(-?\d+)(?:\.0+|[\s.:=)-]\D*)?|\D*(?:[=:]| -) ?(-?\d+)")
_NON_ANSWER = re.compile(
    r"[\W\d]*(i )?(do(n'?t| not|es not) (know|apply)|dk|d/k|refus(ed|al)|declined?|no (answer|opinion|response)|"
    r"not (applicable|answered|asked|ascertained|stated|available)|n/?a|inapplicable|iap|missing|unknown|skipped|"
    r"(prefer|rather) not|can(no|')?t (say|choose))\b.*"
)
_ANY_NUMBER = re.compile(r"(?<!\w)-?\d+(?:\.\d+)?")


def known_order(words: list[str]) -> list[str] | None:
    """Order words from low to high if they are levels of a common scale, or a word and its denial.

    Otherwise return None.
    """
    plain = {word: tidy(word.replace("_", " ")).casefold() for word in words}
    for levels in _LEVELS:
        places = {word: levels[own] for word, own in plain.items() if own in levels}
        if len(set(places.values())) == len(words):
            return sorted(words, key=places.__getitem__)
    if len(words) == 2:
        for low, high in (words, words[::-1]):
            if plain[low] in [denial + plain[high] for denial in _DENIALS]:
                return [low, high]
    return None


def is_non_answer(word: Any) -> bool:
    """Say whether a label, such as "Don't know", says that no answer on the scale was given."""
    return isinstance(word, str) and bool(
        _NON_ANSWER.fullmatch(tidy(word.replace("_", " ").replace("’", "'")).casefold())
    )


def guessed_order(words: list[str]) -> list[str]:
    return sorted(words, key=lambda word: (word.casefold() in _HIGH, word.casefold()))


def carried_numbers(words: list[str], is_ordinal: bool) -> list[float] | None:
    """Return the number that each word carries, or None unless each has its own.

    Unless the column is known to be ordinal, a number must be set apart, and the words must differ in more than it.
    That keeps out labels such as "site 3".
    """
    matches = [_SET_APART.fullmatch(word) for word in words]
    found = [float(match[match.lastindex or 0]) for match in matches if match]
    if is_ordinal and len(found) < len(words):
        found = [float(match[0]) for match in map(_ANY_NUMBER.search, words) if match]
    if not is_ordinal and len({re.sub(r"\d", "", word) for word in words}) == 1:
        return None
    return found if len(set(found)) == len(words) else None
