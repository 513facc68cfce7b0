"""Two columns of numbers from a CSV file, however a spreadsheet saved it. What is ambiguous is refused."""

import csv
import io
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from typing import Literal

import numpy as np

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.files.decoding import decode

MOST_ROWS = 5_000_000
_MOST_BYTES = 500_000_000
_TOO_LARGE = f"A table may have {MOST_ROWS:,} rows, in a file of {_MOST_BYTES // 10**6} MB."
_MOST_TITLE_ROWS = 100
_SEPARATORS = ",;\t|"
# A point or a comma may part thousands only in a number of this form, as in 1,234 or 12.345.678.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_SPACED = re.compile(_GROUPED.format(" '’") + r"(?:[.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "none", "-")
_LIKE_A_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,' ’]*(?:[eE][+-]?\d+)?")
_OPEN_QUOTE = "A quote opens here and takes in the rows below it. Close the quote, or remove it."
# Unicode's own normal form would go further, and make 103 of 10³.
_LOOK_ALIKES = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys((0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000), ord(" ")),
    ord("−"): ord("-"),
}


def read_columns(path: str | os.PathLike[str], x: str, y: str) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The columns of these names, and the row of the file that each entry came from."""
    label = os.fspath(path)
    text = _text_of(label)
    separator, header_line, header = _header(text, (x, y), label)
    places = [_place(header, name, label) for name in (x, y)]
    lines: list[int] = []
    cells: tuple[list[str], list[str]] = [], []
    for line, row, source in _rows(text, separator, label):
        if line < header_line:
            continue
        own_rows = 0 if line == header_line else 1
        if len(source) > 1 and _count_data_rows(source, separator, places[0]) > own_rows:
            raise ModelError(f"{label}, row {line}: {_OPEN_QUOTE}")
        if line == header_line:
            continue
        if any(row[len(header) :]):
            raise ModelError(
                f"{label}, row {line}: This has more cells than the header. Is a comma both the separator "
                "and a decimal mark?"
            )
        if len(lines) == MOST_ROWS:
            raise ModelError(f"{label}, row {line}: {_TOO_LARGE}")
        lines.append(line)
        for column, place in zip(cells, places, strict=True):
            column.append(row[place] if place < len(row) else "")
    if not lines:
        raise ModelError(f"{label} has no rows under its header.")
    mark = _decimal_mark([*cells[0], *cells[1]], separator)
    xs, ys = (_numbers(column, mark, lines, label, name) for column, name in zip(cells, (x, y), strict=True))
    return xs, ys, lines


def _text_of(label: str) -> str:
    if not os.path.isfile(label):
        raise ModelError(f"There is no file {label!r}.")
    try:
        with open(label, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{label} cannot be read: {error.strerror}.") from None
    if len(data) > _MOST_BYTES:
        raise ModelError(f"{label} is too large. {_TOO_LARGE}")
    text = decode(data, label).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ModelError(f"{label} is not a text file. Save it as CSV.")
    return text.translate(_LOOK_ALIKES)


def _rows(text: str, separator: str, label: str) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each row that is not blank: the number of its first line, its cells, and the lines that it spans."""
    for_reader, lines = itertools.tee(io.StringIO(text, newline=None))
    reader = csv.reader(for_reader, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            source = list(itertools.islice(lines, reader.line_num - done))
            if any(cells := [cell.strip() for cell in row]):
                yield done + 1, cells, source
            done = reader.line_num
    except csv.Error as error:
        raise ModelError(
            f"{label}, row {done + 1}: This is not CSV ({error}). Is a quote left open?"
        ) from None


def _count_data_rows(lines: list[str], separator: str, place: int) -> int:
    """How many of these lines would, on their own, have a number in this column.

    A quoted note may span lines. But two stray quotes, such as ditto marks, also make valid CSV of the rows
    between them, so the reader's strict mode would not do.
    """

    def has_number(line: str, quoting: Literal[0, 3]) -> bool:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True, quoting=quoting))
        return place < len(cells) and bool(_LIKE_A_NUMBER.fullmatch(cells[place].strip()))

    return sum(has_number(line, csv.QUOTE_MINIMAL) or has_number(line, csv.QUOTE_NONE) for line in lines)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("#").casefold().split())


def _header(text: str, names: tuple[str, str], label: str) -> tuple[str, int, list[str]]:
    """The separator, and the first row that holds both names. Rows above it are titles."""
    start = text[:1_000_000]
    rows = [
        (separator, line, row)
        for separator in _SEPARATORS
        for line, row, _ in itertools.islice(_rows(start, separator, label), _MOST_TITLE_ROWS)
    ]
    found = lambda row: sum(_key(name) in map(_key, row) for name in names)
    best = max(rows, key=lambda entry: (found(entry[2]), len(entry[2]), -entry[1]), default=None)
    if best is None:
        raise ModelError(f"{label} is empty.")
    return min(
        (entry for entry in rows if found(entry[2]) == len(names)), key=lambda entry: entry[1], default=best
    )


def _place(header: list[str], name: str, label: str) -> int:
    """A name in another letter case counts only if none is in the same, so t and T can both be columns."""
    places = [k for k, cell in enumerate(header) if cell == name]
    places = places or [k for k, cell in enumerate(header) if _key(cell) == _key(name)]
    if len(places) > 1:
        raise ModelError(f"{label} has {len(places)} columns named {name!r}. Rename one.")
    if not places:
        raise ModelError(f"{label} has no column {name!r}. {suggestion(name, filter(None, header))}")
    return places[0]


def _decimal_mark(cells: list[str], separator: str) -> str:
    """That of the first number that leaves no doubt; else a point, or "" if the file may well use commas."""
    for cell in cells:
        if (marks := re.findall("[.,]", cell)) and not _EITHER.fullmatch(cell):
            if marks.count(marks[-1]) > 1:  # a mark that repeats separates thousands
                return {".": ",", ",": "."}[marks[0]]
            return marks[-1]
    may_use_commas = separator == ";" or any("," in cell for cell in cells)
    return "" if may_use_commas else "."


def _numbers(cells: list[str], mark: str, lines: list[int], label: str, name: str) -> np.ndarray:
    other = {".": ",", ",": ".", "": ""}[mark]
    grouped = re.compile(_GROUPED.format(other or " ") + rf"(?:[{mark or ' '}]\d*)?")
    numbers = np.empty(len(cells))
    for k, cell in enumerate(cells):
        text = re.sub("[ '’]", "", cell) if _SPACED.fullmatch(cell) else cell
        if not mark and _EITHER.fullmatch(text):
            problem = (
                f"is {cell!r}, which is ambiguous. If the mark is a decimal mark, write {cell}0. If it "
                "separates thousands, remove it."
            )
        elif other and other in text and not grouped.fullmatch(text):
            problem = f"is {cell!r}, but other rows have the decimal mark {mark!r}. Use one mark throughout."
        elif not _PLAIN.fullmatch(text := text.replace(other, "").replace(",", ".")):
            is_gap = cell.lower() in _GAPS
            problem = (
                "has a gap. Fill it, or drop the row."
                if is_gap
                else f"is {cell!r:.40}, which is not a number."
            )
        elif math.isinf(value := float(text)):
            problem = f"is {cell!r:.40}, beyond the limit of 1.8e308."
        else:
            numbers[k] = value
            continue
        raise ModelError(f"{label}, row {lines[k]}: {name} {problem}")
    return numbers
