"""Find a periodic orbit of an automaton, with its period and its multipliers.

examples:
  sthybrid orbit walker --edge step
  sthybrid orbit walker --edge step --set slope=0.016 --out out/gait
  sthybrid orbit neuron --edge spike --json"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, cast

from sthybrid.base.errors import NoOrbitError
from sthybrid.cli import console
from sthybrid.cli.arguments import add_json, add_model, model_file, model_of
from sthybrid.files.folders import check_folder, write_files

if TYPE_CHECKING:
    from sthybrid.hybrid.automaton import Automaton

_FILES = ("orbit.csv", "orbit.png")


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--edge",
        metavar="NAME",
        help="the edge at which the orbit starts (its Poincaré section); needed if there are several edges",
    )
    parser.add_argument(
        "--firings",
        type=int,
        default=1,
        metavar="N",
        help="how many times that edge fires in one period (default: 1)",
    )
    parser.add_argument(
        "--period",
        type=float,
        help="the period of the orbit; needed if the model is forced by a function of t, such as sin(t)",
    )
    parser.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="NAME",
        help="a variable that need not repeat, such as a counter; may be given several times",
    )
    parser.add_argument("--out", metavar="DIR", help="save a CSV and a figure of the orbit here")
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    file = model_file(arguments)
    if arguments.out is not None:
        check_folder(arguments.out, _FILES)
    from sthybrid.hybrid.orbits.search import periodic_orbit

    try:
        orbit = periodic_orbit(
            cast("Automaton", model_of(file)),  # it refuses any other kind
            arguments.edge,
            firings=arguments.firings,
            period=arguments.period,
            ignore=arguments.ignore,
        )
    except NoOrbitError as error:
        console.note(f"error: {error}")
        if arguments.json:
            console.print_json({"status": "none", "message": str(error)})
        return 1
    if arguments.json:
        console.print_json(orbit.to_dict())
    else:
        console.show(orbit.summary())
    for warning in orbit.warnings:
        console.warn(warning)
    if arguments.out is not None:
        from sthybrid.runs.spreadsheet import arc_csv
        from sthybrid.views import style
        from sthybrid.views.plots.arcs import flows

        figure = style.new_figure()
        flows(orbit.arc, ax=figure.add_subplot())
        write_files(
            arguments.out, dict(zip(_FILES, (arc_csv(orbit.arc, None), style.png(figure)), strict=True))
        )
        console.note(
            f"The orbit is in {Path(arguments.out, _FILES[0])}, and its figure is in the same folder."
        )
    return 0
