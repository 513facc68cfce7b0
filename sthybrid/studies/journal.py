"""The folder of a sweep: what the sweep is, and its rows as they finish.

A row is one line, and counts once its line feed is written. So whenever the process dies, the file holds
whole rows and at most one torn line, which is dropped.
"""

import contextlib
import csv
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock

from sthybrid.base.errors import ModelError
from sthybrid.files.folders import check_folder
from sthybrid.files.writing import cell, write_atomically
from sthybrid.studies.plan import Plan

IDENTITY, ROWS, _LOCK = "sweep.json", "sweep.csv", ".sweep.lock"
_FORMAT = {"format": "sthybrid-sweep", "format_version": 1}
_ELSEWHERE = "Choose another folder, or delete this one."


class Journal:
    """`found` holds the rows that were there at the start."""

    def __init__(self, path: Path, plan: Plan) -> None:
        self._path = path
        self._plan = plan
        (self._header,) = _lines([[_escaped(name) for name in plan.columns]])
        self._lines: dict[int, bytes] = {}
        self.found: list[dict[str, Any]] = []
        if not os.path.lexists(path):
            write_atomically(path, self._header + b"\n")
        self._read()

    def add(self, columns: Mapping[str, Sequence[Any]]) -> None:
        """Put these rows on the disk."""
        cells = [
            _all_escaped(columns[name]) if kind is str else columns[name]
            for name, kind in self._plan.columns.items()
        ]
        lines = _lines(zip(*cells, strict=True))
        with self._path.open("ab") as stream:
            stream.write(b"\n".join([*lines, b""]))
            stream.flush()
            os.fsync(stream.fileno())
        self._lines.update(zip(columns["run"], lines, strict=True))

    def sort(self) -> None:
        """Put the rows in the order of their runs."""
        if (runs := sorted(self._lines)) != list(self._lines):
            write_atomically(self._path, b"\n".join([self._header, *map(self._lines.__getitem__, runs), b""]))

    def _read(self) -> None:
        content = self._path.read_bytes()
        *lines, torn = content.split(b"\n")
        if not lines or lines[0].rstrip(b"\r") != self._header:
            raise ModelError(f"{self._path} does not start with the columns of this sweep. {_ELSEWHERE}")
        for number, line in enumerate(lines[1:], 2):
            row = self._row(line)
            if row is None or row["run"] in self._lines:
                raise ModelError(
                    f"{self._path}, line {number}: this is not a row that the sweep wrote, or it is there "
                    "twice. Delete the line, and its run will be made again."
                )
            self.found.append(row)
            self._lines[row["run"]] = line.rstrip(b"\r")
        if torn:
            os.truncate(self._path, len(content) - len(torn))

    def _row(self, line: bytes) -> dict[str, Any] | None:
        """The row of this line, if it is one of the plan."""
        try:
            cells = zip(self._plan.columns.items(), next(csv.reader([line.decode()])), strict=True)
            row = {name: _value(kind, text) for (name, kind), text in cells}
        except (ValueError, csv.Error):
            return None
        if row["run"] not in range(self._plan.runs) or row["status"] is None:
            return None
        point = {name: values.item(row["run"]) for name, values in self._plan.points.items()}
        if any(row[name] != _as_read(value) for name, value in point.items()):
            return None
        return row | point


@contextlib.contextmanager
def opened(out: str | os.PathLike[str], plan: Plan, identity: dict[str, object]) -> Iterator[Journal]:
    """The journal in the folder `out`, which is new or holds this very sweep, for this process alone."""
    folder = Path(out)
    identity = _FORMAT | identity
    check_folder(folder, ())
    _check(folder, identity)
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        if not _check(folder, identity):  # again, since another sweep may have come and gone
            write_atomically(folder / IDENTITY, json.dumps(identity, indent=1).encode() + b"\n")
        journal = Journal(folder / ROWS, plan)
        yield journal
        journal.sort()


def _check(folder: Path, identity: dict[str, object]) -> bool:
    """Whether the folder holds this sweep. Refuse another sweep, or the user's files in its place."""
    if not os.path.lexists(folder / IDENTITY):
        if os.path.lexists(folder / ROWS):
            raise ModelError(
                f"Will not write to {folder / ROWS}: the file exists, but there is no {IDENTITY} beside it "
                "to show that it belongs to this sweep. Move it, or choose another folder."
            )
        return False
    try:
        saved = json.loads((folder / IDENTITY).read_bytes())
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT["format"]:
        raise ModelError(f"Will not replace {folder / IDENTITY}: it does not describe a sweep. Move it.")
    if differing := [key for key in identity if saved.get(key) != identity[key]]:
        message = f"{folder} holds a sweep that differs in its {', '.join(differing)}."
        if "columns" in differing:
            message += (
                " A column that is a Python function cannot be compared, so it always counts as different."
            )
        raise ModelError(f"{message} {_ELSEWHERE}")
    return True


def _locked(folder: Path) -> contextlib.AbstractContextManager[object]:
    """The system lets go of the lock when the process ends, however it ends."""
    try:
        return filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise ModelError(f"Another sweep is writing into {folder}. Wait for it, or stop it.") from None


def _lines(rows: Iterable[Iterable[object]]) -> list[bytes]:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode().split(b"\n")[:-1]


def _all_escaped(texts: Sequence[str | None]) -> list[str | None]:
    escaped = {text: text and _escaped(text) for text in set(texts)}
    return [escaped[text] for text in texts]


def _escaped(text: str) -> str:
    """Text on one line that no spreadsheet runs. A leading quote is doubled, so that one can be taken off."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith("'") else cell(text)


def _as_read(value: str | float) -> str | float | None:
    """A value after it has been written and read back."""
    return _value(str, _escaped(value)) if isinstance(value, str) else value


def _value(kind: type, text: str) -> Any:
    if not text:
        return None
    return text.removeprefix("'") if kind is str else kind(text)
