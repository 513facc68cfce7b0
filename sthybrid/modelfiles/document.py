"""TOML as people type it, with the line of every key.

tomllib does the parsing. One pass before it notes where the keys stand, and rewrites what has a single
meaning but is not TOML 1.0: bare Greek keys, pasted minus signs, quotes and spaces, `.5`, `True`, and
inline tables that span lines or end in a comma.
"""

import bisect
import re
import tomllib
from dataclasses import dataclass
from typing import Any

from sthybrid.base.errors import ModelError
from sthybrid.formulas.tokens import COMMA_IN_NUMBER, DECIMAL_COMMA, INVISIBLE, LEADING_ZERO, MINUS_SIGNS
from sthybrid.modelfiles.places import Key, Places, refusal

MOST_DEPTH = 20

_PIECE = re.compile(
    rf"(?P<newline>\n)|(?P<space>(?:[^\S\n]|[{INVISIBLE}])+)|(?P<comment>#[^\n]*)"
    r'''|(?P<string>"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]|\\[^\n])*+"?'''
    r"""|'''(?:[^']|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?)"""
    r"""|(?P<curly>[“„”][^“”"\n]{0,9999}+[“”"]|[‘’][^‘’'\n]{0,9999}+[‘’'])"""
    rf"""|(?P<mark>[][{{}},=])|(?P<bare>[^][{{}},=#"'\s{INVISIBLE}]+)""",
    re.DOTALL,
)
_PLAIN_NUMBER = r"-?(?:0|[1-9][0-9]{0,30})(?:\.[0-9]{1,30})?(?:e[-+]?[0-9]{1,2})?"
_ROW = re.compile(
    rf"(?P<row>\[(?:{_PLAIN_NUMBER}, ?)++{_PLAIN_NUMBER}\])"
)  # of a matrix, which is taken whole
_LOOSE_NUMBER = re.compile(r"([-+]?)([0-9]*+)(?:\.([0-9]*+))?([eE][-+]?[0-9]++)?")
_MINUS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))


def read_document(text: str, label: str) -> tuple[dict[str, Any], Places]:
    """The tables of `text`, whose lines end in \\n, and the places of their keys."""
    scanner = _Scanner(text, label)
    position = 0
    while match := (scanner.in_value and _ROW.match(text, position)) or _PIECE.search(text, position):
        scanner.take(str(match.lastgroup), match[0], match.start())
        position = match.end()
    try:
        return tomllib.loads("".join(scanner.pieces)), Places(label, scanner.lines)
    except tomllib.TOMLDecodeError as error:
        raise scanner.explain(str(error)) from None
    except ValueError:
        raise refusal(label, "A whole number has thousands of digits, and the limit is 1.8e308.") from None


def value_spans(text: str) -> dict[Key, slice]:
    """Where each number and string of `text` stands, so that it can be replaced and the rest kept."""
    scanner = _Scanner(text, "model")
    spans = {}
    for match in _PIECE.finditer(text):
        if scanner.in_value and match.lastgroup in ("bare", "string", "curly"):
            spans[scanner.key] = slice(*match.span())
        scanner.take(str(match.lastgroup), match[0], match.start())
    return spans


@dataclass
class _Container:
    """An open inline table, or an open array with the index of its current entry."""

    key: Key
    index: int | None


