"""Run a model over a grid or random draws, with one CSV row a run.

examples:
  sthybrid sweep paper --grid alpha=1:49:25 --grid epsilon=1e-5:0.1:9:log --out out/grid
  sthybrid sweep paper --grid trigger=third-order,tight --draw x=-1:1 --draws 500 --out out/starts
  sthybrid sweep bouncing-ball --grid e=0.1:0.95:18 --set t_end=30 --plot zeno_time --out out/ball

The same command resumes a sweep that was stopped or killed."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import TABLES, Number
from sthybrid.cli import console
from sthybrid.cli.arguments import add_json, add_model, model_file, model_of
from sthybrid.cli.kinds import kind_of
from sthybrid.formulas.scope import Scope
from sthybrid.modelfiles.entries import read_formula
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.overrides import locate

if TYPE_CHECKING:
    from sthybrid.studies.plan import Plan
    from sthybrid.studies.sweeps import Sweep

_PLOT = "sweep.png"
_MOST_SHOWN = 40


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    many: dict[str, Any] = {"action": "append", "default": []}
    parser.add_argument(
        "--grid",
        **many,
        metavar="NAME=VALUES",
        help="vary NAME over a list A,B,C, or over evenly spaced values LOW:HIGH:COUNT; add :log for "
        "logarithmic spacing. Repeat the option to run every combination",
    )
    parser.add_argument(
        "--draw",
        **many,
        metavar="NAME=RANGE",
        help="draw NAME at random from LOW:HIGH (add :log for a log-uniform draw). For a setting that takes "
        "a word, such as trigger, give a list A,B,C",
    )
    parser.add_argument(
        "--draws", type=int, metavar="N", help="the number of random draws at each point of the grid"
    )
    parser.add_argument("--seed", type=int, default=0, help="the seed of the random draws (default: 0)")
    parser.add_argument(
        "--column",
        **many,
        metavar="NAME",
        help="add a column with the final value of this name from [define]",
    )
    parser.add_argument("--out", metavar="DIR", help="save the rows as they finish, and a plot, here")
    parser.add_argument(
        "--plot", metavar="COLUMN", help="the column to plot (default: samples, or jumps for an automaton)"
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on the Dask cluster whose scheduler has this address"
    )
    add_json(parser)


def execute(arguments: argparse.Namespace) -> int:
    file = model_file(arguments, runnable=False)
    varied = {
        "grid": _options("--grid", arguments.grid, file),
        "draw": _options("--draw", arguments.draw, file),
        "draws": arguments.draws,
        "seed": arguments.seed,
    }
    _check(arguments, file, varied)
    model = model_of(file)
    from sthybrid.core.announcing import so_far
    from sthybrid.studies.sweeps import failed_rows, sweep

    try:
        with console.Progress() as bar:
            report = lambda done, runs: bar.update(done / runs, f"{done} of {runs} runs")
            run = partial(
                sweep,
                model,
                **varied,
                columns=arguments.column,
                out=arguments.out,
                client=arguments.scheduler,
                progress=report,
            )
            result = so_far(run)
    except ConnectionError as error:
        console.note(f"error: {error}")
        if arguments.json:
            console.print_json({"status": "interrupted", "message": str(error)})
        return 1
    code = _tell(result, arguments, has_failures=bool(failed_rows(model, result)))
    if arguments.out is not None:
        _save_plot(result, arguments)
    return code


def _options(option: str, texts: Sequence[str], file: ModelFile) -> dict[str, Sequence[float | str]]:
    found: dict[str, Sequence[float | str]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        try:
            if not (name and values):
                raise ModelError("Write NAME=VALUES with no spaces, as in --grid k=1,2,3 or --draw k=1:3.")
            if name in found:
                raise ModelError(f"{name} is varied twice. Give all its values in one place.")
            table, key = locate(name, file.kind, file.names("parameters"), file.names("state"))
            rule = TABLES[file.kind].get(table, {}).get(key, Number())  # only a setting has one
            if not isinstance(rule, Number):
                found[name] = [word.strip() for word in values.split(",")]
            elif option == "--grid":
                found[name] = _grid(values)
            else:
                found[name] = _range(values)
        except ModelError as error:
            raise ModelError(f"{option} {text}: {error}") from None
    return found


def _number(text: str) -> float:
    """A number, or a formula of constants such as pi/5."""
    return float(read_formula(text, f"in {text!r}", Scope((), ()), "parameter").evaluate({}))


def _grid(text: str) -> list[float]:
    import numpy as np

    from sthybrid.studies.plan import MOST_RUNS

    if ":" not in text:
        return [_number(part) for part in text.split(",")]
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ModelError(
            "Write a list A,B,C, or LOW:HIGH:COUNT, or LOW:HIGH:COUNT:log. For example, 0:1:11 gives 11 "
            "evenly spaced values from 0 to 1."
        )
    low, high, count = map(_number, parts[:3])
    if not (count.is_integer() and 2 <= count <= MOST_RUNS):
        raise ModelError(f"In LOW:HIGH:COUNT the count must be a whole number from 2 to {MOST_RUNS:,}.")
    is_logarithmic = parts[3:] == ["log"]
    if is_logarithmic and min(low, high) <= 0:
        raise ModelError("A logarithmic grid needs positive ends: LOW and HIGH must both be above 0.")
    values = np.geomspace(low, high, int(count)) if is_logarithmic else np.linspace(low, high, int(count))
    # Without the last digit's noise, so that a row says 0.3 and --set x=0.3 repeats its run.
    return [low, *(float(f"{value:.15g}") for value in values[1:-1]), high]


def _range(text: str) -> list[float | str]:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) < 2 or parts[2:] not in ([], ["log"]):
        raise ModelError(
            "Write LOW:HIGH or LOW:HIGH:log, and give the number of draws separately, as in --draws 100."
        )
    return [*map(_number, parts[:2]), *parts[2:]]


def _check(arguments: argparse.Namespace, file: ModelFile, varied: dict[str, Any]) -> None:
    """Refuse all that can be refused without JAX."""
    from sthybrid.files.folders import check_folder
    from sthybrid.studies.plan import Names, plan_of
    from sthybrid.studies.pools import require_dask

    names = Names(
        file.kind,
        file.names("parameters"),
        file.names("state"),
        list(file.modes),
        bool(file.claims),
        [f"final.{name}" for name in arguments.column],
    )
    _check_runnable(file, plan_of(names, **varied))
    columns = [name for name in names.outcomes if name != "message"]
    if arguments.plot is not None and arguments.plot not in columns:
        raise ModelError(
            f"--plot: there is no column {arguments.plot!r}. {suggestion(arguments.plot, columns)}"
        )
    if arguments.out is not None:
        check_folder(arguments.out, [_PLOT])
    elif arguments.plot is not None:
        raise ModelError("--plot needs --out DIR, the folder for the picture.")
    if arguments.scheduler is not None:
        require_dask()


def _check_runnable(file: ModelFile, plan: "Plan") -> None:
    """Refuse a file that lacks what every run needs. Whatever depends on the point is left to its row."""
    from sthybrid.modelfiles.needs import check_trigger

    varied = {axis.key: plan.points[axis.name][0] for axis in plan.axes if axis.table in TABLES[file.kind]}
    if "t_end" not in file.settings | varied:
        file.check_runnable()
    if kind_of(file).has_trigger and "trigger" not in varied:
        bounds = [*file.bounds, *(axis.key for axis in plan.axes if axis.table == "bounds")]
        check_trigger(file.settings | varied, bounds, bool(file.region), file.places)


def _tell(result: "Sweep", arguments: argparse.Namespace, *, has_failures: bool) -> int:
    """Print the result, and return the exit status that it calls for."""
    rows = result.rows
    if arguments.json:
        console.print_json(result.to_dict())
    else:
        is_left_to_file = arguments.out is not None and len(rows) > _MOST_SHOWN
        if rows and not is_left_to_file:
            hidden = ("message", "final_V", "margin", "t")
            header = [name for name in rows[0] if name not in hidden][:12]
            console.show(console.table(header, [[row[name] for name in header] for row in rows]) + "\n")
        console.show(result.summary())
    remarks = [row for row in rows if row["message"]]
    for row in remarks[:3]:
        console.warn(f"run {row['run']}: {row['message']}")
    if len(remarks) > 3:
        console.warn(f"{len(remarks) - 3} more rows have a message.")
    if result.status == "interrupted":
        advice = "" if arguments.out is None else " The same command resumes the sweep."
        console.note(f"Interrupted.{advice}")
    good = not has_failures and all(row.get("verdict") != "violated" for row in rows)
    return 0 if good and result.status == "finished" else 1


def _save_plot(result: "Sweep", arguments: argparse.Namespace) -> None:
    from sthybrid.files.folders import write_files
    from sthybrid.studies.journal import ROWS
    from sthybrid.views import style
    from sthybrid.views.plots.sweep import sweep

    figure = style.new_figure((7.0, 4.5))
    sweep(result, arguments.plot, ax=figure.add_subplot())
    (path,) = write_files(arguments.out, {_PLOT: style.png(figure)})
    console.note(f"The rows are in {Path(arguments.out, ROWS)}, and the plot is {path}.")
