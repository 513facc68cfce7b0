"""The arguments that the commands share."""

import argparse
from typing import Any

from sthybrid.errors import ModelError
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.reading import read


def add_model(parser: argparse.ArgumentParser) -> None:
    """MODEL and --set."""
    parser.add_argument("model", metavar="MODEL", help="a model file, or the name of a bundled model")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, an initial value or a setting; write table.key where a name is ambiguous",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def model_file(arguments: argparse.Namespace, *, runnable: bool = True, tracking_for: str = "") -> ModelFile:
    """The checked file with --set applied. `tracking_for` names a feature that takes no other kind."""
    file = read(arguments.model).with_overrides(arguments.set, runnable=runnable)
    if tracking_for and file.kind != "tracking":
        what = "is a loop" if file.loop else "is an automaton"
        raise ModelError(f"{tracking_for} is for tracking problems, and {arguments.model} {what}.")
    return file


def model_of(file: ModelFile) -> Any:
    """The model of a checked file. This is where JAX comes in."""
    from sthybrid.modelfiles.loading import build

    return build(file)
