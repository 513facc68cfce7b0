"""Writing the tables of a model file, with comments."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence

import tomlkit

from sthybrid.spaceex.start import Commented

Block = tuple[str, dict[str, Commented], list[str]]  # the arguments of `table`
_WIDTH = 110
_NAMES = ("name", "from", "to", "mode")  # their values are never broken into lines


def table(header: str, entries: Mapping[str, Commented], notes: Sequence[str] = ()) -> str:
    """The lines of one table, under its notes. A dot in the name of an entry makes a table within it."""
    lines = [line for note in notes for line in _comment(note)]
    if header:
        lines.append(header)
    for name, (value, comment) in entries.items():
        text = _quoted(value) if name in _NAMES and isinstance(value, str) else _value(value)
        line = f"{'.'.join(map(key, name.split('.')))} = {text}"
        fits = len(line) + len(comment) < _WIDTH - 4
        if comment and fits:
            lines.append(f"{line}  {_comment(comment)[0]}")
        else:
            lines += [*_comment(comment), line]
    return "\n".join(lines) + "\n"


def key(name: str) -> str:
    return tomlkit.key(_encodable(name)).as_string()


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


def _value(value: float | str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return repr(value + 0.0).removesuffix(".0")
    if len(value) < _WIDTH or not re.fullmatch(r"[\w ()+\-*/^.,<>=]*", value):
        return _quoted(value)
    lines = textwrap.wrap(value, _WIDTH - 4, break_long_words=False, break_on_hyphens=False)
    return '"""\n    ' + "\n    ".join(lines) + '"""'


def _quoted(text: str) -> str:
    return tomlkit.string(_encodable(text)).as_string()


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()


def _comment(text: str) -> list[str]:
    return [
        f"# {line}"
        for line in textwrap.wrap("".join(c if c.isprintable() else " " for c in text), _WIDTH - 2)
    ]
