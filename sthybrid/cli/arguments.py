"""The arguments that the commands share."""

import argparse
import contextlib
from typing import TYPE_CHECKING

from sthybrid.base.errors import ModelError
from sthybrid.cli.kinds import kind_of
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.reading import read

if TYPE_CHECKING:
    from sthybrid.core.model import Model


def add_model(parser: argparse.ArgumentParser) -> None:
    """MODEL and --set."""
    parser.add_argument("model", metavar="MODEL", help="a model file, or the name of a bundled model")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, an initial value or a setting, as in --set t_end=20; may be repeated. If a "
        "name is ambiguous, put its table in front, as in parameters.alpha",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")


def add_figure(parser: argparse.ArgumentParser) -> None:
    """--show and --figsize, which choose the main figure."""
    parser.add_argument(
        "--show",
        action="append",
        default=[],
        metavar="NAME",
        help="draw this variable in the main figure; may be repeated",
    )
    parser.add_argument("--figsize", type=_size, metavar="W,H", help="the size of the figure in inches")


def _size(text: str) -> tuple[float, ...]:
    with contextlib.suppress(ValueError):
        size = tuple(map(float, text.split(",")))
        if len(size) == 2 and all(1 <= side <= 50 for side in size):
            return size
    raise argparse.ArgumentTypeError(f"write a width and a height from 1 to 50, as in 3.5,2.5, not {text!r}")


def model_file(arguments: argparse.Namespace, *, runnable: bool = True, tracking_for: str = "") -> ModelFile:
    """The checked file with --set applied. `tracking_for` names a feature that takes no other kind."""
    file = read(arguments.model).with_overrides(arguments.set, runnable=runnable)
    if tracking_for and file.kind != "tracking":
        raise ModelError(
            f"{tracking_for} is for tracking problems, and {arguments.model} is {kind_of(file).noun}."
        )
    return file


def model_of(file: ModelFile) -> "Model":
    """The model of a checked file. This is where JAX comes in."""
    from sthybrid.modelfiles.loading import build

    return build(file)
