"""Parse hypotheses about correlations. Nothing in them is ever evaluated.

hypothesis = statement {"&" statement}
statement  = side comparison side {comparison side}, which may stand in brackets
side       = term | "(" term {"," term} ")"
term       = number | (name ("~" | "~~") name | name"_with_"name) ["[" label "]"] | name"_with_"name"_in_"label
"""

import re
from collections.abc import Callable
from itertools import pairwise, product
from typing import Any, NamedTuple, NoReturn

from ..support.messages import BARE_NAME
from ..tables.sources import is_sequence

__all__ = ["Correlation", "Hypothesis", "Relation", "parse", "split"]

MAX_LENGTH, MAX_HYPOTHESES, _MAX_RELATIONS = 10_000, 50, 2_000
_TOKEN = re.compile(
    r"\s*(?:(?P<quoted>`[^`]*`)|(?P<label>\[(?:\s*`[^`]*`\s*|[^\]]*)\])|(?P<comparison>[<>=]=?|[≤≥])|(?P<tilde>~~?)"
    rf"|(?P<mark>&&?|[(),;])|(?P<word>{BARE_NAME})|(?P<stray>\S))"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_OPERATORS = tuple("-−+*/")
_NO_ARITHMETIC = (
    "sums, differences and multiples of correlations are not supported: each side is one correlation or one number. "
    "For a posterior probability, work it out from fit(...).correlations"
)
_NO_MINUS = (
    "a minus sign before a correlation is not supported. To test this, turn one of its variables round in the data, "
    "as in data.assign(c=-data.c), which changes the sign of each correlation that has it"
)


class Correlation(NamedTuple):
    """A correlation in a hypothesis: its two variables and its group, each as the caller's finder returned it."""

    first: Any
    second: Any
    group: Any


class Relation(NamedTuple):
    """``larger`` > ``smaller``, or the two are equal. Each is a number or a correlation."""

    larger: Any
    smaller: Any
    is_equality: bool


class Hypothesis(NamedTuple):
    text: str
    relations: list[Relation]

    def correlations(self) -> list[Correlation]:
        terms = [term for relation in self.relations for term in (relation.larger, relation.smaller)]
        return [term for term in terms if isinstance(term, Correlation)]

    def with_each(self, change: Callable[[Correlation], Correlation]) -> "Hypothesis":
        def changed(term: Any) -> Any:
            return change(term) if isinstance(term, Correlation) else term

        relations = [
            Relation(changed(larger), changed(smaller), is_equal) for larger, smaller, is_equal in self.relations
        ]
        return Hypothesis(self.text, relations)


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str) -> list[_Token]:
    found = [(str(match.lastgroup), match) for match in _TOKEN.finditer(text.rstrip())]
    return [_Token(match[kind][0] if kind == "mark" else kind, match[kind], match.start(kind)) for kind, match in found]


def split(given: Any) -> list[str]:
    """Return the hypotheses in a string, or in a list of strings."""
    texts = []
    for item in given if is_sequence(given) else [given]:
        if not isinstance(item, str):
            raise ValueError(f"a hypothesis must be a string, such as 'a~b > 0', but is {item!r}")
        if len(item) > MAX_LENGTH:
            raise ValueError(
                f"the hypothesis {item[:40]!r}... has {len(item):,} characters, above the limit of {MAX_LENGTH:,}"
            )
        cuts = [-1, *(token.place for token in _tokens(item) if token.kind == ";"), len(item)]
        texts += [part for start, end in zip(cuts, cuts[1:], strict=False) if (part := item[start + 1 : end].strip())]
        if len(texts) > MAX_HYPOTHESES:
            raise ValueError(f"there are more hypotheses than the limit of {MAX_HYPOTHESES}")
    if not texts:
        raise ValueError("there is no hypothesis. Write one such as 'a~b > 0'")
    return texts


def parse(text: str, find_variable: Callable[[str], Any], find_group: Callable[[str | None], Any]) -> Hypothesis:
    """Parse a hypothesis. A finder raises a ValueError for an unknown name, to which this adds the name's position."""
    return Hypothesis(text, _Parser(text, find_variable, find_group).relations())


