"""The [tables] of a model file. NumPy is imported only if there are any."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from sthybrid.base.errors import ModelError
from sthybrid.modelfiles.entries import described
from sthybrid.modelfiles.keys import DATA_KEYS, Section
from sthybrid.modelfiles.places import refusal

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from sthybrid.tables.table import Table

# Where the rows of a table with a `file` come from: the model's folder, or the columns that a saved run
# holds.
Source = Path | Mapping[str, tuple["ArrayLike", "ArrayLike"]]
EXAMPLE = "[tables.rain], and under it x = [0, 1, 2] and y = [0, 4, 0]."


def read_tables(top: Section, kind: str, source: Source) -> dict[str, "Table"]:
    tables = top.table("tables", EXAMPLE)
    return {name: _table(name, tables.table(name, EXAMPLE), kind, source) for name in tables.content}


def path_of(file: str, folder: Path) -> Path:
    return folder / Path(file).expanduser()


def _table(name: str, section: Section, kind: str, source: Source) -> "Table":
    from sthybrid.tables.table import INTERPOLATIONS, Table

    section.allow(DATA_KEYS, kind)
    for key in "xy":
        section.require(key, f'{key} = [0, 1, 2], or the name of a column beside file = "data.csv".')
    interpolation = section.word("interpolation", INTERPOLATIONS.choices)
    x, y = (section.text(key) if "file" in section.content else _numbers(section, key) for key in "xy")
    file = section.text("file").replace("\\", "/")
    try:
        if "file" not in section.content:
            return Table(x, y, interpolation)
        if isinstance(source, Path):
            return Table.from_csv(path_of(file, source), str(x), str(y), interpolation)
        return Table(*source[name], interpolation)
    except ModelError as error:
        raise refusal(section.place(), str(error)) from None


def _numbers(section: Section, key: str) -> list[float]:
    given = section.content[key]
    if not isinstance(given, list):
        advice = ' For the name of a column, add file = "data.csv".' if isinstance(given, str) else ""
        raise refusal(section.place(key), f"Expected a list of numbers, not {described(given)}.{advice}")
    for place, entry in enumerate(given, start=1):
        if isinstance(entry, bool) or not isinstance(entry, int | float):
            raise refusal(section.place(key), f"Entry {place} is {described(entry)}, and must be a number.")
    return given
