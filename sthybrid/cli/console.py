"""Text for a terminal or a pipe. Results go to standard output, and all else to standard error."""

import io
import json
import re
import sys
from collections.abc import Sequence
from typing import Self

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def tolerate_any_text() -> None:
    """Escape what the terminal's encoding lacks, rather than fail: messages quote users' text."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    print(_inert(text), flush=True)


def note(text: str) -> None:
    print(_inert(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    note(f"warning: {text}")


def print_json(data: dict[str, object]) -> None:
    print(json.dumps(data, allow_nan=False), flush=True)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: numbers to the right and to five digits, text to the left, a dash for None."""
    cells = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    numeric = [any(isinstance(row[k], int | float) for row in rows) for k in range(len(header))]
    cells.insert(1, ["-" * width for width in widths])
    columns = list(zip(widths, numeric, strict=True))
    return "\n".join(
        "  ".join(
            c.rjust(w) if right else c.ljust(w) for c, (w, right) in zip(row, columns, strict=True)
        ).rstrip()
        for row in cells
    )


class Progress:
    """A bar on standard error, if that is a terminal and the work lasts over a second. Use it in `with`."""

    def __init__(self) -> None:
        from tqdm import tqdm  # --help need not wait for it

        look = "{percentage:3.0f}% |{bar:30}| {desc}"
        self._bar = tqdm(total=1.0, delay=1, miniters=0, leave=False, disable=None, bar_format=look)

    def update(self, fraction: float, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(min(max(fraction, 0.0), 1.0) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value:.5g}"
    return str(value)


def _inert(text: str) -> str:
    """`text` with its control characters spelled out, so that a model file cannot drive the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