class _Parser:
    def __init__(self, text: str, find_variable: Callable[[str], Any], find_group: Callable[[str | None], Any]) -> None:
        self.text, self.find_variable, self.find_group = text, find_variable, find_group
        self.tokens, self.at = [*_tokens(text), _Token("end", "", len(text))], 0

    def fail(self, token: _Token, reason: str) -> NoReturn:
        start = max(0, token.place - 60)
        shown = re.sub(r"\s", " ", self.text[start : token.place + 40])
        raise ValueError(
            f"{reason}, at character {token.place + 1} of the hypothesis\n  {shown}\n  {' ' * (token.place - start)}^"
        ) from None

    def take(self, *kinds: str) -> _Token | None:
        if self.tokens[self.at].kind not in kinds:
            return None
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, what: str, *kinds: str) -> _Token:
        token = self.tokens[self.at]
        if self.take(*kinds):
            return token
        if token.text.startswith(_OPERATORS):
            self.fail(token, _NO_ARITHMETIC)
        self.fail(token, f"expected {what}, but found {repr(token.text) if token.text else 'the end'}")

    def relations(self) -> list[Relation]:
        found: list[Relation] = []
        while not found or self.take("&"):
            is_bracketed = self.is_bracketed() and self.take("(")
            start, count, left = self.tokens[self.at], len(found), self.side()
            sign: _Token | None = self.expect("<, > or =", "comparison")
            while sign:
                right = self.side()
                if len(found) + len(left) * len(right) > _MAX_RELATIONS:
                    self.fail(sign, f"this makes more comparisons than the limit of {_MAX_RELATIONS:,}")
                pairs = product(right, left) if sign.text[0] in "<≤" else product(left, right)
                found += [Relation(*pair, sign.text[0] == "=") for pair in pairs]
                left, sign = right, self.take("comparison")
            if not any(isinstance(side, Correlation) for relation in found[count:] for side in relation):
                self.fail(start, "this compares only numbers, and no correlation")
            if is_bracketed:
                self.expect("')'", ")")
        self.expect("'&' or the end", "end")
        return found

    def is_bracketed(self) -> bool:
        """Return whether the next bracket holds a comparison, and not a list."""
        depth = 0
        for token in self.tokens[self.at :]:
            depth += (token.kind == "(") - (token.kind == ")")
            if depth <= 0 or token.kind == "comparison":
                break
        return depth > 0

    def side(self) -> list[Any]:
        if not self.take("("):
            return [self.term()]
        terms = [self.term()]
        while self.take(","):
            terms.append(self.term())
        self.expect("',' or ')'", ")")
        return terms

    def term(self) -> Any:
        token = self.expect("a correlation or a number", "word", "quoted")
        name = token.text.strip("`")
        if self.take("tilde"):
            first = self.variable(token)
            second = self.variable(self.expect("a name", "word", "quoted"))
            correlation = Correlation(first, second, self.group(token))
        elif _NUMBER.fullmatch(number := token.text.replace("−", "-")):
            return float(number)
        elif "_with_" in name:
            correlation = self.joined(token)
        else:
            self.fail_on_word(
                token, f"{name!r} is not a correlation such as a~b, nor a number. Put backticks round an awkward name"
            )
        if correlation.first == correlation.second:
            self.fail(token, "a variable's correlation with itself is always 1")
        return correlation

    def fail_on_word(self, token: _Token, reason: str) -> NoReturn:
        """Raise the error for an unknown word.

        Names may hold operators, so only such a word is taken for arithmetic.
        """
        follows_tilde = any(own.kind == "tilde" and later is token for own, later in pairwise(self.tokens))
        if token.kind == "word" and token.text.startswith(("-", "−")) and not follows_tilde:
            self.fail(token, _NO_MINUS)
        runs_on = follows_tilde and self.tokens[self.at].kind == "tilde"  # as in a~b-c~d
        is_multiple = re.match(r"[\d.]*[*/+]", token.text) or token.text.count("_with_") > 1
        if token.kind == "word" and (runs_on or is_multiple) and any(mark in token.text for mark in _OPERATORS):
            self.fail(token, _NO_ARITHMETIC)
        self.fail(token, reason)

    def variable(self, token: _Token) -> Any:
        try:
            return self.find_variable(token.text.strip("`"))
        except ValueError as error:
            self.fail_on_word(token, str(error))

    def group(self, term: _Token, label: str | None = None) -> Any:
        """Return the group that a term's own label names, or else the one in brackets after it, if any."""
        brackets = self.take("label") if label is None else None
        try:
            return self.find_group(brackets.text[1:-1].strip().strip("`") if brackets else label)
        except ValueError as error:
            self.fail(brackets or term, str(error))

    def joined(self, token: _Token) -> Correlation:
        """Parse BFpack's a_with_b and a_with_b_in_g. A name may itself hold _with_ or _in_, so each cut is tried."""
        cuts, errors = _cuts(token.text.strip("`"), "_with_"), []
        readings: list[tuple[str, str, str | None]] = [(first, second, None) for first, second in cuts]
        readings += [(first, second, label) for first, rest in cuts for second, label in _cuts(rest, "_in_")]
        for first, second, label in readings:
            try:
                pair = self.find_variable(first), self.find_variable(second)
            except ValueError as error:
                errors.append(error)
                continue
            return Correlation(*pair, self.group(token, label))
        self.fail_on_word(token, str(errors[-1]))


def _cuts(word: str, joint: str) -> list[tuple[str, str]]:
    """Return the first few ways to cut a word at a joint."""
    starts = [match.start() for match in re.finditer(f"(?={joint})", word)]
    return [(word[:start], word[start + len(joint) :]) for start in starts[:8]]