class _Scanner:
    """Follows the structure of valid TOML. Anything else passes through, for tomllib to refuse."""

    def __init__(self, text: str, label: str) -> None:
        self.text = text
        self.label = label
        self.pieces: list[str] = []
        self.starts: list[int] = []  # of each piece, in the text
        self.lines: dict[Key, int] = {}
        self.line = 1
        self.table: Key = ()
        self.key: Key = ()  # of the value being read
        self.parts: list[str] = []  # of the key being read
        self.counts: dict[Key, int] = {}  # of the tables in each [[array]]
        self.open: list[_Container] = []
        self.in_value = False
        self.brackets = 0  # of the header being read
        self.last = 0  # the last piece that is not blank

    def take(self, kind: str, piece: str, start: int) -> None:
        self.starts.append(start)
        if kind == "curly":
            piece = '"' + piece[1:-1] + '"'
        if kind in ("space", "comment"):
            written = " "
        elif kind == "newline":
            written = " " if self.open and self.open[-1].index is None else piece
            if not self.open:
                self.in_value = False
                self.brackets = 0
                self.parts = []
        elif kind == "mark":
            written = piece
            self._mark(piece)
        elif self.in_value:
            self._check_comma(piece, start)
            written = _plain_value(piece) if kind == "bare" else piece
        else:
            written = self._key(piece, kind == "bare")
        if len(self.open) + len(self.parts) > MOST_DEPTH:
            raise self._refusal(f"Keys or arrays are nested more than {MOST_DEPTH} deep, the limit.", start)
        if written.strip():
            self.last = len(self.pieces)
        self.pieces.append(written)
        self.line += piece.count("\n")

    def _check_comma(self, piece: str, start: int) -> None:
        """A leading zero is forgiven, except where it shows that a comma lies within a number: 0,05."""
        if LEADING_ZERO.match(piece) and re.fullmatch("[0-9],", self.text[start - 2 : start]):
            raise self._refusal(COMMA_IN_NUMBER, start - 1)

    def _key(self, piece: str, bare: bool) -> str:
        if not bare:
            self.parts.append(piece[1:-1])
            return piece
        parts = piece.split(".")
        self.parts += filter(None, parts)
        return ".".join(part if part.isascii() else f"'{part}'" for part in parts)

    def _mark(self, mark: str) -> None:
        if mark == "=":
            self.key = self._note((self.open[-1].key if self.open else self.table) + tuple(self.parts))
            self.in_value = True
        elif mark in "[{" and self.in_value:
            self.open.append(_Container(self.key, -1 if mark == "[" else None))
            self._next_entry()
        elif self.open and mark == ",":
            self._next_entry()
        elif self.open and mark in "]}":
            if mark == "}" and self.pieces[self.last] == ",":
                self.pieces[self.last] = " "
            self.key = self.open.pop().key
            self.in_value = True
        elif mark == "[":
            self.brackets += 1
        elif mark == "]" and self.brackets:
            self._header()
        if mark == "{":
            self._note(self.key)

    def _next_entry(self) -> None:
        container = self.open[-1]
        self.in_value = container.index is not None
        if container.index is not None:
            container.index += 1
            self.key = (*container.key, container.index)

    def _header(self) -> None:
        key: Key = ()
        for place, part in enumerate(self.parts, 1):
            key += (part,)
            if self.brackets == 2 and place == len(self.parts):
                self.counts[key] = self.counts.get(key, 0) + 1
            if key in self.counts:
                key += (self.counts[key] - 1,)
        self.table = self._note(key)
        self.brackets = 0

    def _note(self, key: Key) -> Key:
        for end in range(len(key)):
            self.lines.setdefault(key[: end + 1], self.line)
        self.parts = []
        return key

    def explain(self, message: str) -> ModelError:
        """tomllib's complaint about the rewritten text, placed in the text as it was written."""
        reason, _, where = message.rpartition(" (at ")
        position = len(self.text.rstrip())
        if found := re.match(r"line (\d+), column (\d+)", where):
            lines_before = "".join(self.pieces).split("\n")[: int(found[1]) - 1]
            position = self._in_text(sum(len(line) + 1 for line in lines_before) + int(found[2]) - 1)
        line = self.text[self.text.rfind("\n", 0, position) + 1 :].partition("\n")[0]
        return self._refusal(f"This is not valid TOML ({reason}). {_advice(reason, line)}".strip(), position)

    def _in_text(self, position: int) -> int:
        offsets = [0]
        for piece in self.pieces[:-1]:
            offsets.append(offsets[-1] + len(piece))
        index = bisect.bisect_right(offsets, position) - 1
        return min(self.starts[index] + position - offsets[index], len(self.text))

    def _refusal(self, message: str, position: int) -> ModelError:
        start = self.text.rfind("\n", 0, position) + 1
        number = self.text.count("\n", 0, position) + 1
        line, column = self.text[start:].partition("\n")[0], position - start
        return refusal(f"{self.label}, line {number}", message, line, column, column + 1)


def _plain_value(piece: str) -> str:
    piece = piece.translate(_MINUS)
    if piece.lower() in ("true", "false"):
        return piece.lower()
    if (number := _LOOSE_NUMBER.fullmatch(piece)) and (number[2] or number[3]):
        sign, whole, fraction, exponent = number.groups()
        if float(piece) == 0 and f"{whole}{fraction or ''}".strip("0"):
            return f'"{piece}"'  # as a formula it is refused, where tomllib would round it to zero
        point = "" if fraction is None else f".{fraction or 0}"
        return f"{sign}{whole.lstrip('0') or 0}{point}{exponent or ''}"
    return piece


def _advice(reason: str, line: str) -> str:
    """The likely fix for a line that tomllib refused."""
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    if re.search("overwrite|twice|Duplicate|redefine|mutate", reason):
        return "A key or a table can be given only once. Each edge starts with [[edges]]."
    if line.startswith("```"):
        return "Remove the lines with ```."
    if line.lstrip().startswith(("//", "%", ";")):
        return "A comment starts with #."
    if re.search(r"=\s*[-+−]?[0-9.]+,[0-9]", line[:1000]):
        return DECIMAL_COMMA
    if "\\" in value:
        return "In double quotes, write a backslash as \\\\."
    if line.count('"') % 2 and '"""' not in line:
        return 'A quote is not closed. Text that spans lines goes between """ and """.'
    if not re.fullmatch(r"""\[.*|[\w."'-]+""", key) or not (equals or key.startswith("[")):
        return "Write name = value, with only letters, digits and _ in the name."
    if value.startswith("{"):
        return 'Write { x = "formula", y = "formula" }.'
    if value.startswith(("[", '"', "'")) or not equals:
        return "Check the brackets, commas and quotes here and on the line before."
    if re.fullmatch(r"[-+.0-9eE]+ +[^\W\d].*", value):
        return "A number takes no unit. Put the unit in a comment, after a #."
    if not value:
        return "Give a value after the =."
    return f'Formulas and words go in quotes: {key} = "{value if len(value) < 60 else "..."}".'
