"""Parse hypotheses about correlations. Nothing in them is ever evaluated.

hypothesis = statement {"&" statement}
statement  = side comparison side {comparison side}, which may stand in brackets
side       = term | "(" term {"," term} ")"
term       = number | (name ("~" | "~~") name | name"_with_"name) ["[" label "]"]
"""

import re
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple, NoReturn

from ..tables.sources import is_sequence

__all__ = ["Correlation", "Hypothesis", "Relation", "parse", "split"]

MAX_LENGTH, MAX_HYPOTHESES, _MAX_RELATIONS = 10_000, 50, 2_000
_TOKEN = re.compile(
    r"\s*(?:(?P<quoted>`[^`]*`)|(?P<label>\[(?:\s*`[^`]*`\s*|[^\]]*)\])|(?P<comparison>[<>=]=?|[≤≥])|(?P<tilde>~~?)"
    r"|(?P<mark>&&?|[(),;])|(?P<word>[^\s`\[\]<>=≤≥~&(),;!]+)|(?P<stray>\S))"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


class Correlation(NamedTuple):
    """Its two variables and its group, each as the finder gave it."""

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


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str) -> list[_Token]:
    found = [(str(match.lastgroup), match) for match in _TOKEN.finditer(text.rstrip())]
    return [_Token(match[kind][0] if kind == "mark" else kind, match[kind], match.start(kind)) for kind, match in found]


def split(given: Any) -> list[str]:
    """The hypotheses in a string, or in a list of strings."""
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
    """Each finder raises a ValueError for what it does not know, and the place is added to it."""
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
        return self.take(*kinds) or self.fail(
            token, f"expected {what}, but found {repr(token.text) if token.text else 'the end'}"
        )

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
                self.fail(start, "this compares no correlation")
            if is_bracketed:
                self.expect("')'", ")")
        self.expect("'&' or the end", "end")
        return found

    def is_bracketed(self) -> bool:
        """Whether the next bracket holds a comparison, and not a list."""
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
            other = self.expect("a name", "word", "quoted")
            pair = (
                self.found(token, self.find_variable, name),
                self.found(other, self.find_variable, other.text.strip("`")),
            )
        elif _NUMBER.fullmatch(number := token.text.replace("−", "-")):
            return float(number)
        elif "_with_" in name:
            pair = self.found(token, self.joined, name)
        else:
            self.fail(
                token, f"{name!r} is no correlation such as a~b, nor a number. Put backticks round an awkward name"
            )
        if pair[0] == pair[1]:
            self.fail(token, "a variable's correlation with itself is always 1")
        label = self.take("label")
        return Correlation(
            *pair, self.found(label or token, self.find_group, label and label.text[1:-1].strip().strip("`"))
        )

    def found(self, token: _Token, find: Callable[[Any], Any], name: Any) -> Any:
        try:
            return find(name)
        except ValueError as error:
            self.fail(token, str(error))

    def joined(self, word: str) -> tuple[Any, Any]:
        """BFpack's a_with_b. A name may itself hold _with_."""
        errors = []
        for match in list(re.finditer("(?=_with_)", word))[:8]:
            try:
                return self.find_variable(word[: match.start()]), self.find_variable(word[match.start() + 6 :])
            except ValueError as error:
                errors.append(error)
        raise errors[0]
