"""The text of a formula as tokens, with pasted typography read as what it stands for."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple


class FormulaError(Exception):
    """What is wrong with the characters from `start` to `end` of a formula."""

    def __init__(self, message: str, start: int, end: int) -> None:
        super().__init__(message)
        self.message = message
        self.start = start
        self.end = end


class Token(NamedTuple):
    """A "number", "name", "superscript" or "symbol" in its plain spelling, or the "end"."""

    kind: str
    text: str
    start: int
    end: int

    def error(self, message: str) -> FormulaError:
        return FormulaError(message, self.start, self.end)


MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
INVISIBLE = "\u200b\u200e\u200f\u2060\ufeff"
DECIMAL_COMMA = "Write decimals with a point, as in 0.5, and thousands with no separator."
COMMA_IN_NUMBER = (
    f"This comma seems to lie within a number. {DECIMAL_COMMA} If it parts two entries, put a space after it."
)
LEADING_ZERO = re.compile("0[0-9]")

# One character for one, so that positions still hold in the text as it was written.
_PLAIN: dict[int, int | str] = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE, " ")),
    **str.maketrans(dict.fromkeys("×·⋅∙∗", "*") | dict.fromkeys("÷∕⁄", "/")),
}
_SPELLINGS = {
    **{"**": "^", ".^": "^", ".*": "*", "./": "/", "≤": "<=", "⩽": "<=", "≦": "<=", "≥": ">=", "⩾": ">="},
    **{"≧": ">=", "&&": "and", "&": "and", "∧": "and", "||": "or", "|": "or", "∨": "or"},
    **{"!": "not", "~": "not", "¬": "not"},
}
_EQUALITY = (
    "Formulas have no test of equality, since a continuously changing value is almost never exactly equal to "
    'another. Use <= or >=. To fire an edge when a passes b, write crossing = "a - b".'
)
_REFUSED = {
    **dict.fromkeys(("==", "=", "!=", "~=", "<>", "≠"), _EQUALITY),
    **dict.fromkeys("{}", "Group with round brackets."),
    **dict.fromkeys(
        "'′",
        'To use a derivative such as x\', make it a state variable v and give x the flow "v". In a claim '
        "you can write der(x). For a transpose, write transpose(A), or just x @ y for two vectors.",
    ),
    ";": "Write a vector as [1, 2], and a matrix by rows as [[1, 2], [3, 4]].",
    "=<": "Write <=.",
    "=>": "Write >=.",
    "%": "Write mod(a, b) for a remainder, and 0.05 for 5%.",
    "//": "Write floor(a/b).",
    "°": "Angles are in radians: write 30*pi/180 for 30°.",
    "?": "Write if(condition, a, b).",
    ".": "A formula is mathematics, not code: write sin(x), with no module or attribute.",
    "\\": "A formula is plain text, not LaTeX: write sin(x) and a/b.",
    "#": "A comment goes after the closing quote.",
}
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_SYMBOLS = sorted([*_SPELLINGS, *_REFUSED, "<=", ">=", *"+-*/^<>(),@[]:"], key=len, reverse=True)
_TOKEN = re.compile(
    rf"(?P<space>\s+)|(?P<number>(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<superscript>[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)|(?P<symbol>{'|'.join(map(re.escape, _SYMBOLS))})"
)
# 9·81 is a decimal in some countries and a product in others; 3·10^8 is a product in all.
_RAISED_POINT = re.compile(r"(?<![\w.^])[0-9]+·(?!10(?:\^|\*\*|[⁺⁻⁰¹²³⁴-⁹]))[0-9]+")


def tokenize(text: str) -> Iterator[Token]:
    """The tokens of `text`, the last of them its end."""
    if raised := _RAISED_POINT.search(text):
        raise FormulaError(
            "This raised dot is ambiguous. Write . for a decimal point, or * for a product.", *raised.span()
        )
    plain = text.translate(_PLAIN)
    start = 0
    while start < len(plain):
        match = _TOKEN.match(plain, start)
        token = _matched(match) if match else _name(plain, start)
        if token.kind != "space":
            yield token
        start = token.end
    yield Token("end", "", start, start + 1)


def is_name(text: str) -> bool:
    """Whether a formula reads `text` as one name."""
    return text[:1].isidentifier() and all(map(_continues_name, text))


def normal(name: str) -> str:
    """The form that look-alike names share, such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


def _continues_name(character: str) -> bool:
    # Unicode counts the n of xⁿ as a letter, and would make the name xn of it.
    if ord(character) in _PLAIN or unicodedata.decomposition(character).startswith("<super>"):
        return False
    return f"a{character}".isidentifier() or "₀" <= character <= "₉"


def _matched(match: re.Match[str]) -> Token:
    token = Token(str(match.lastgroup), match[0].translate(_SUPERSCRIPTS), *match.span())
    if token.kind == "symbol":
        if token.text in _REFUSED:
            raise token.error(f"{token.text!r} cannot be used here. {_REFUSED[token.text]}")
        return token._replace(text=_SPELLINGS.get(token.text, token.text))
    if token.kind != "space":
        size = abs(float(token.text))
        if size == math.inf or (size == 0 and re.match("[0_.]*[1-9]", token.text)):
            raise token.error("This number is outside the range of double precision, 1e-308 to 1e308.")
    return token


def _name(text: str, start: int) -> Token:
    first, end = text[start], start + 1
    if first == "√":
        return Token("name", "sqrt", start, end)
    if not is_name(first):
        what = f"{first!r} ({unicodedata.name(first, 'not a printable character').lower()})"
        raise FormulaError(f"{what} has no meaning in a formula. Remove it, or spell it out.", start, end)
    while end < len(text) and _continues_name(text[end]):
        end += 1
    return Token("name", text[start:end], start, end)
