"""Print the summary of a saved run, and draw its figures and its report again.

examples:
  sthybrid run paper --out out/paper
  sthybrid report out/paper
  sthybrid report out/paper --json"""

import argparse

from sthybrid.base.errors import ModelError
from sthybrid.cli import console
from sthybrid.cli.arguments import add_figure, add_json
from sthybrid.cli.run import tell
from sthybrid.runs.saving import REPORT, load_run, redraw


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a folder that `sthybrid run --out` wrote")
    add_json(parser)
    add_figure(parser)


def execute(arguments: argparse.Namespace) -> int:
    result = load_run(arguments.folder)
    status = tell(result, result.certificate, as_json=arguments.json)
    try:
        paths = redraw(result, arguments.folder, arguments.show, arguments.figsize)
    except ModelError as error:
        # The result is out already, and --json promises one object.
        console.note(f"error: {error}")
        return 2
    console.note(f"report: {next(path for path in paths if path.name == REPORT)}")
    return status
