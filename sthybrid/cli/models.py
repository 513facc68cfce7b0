"""List the bundled models, print one, or copy it as a starting point.

examples:
  sthybrid models
  sthybrid models thermostat
  sthybrid models thermostat --copy my.toml"""

import argparse
import tomllib
from pathlib import Path

from sthybrid.base.errors import ModelError
from sthybrid.cli import console
from sthybrid.cli.arguments import add_json
from sthybrid.modelfiles import library


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this model's file")
    parser.add_argument(
        "--copy", metavar="FILE", help="copy the model's file to FILE, instead of printing it"
    )
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.copy is not None:
        _copy(arguments.name, arguments.copy)
    if arguments.json:
        console.print_json({"models": _entries([arguments.name] if arguments.name else library.names())})
    elif arguments.name is None:
        header = ("name", "kind", "description")
        console.show(
            console.table(header, [[entry[key] for key in header] for entry in _entries(library.names())])
        )
    elif arguments.copy is None:
        console.show(library.text(arguments.name).rstrip("\n"))
    return 0


def _entries(names: list[str]) -> list[dict[str, str]]:
    files = {name: tomllib.loads(library.text(name)) for name in names}
    return [
        {"name": name, "kind": file["kind"], "description": file["description"]}
        for name, file in files.items()
    ]


def _copy(name: str | None, path: str) -> None:
    if name is None:
        raise ModelError("Name the model to copy: sthybrid models thermostat --copy my.toml")
    text = library.text(name)
    names = {table["file"] for table in tomllib.loads(text).get("tables", {}).values() if "file" in table}
    data = {Path(path).parent / name: (library.FOLDER / name).read_bytes() for name in names}
    for place, content in data.items():
        if place.exists() and place.read_bytes() != content:
            raise ModelError(
                f"The model reads {place}, which exists already with other data. Choose another folder."
            )
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ModelError(f"{path} exists already, and was left as it is. Choose another name.") from None
    for place, content in data.items():
        place.write_bytes(content)
    console.note(f"Wrote {' and '.join(map(str, [path, *data]))}. Run it with: sthybrid run {path}")
