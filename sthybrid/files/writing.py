"""Writing files safely."""

import csv
import io
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np


_CELLS_AT_ONCE = 50_000  # Python heeds Ctrl-C only between calls of the CSV writer


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Leave at `path` either what was there or all of `content`, whenever the process dies."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def csv_bytes(header: Sequence[str], columns: "Sequence[np.ndarray]") -> bytes:
    """A CSV file with these NumPy arrays as its columns."""
    text = io.StringIO()
    rows = max(1, _CELLS_AT_ONCE // len(columns))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for start in range(0, len(columns[0]), rows):
        writer.writerows(zip(*(column[start : start + rows].tolist() for column in columns), strict=True))
    return text.getvalue().encode(errors="backslashreplace")


def cell(text: str) -> str:
    """`text` for a CSV cell, with a quote in front where a spreadsheet would run it as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def header_of(own: Sequence[str], names: Sequence[str]) -> list[str]:
    """A table's `own` columns, and then a model's `names`. One that would repeat gets a prefix: value.j."""
    header = list(own)
    for name in names:
        if name in own:
            while name in own or name in names:
                name = f"value.{name}"
        header.append(name)
    return header
