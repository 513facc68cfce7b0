"""SpaceEx's constraints, as relations between lists of words.

Arithmetic is spelled as in a model file, so an expression is never parsed: its names are only replaced.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from sthybrid.formulas.formula import Formula
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import FormulaError
from sthybrid.modelfiles.places import refusal

Words = tuple[str, ...]  # an expression. A derivative, or a value after a jump, is a name that ends in '

_NAME = r"[^\W\d][\w.]*"
_WORD = re.compile(
    rf"\s*(?:((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|{_NAME}(?:\s*')?|[<>=:]=|&&|\|\||[-+*/^(),<>=&|\[\]])|(\S))"
)
_SPELLINGS = {"&&": "&", "||": "|", "=": "==", "and": "&", "or": "|"}
_SIGNS = ("<", "<=", ">", ">=", "==", ":=")
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_DEEPEST = 100  # brackets


class Relation(NamedTuple):
    """left sign right. With the sign "|", `options` are lists of relations of which one must hold."""

    left: Words
    sign: str
    right: Words
    place: str
    options: tuple[tuple["Relation", ...], ...] = ()

    @property
    def names(self) -> set[str]:
        inner = (name for option in self.options for relation in option for name in relation.names)
        return {*names_in(self.left), *names_in(self.right), *inner}

    def mapped(self, change: Callable[[Words], Words]) -> "Relation":
        options = tuple(tuple(relation.mapped(change) for relation in option) for option in self.options)
        return self._replace(left=change(self.left), right=change(self.right), options=options)

    def about(self, name: str) -> tuple[str, Words] | None:
        """The sign and the other side, if `name` stands alone on one side."""
        for own, sign, other in (
            (self.left, self.sign, self.right),
            (self.right, _MIRRORED.get(self.sign, self.sign), self.left),
        ):
            if own == (name,) and name not in other:
                return sign, other
        return None

    def solved(self, name: str) -> Words | None:
        """What an equality makes of `name`, if that stands alone or is a factor in just one term of a sum."""
        if self.sign != "==":
            return None
        if found := self.about(name):
            return found[1]
        terms = _terms(self.left) + [("-" if sign == "+" else "+", term) for sign, term in _terms(self.right)]
        own = [(sign, term) for sign, term in terms if name in term]
        if len(own) > 1:
            return None
        own_sign, own_term = own[0]
        as_factor = [*_split(own_term, ("*",))].count((name,))
        if as_factor != 1 or own_term.count(name) != 1:
            return None
        rest = [
            word
            for sign, term in terms
            if name not in term
            for word in ("-" if sign == own_sign else "+", *term)
        ]
        numerator = tuple(rest or "0")
        factor = substituted(own_term, {name: ("1",)})
        if factor == ("1",):
            return numerator
        return (*bracketed(numerator), "/", *bracketed(factor))

    def __str__(self) -> str:
        """As a condition of a model file, which has no test of equality."""
        if self.options:
            return "(" + " or ".join(map(conjunction, self.options)) + ")"
        left, right = text_of(self.left), text_of(self.right)
        return f"{right} <= {left} <= {right}" if self.sign == "==" else f"{left} {self.sign} {right}"


def relations(text: str, place: str) -> list[Relation]:
    """The relations that must all hold. A chain a <= x <= b gives two, and false gives 1 <= 0."""
    return _relations(words_of(text, place), place, text, 0) if text.strip() else []


def words_of(text: str, place: str) -> Words:
    words = []
    for match in _WORD.finditer(text.rstrip()):
        if match[2]:
            raise refusal(
                place, f"{match[2]!r} cannot be simulated, or has no meaning here.", text, *match.span(2)
            )
        words.append(_SPELLINGS.get(match[1], "".join(match[1].split())))
    return tuple(words)


def _relations(words: Words, place: str, text: str, depth: int) -> list[Relation]:
    if depth > _DEEPEST or words.count("(") != words.count(")"):
        raise refusal(place, "The brackets here do not match, or are nested too deeply.", text, 0, len(text))
    if len(options := _split(words, ("|",))) > 1:
        return [
            Relation((), "|", (), place, tuple(tuple(_relations(o, place, text, depth + 1)) for o in options))
        ]
    if len(parts := _split(words, ("&",))) > 1:
        return [relation for part in parts if part for relation in _relations(part, place, text, depth + 1)]
    sides = _split(words, _SIGNS)
    if len(sides) == 1 and words[:1] == ("(",) and words[-1] == ")":
        return _relations(words[1:-1], place, text, depth + 1)
    if len(words) == 1 and words[0].lower() == "true":
        return []
    if len(words) == 1 and words[0].lower() == "false":
        return [Relation(("1",), "<=", ("0",), place)]
    if len(sides) == 1 or not all(sides):
        raise refusal(place, f"Expected a relation such as x <= 1, not {text_of(words)[:60]!r}.")
    signs = [words[end - 1] for end in itertools.accumulate(len(side) + 1 for side in sides[:-1])]
    if sides[-1][0] == "[" and len(ends := _split(sides[-1][1:-1], (",",))) == 2:
        after = (sides[0][0].rstrip("'") + "'",) if signs[0] == ":=" else sides[0]
        return [Relation(after, sign, end, place) for sign, end in zip((">=", "<="), ends, strict=True)]
    return [Relation(*parts, place) for parts in zip(sides, signs, sides[1:], strict=False)]


def _split(words: Words, marks: Iterable[str]) -> list[Words]:
    """At each of `marks` that is outside all brackets."""
    parts = []
    depth = 0
    start = 0
    for k, word in enumerate(words):
        depth += (word == "(") - (word == ")")
        if depth == 0 and word in marks:
            parts.append(words[start:k])
            start = k + 1
    return [*parts, words[start:]]


def _terms(words: Words) -> list[tuple[str, Words]]:
    terms: list[tuple[str, Words]] = [("+", ())]
    parts = _split(words, "+-")
    ends = itertools.accumulate(len(part) + 1 for part in parts)
    for part, end in zip(parts, ends, strict=True):
        sign, term = terms.pop()
        term += part
        mark = words[end - 1] if end <= len(words) else ""  # the + or - after this part
        if not mark:
            terms.append((sign, term))
        elif not term:  # two signs in a row
            terms.append(("+" if sign == mark else "-", ()))
        elif term[-1] in "*/^":  # the sign of an operand, as in a * -b
            terms.append((sign, (*term, mark)))
        else:
            terms += [(sign, term), (mark, ())]
    return terms


def names_in(words: Words) -> list[str]:
    """Those that are not functions."""
    return [
        word
        for word, after in zip(words, (*words[1:], ""), strict=False)
        if (word[0].isalpha() or word[0] == "_") and after != "("
    ]


def bracketed(words: Words) -> Words:
    return words if len(words) == 1 else ("(", *words, ")")


def substituted(words: Words, values: Mapping[str, Words]) -> Words:
    if len(words) == 1:
        return values.get(words[0], words)
    found: list[str] = []
    for word, after in zip(words, (*words[1:], ""), strict=False):
        if word in values and after != "(":  # before a bracket it names a function
            found += bracketed(values[word])
        else:
            found.append(word)
    return tuple(found)


def text_of(words: Words) -> str:
    """With spaces around a sum, and none around a product."""
    spaced = []
    for before, word in zip(("(", *words), words, strict=False):
        is_sum = word in "+-" and before not in "(,+-*/^"
        would_merge = before[-1].isalnum() and word[0].isalnum()
        if is_sum:
            spaced.append(f" {word} ")
        elif word == ",":
            spaced.append(", ")
        elif would_merge:
            spaced.append(f" {word}")
        else:
            spaced.append(word)
    return "".join(spaced)


def conjunction(parts: Iterable[Relation]) -> str:
    return " and ".join(dict.fromkeys(map(str, parts))) or "true"


def value_of(words: Words, known: Mapping[str, float], place: str) -> float:
    """The value of an expression, which is also checked. It is NaN if it reads a name that is not known."""
    try:
        formula = _parsed(words)
    except FormulaError as error:
        raise refusal(place, error.message, text_of(words), error.start, error.end) from None
    return float(formula.evaluate({name: known.get(name, float("nan")) for name in names_in(words)}))


@lru_cache(maxsize=4096)
def _parsed(words: Words) -> Formula:
    """A network repeats its expressions from mode to mode."""
    return parse_formula(text_of(words), Scope(names_in(words), ()))
