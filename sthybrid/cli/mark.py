"""Mark a folder of homework from the lessons, and write one row of a CSV for each file.

examples:
  sthybrid mark handed-in --out marks.csv
  sthybrid mark handed-in --lessons my-lessons --timeout 120 --out marks.csv"""

import argparse
import importlib.util
import os
from pathlib import Path

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import Number
from sthybrid.cli import console
from sthybrid.files.folders import check_folder
from sthybrid.files.writing import write_atomically


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="the students' files, which may lie in subfolders")
    parser.add_argument("--out", metavar="FILE", help="a new file for the CSV (default: standard output)")
    parser.add_argument("--lesson", metavar="NAME", help="the lesson that was set, such as 3_zeno")
    parser.add_argument("--lessons", metavar="DIR", help="your own lessons, in place of the bundled ones")
    parser.add_argument(
        "--timeout", type=float, default=60, metavar="SECONDS", help="the time for each model (default: 60)"
    )


def execute(arguments: argparse.Namespace) -> int:
    if not all(map(importlib.util.find_spec, ("marimo", "anywidget", "pint"))):
        raise ModelError('Marking needs the extra "lessons". In a clone: python -m pip install ".[lessons]"')
    from sthybrid.teaching import marking

    seconds = Number("from 1 to 86400 seconds", lambda x: 1 <= x <= 86400)("--timeout", arguments.timeout)
    folder = Path(arguments.folder)
    out = Path(arguments.out) if arguments.out else None
    paths = _files(folder)
    if out:
        if os.path.lexists(out):
            raise ModelError(f"{out} exists already, and may hold your own marks. Choose another name.")
        check_folder(out.parent, ())
    lessons = Path(arguments.lessons or marking.LESSONS)
    rows: list[marking.Row] = []
    with marking.Marker(lessons, arguments.lesson, seconds) as marker, console.Progress() as progress:
        for path in paths:
            progress.update(len(rows) / len(paths), f"{len(rows)} of {len(paths)} files")
            rows.append(marker.row(path.absolute(), path.relative_to(folder).as_posix()))
    rows = marking.with_remarks_on_names(rows)
    for row in rows:
        if row.model is None:
            console.warn(f"{row.file} was not marked. {row.remark}")
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(out, marking.csv_of(rows).encode())
        console.note(f"Marked {sum(row.model is not None for row in rows)} of {len(rows)} files into {out}.")
    else:
        console.show(marking.csv_of(rows).rstrip("\n"))
    return 0


def _files(folder: Path) -> list[Path]:
    """All but the hidden ones, so that a student who hands in the wrong kind of file still gets a row."""
    if not folder.is_dir():
        raise ModelError(
            f"{folder} is not a folder. Put the files that were handed in into one, and name it."
        )
    is_hidden = lambda path: any(part.startswith(".") for part in path.relative_to(folder).parts)
    paths = sorted(path for path in folder.rglob("*") if not (path.is_dir() or is_hidden(path)))
    if not paths:
        raise ModelError(f"There is no file in {folder}.")
    return paths
