"""Writing the tables of a model file, with comments."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import tomlkit
from tomlkit.items import AoT, Item, Table

from sthybrid.spaceex.start import Commented

_WIDTH = 110
_NAMES = ("name", "from", "to", "mode")  # their values are never broken into lines


class TomlTable(NamedTuple):
    """One table, under its notes. A dot in the name of an entry makes a table within it."""

    path: tuple[str, ...]  # the keys of its header, and none for the top of the file
    entries: Mapping[str, Commented]
    notes: Sequence[str] = ()
    is_repeated: bool = False  # it is one of an array of tables


def written(blocks: Iterable[TomlTable]) -> str:
    """The text of a file.

    Notes and tables are documents of their own, since tomlkit would part a comment from the header below it.
    """
    return "\n".join(_notes(block).as_string() + _table(block).as_string() for block in blocks)


def distinct(names: list[str]) -> list[str]:
    """The names of modes, with a number after any that is taken. A mode cannot be called flow."""
    found = ["flow"]
    for name in names:
        new = name
        number = 1
        while new in found:
            number += 1
            new = f"{name}-{number}"
        found.append(new)
    return found[1:]


def words(choices: Iterable[Commented]) -> set[str]:
    """All the names in these formulas."""
    return {word for choice in choices for word in re.findall(r"\b[^\W\d]\w*", str(choice.value))}


def _notes(block: TomlTable) -> tomlkit.TOMLDocument:
    document = tomlkit.document()
    for note in block.notes:
        for line in _lines(note):
            document.add(tomlkit.comment(line))
    return document


def _table(block: TomlTable) -> tomlkit.TOMLDocument:
    document = tomlkit.document()
    if not block.path:
        _fill(document, block.entries)
        return document
    table = tomlkit.table(is_super_table=False)
    _fill(table, block.entries)
    content: Item = AoT([table]) if block.is_repeated else table
    first, *inner = map(_encodable, block.path)
    for name in reversed(inner):
        content = tomlkit.table(is_super_table=True).add(name, content)
    document.add(first, content)
    return document


def _fill(table: Table | tomlkit.TOMLDocument, entries: Mapping[str, Commented]) -> None:
    """A comment stands beside its entry if it fits there, and else above it."""
    for name, (value, comment) in entries.items():
        parts = _encodable(name).split(".")
        key = tomlkit.key(parts if len(parts) > 1 else parts[0])
        item = _item(name, value)
        lines = _lines(comment) if comment else []
        fits = len(f"{key.as_string()} = {item.as_string()}  # {comment}") < _WIDTH
        if lines and fits:
            item.comment(f"# {lines[0]}")
            item.trivia.comment_ws = "  "
        else:
            for line in lines:
                table.add(tomlkit.comment(line))
        table.add(key, item)


def _item(name: str, value: float | str) -> Item:
    if isinstance(value, bool):
        return tomlkit.item(value)
    if not isinstance(value, str):
        # From 1e16 on, a whole number is shorter with an exponent.
        is_short_whole = float(value).is_integer() and abs(value) < 1e16
        return tomlkit.item(int(value) if is_short_whole else float(value))
    is_long_formula = len(value) >= _WIDTH and re.fullmatch(r"[\w ()+\-*/^.,<>=]*", value)
    if name in _NAMES or not is_long_formula:
        return tomlkit.string(_encodable(value))
    wrapped = textwrap.fill(
        value,
        _WIDTH - 3,
        initial_indent=" " * len(f'{name} = """'),  # room for the key
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return tomlkit.string(wrapped.lstrip(), multiline=True)


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _lines(comment: str) -> list[str]:
    printable = "".join(c if c.isprintable() else " " for c in comment)
    return textwrap.wrap(printable, _WIDTH - 2)
