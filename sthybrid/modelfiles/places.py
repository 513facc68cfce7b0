"""Where something stands in a model file, and refusals that point there."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from sthybrid.base.errors import ModelError

Key = tuple[str | int, ...]  # the path to a value, such as ("edges", 0, "guard")

_CONTEXT = 45


@dataclass(frozen=True)
class Places:
    """The name by which a file is known, and the line of each of its keys."""

    label: str
    lines: Mapping[Key, int]

    def __call__(self, *key: str | int) -> str:
        """The file, line and path of `key`. A key that is missing is placed at its table."""
        known = (self.lines[key[:end]] for end in range(len(key), 0, -1) if key[:end] in self.lines)
        line = next(known, None)
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)[1:]
        return ", ".join(filter(None, (self.label, f"line {line}" if line else "", path)))


def refusal(place: str, message: str, text: str | None = None, start: int = 0, end: int = 0) -> ModelError:
    """The error for `message`, which shows `text` with carets under the characters from `start` to `end`."""
    lines = [_printable(f"{_shortened(place)}: {_shortened(message)}")]
    if text is not None:
        end = min(end, start + _CONTEXT)
        before = ("..." if start > _CONTEXT else "") + _printable(text[max(0, start - _CONTEXT) : start])
        marked = _printable(text[start:end])
        after = _printable(text[end : end + _CONTEXT]) + ("..." if len(text) > end + _CONTEXT else "")
        lines += [f"    {before}{marked}{after}", f"    {' ' * _width(before)}{'^' * max(1, _width(marked))}"]
    return ModelError("\n".join(lines))


def _shortened(text: str) -> str:
    return text if len(text) <= 600 else f"{text[:300]} ... {text[-300:]}"


def _printable(text: str) -> str:
    """`text` on one line, with nothing that a terminal would act on."""
    stand_in = lambda letter: " " if letter.isspace() else "\ufffd"
    return "".join(letter if letter.isprintable() else stand_in(letter) for letter in text)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
