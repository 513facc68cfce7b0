"""Turn a SpaceEx model into a model file.

examples:
  sthybrid import ball.xml --config ball.cfg --out ball.toml
  sthybrid import ball.xml"""

import argparse
from pathlib import Path

from sthybrid.base.errors import ModelError
from sthybrid.cli import console


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL.xml", help="the SpaceEx model")
    parser.add_argument(
        "--config",
        metavar="MODEL.cfg",
        help="the SpaceEx configuration file (default: the one beside the model)",
    )
    parser.add_argument(
        "--out", metavar="FILE.toml", help="write the model file here, instead of printing it"
    )


def execute(arguments: argparse.Namespace) -> int:
    from sthybrid.spaceex.conversion import converted

    model = Path(arguments.model)
    beside = model.parent / f"{model.stem}.cfg"
    config = None
    if arguments.config:
        config = Path(arguments.config)
    elif beside.is_file():
        config = beside
    text = converted(model, config)
    if config is None:
        console.warn("There is no configuration file, so every variable starts at 0. Give one with --config.")
    if arguments.out is None:
        console.show(text.rstrip("\n"))
        return 0
    try:
        with open(arguments.out, "x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise ModelError(
            f"{arguments.out} exists already, and was left as it is. Choose another name."
        ) from None
    console.note(
        f"Wrote {arguments.out}. Its comments mark each choice. Run it with: sthybrid run {arguments.out}"
    )
    return 0
