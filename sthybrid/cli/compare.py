"""Run a tracking problem under every strategy that applies, or a loop beside periodic sampling.

examples:
  sthybrid compare paper --out out/compare
  sthybrid compare relative-error
  sthybrid compare robot --set period=0.1 --json"""

import argparse
import csv
import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import RIVALS, TRIGGERS, goal_of
from sthybrid.cli import console
from sthybrid.cli.arguments import add_json, add_model, model_file, model_of
from sthybrid.cli.kinds import kind_of
from sthybrid.files.folders import check_folder, write_files

if TYPE_CHECKING:
    from sthybrid.loops.loop import SampledLoop
    from sthybrid.studies.comparison import Comparison
    from sthybrid.tracking.problem import TrackingProblem

_TABLE, _PLOT = "comparison.csv", "comparison.png"
_HEADINGS = {
    "trigger": "strategy",
    "samples": "samples",
    "gradient": "gradients",
    "hessian": "Hessians",
    "mixed": "mixed",
    "entry_time": "V <= eps at",
    "worst_error": "worst error",
    "verdict": "verdict",
    "status": "status",
}


class _Telling(NamedTuple):
    """How the comparison of one kind of model is told."""

    headings: dict[str, str]  # by column
    goal: str  # what the best period keeps
    explanation: str
    period_advice: str
    judged: int | None  # how many of the first rows decide the exit status, or None for all


def _tracking_layout(settings: Mapping[str, Any]) -> _Telling:
    headings, goal = dict(_HEADINGS), goal_of(settings)
    if "max_error" in settings:
        headings["entry_time"] = "within at"
    explanation = f"The worst error is the largest |x - x*| from the first sample with {goal} onwards."
    return _Telling(headings, goal, explanation, " Choose another with --set period=...", judged=None)


def _loop_layout() -> _Telling:
    columns = ("samples", "largest_difference", "verdict", "violated_at", "margin", "status")
    headings = {"trigger": "strategy"} | {name: name.replace("_", " ") for name in columns}
    explanation = (
        "The difference is the distance from the state of the ideal loop, whose control is updated "
        "continuously."
    )
    # A loop's claims are meant for its own rule, and periodic sampling may well break them.
    return _Telling(headings, "the claims", explanation, "", judged=1)


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_json(parser)
    parser.add_argument("--out", metavar="DIR", help="save the table as CSV, and its plot, here")


def execute(arguments: argparse.Namespace) -> int:
    file = model_file(arguments, runnable=False)
    if not kind_of(file).is_compared:
        raise ModelError(
            f"compare is for tracking problems and loops, and {arguments.model} is {kind_of(file).noun}."
        )
    # A tracking problem need not be runnable under its own trigger, as long as some strategy can run.
    has_goal_or_period = file.settings.keys() & {"period", *RIVALS}
    if file.loop or "t_end" not in file.settings or not has_goal_or_period:
        file.check_runnable()
    if arguments.out is not None:
        check_folder(arguments.out, [_TABLE, _PLOT])
    model = cast("TrackingProblem | SampledLoop", model_of(file))
    from sthybrid.core.announcing import so_far
    from sthybrid.core.status import has_failed
    from sthybrid.studies.comparison import compare

    with console.Progress() as bar:
        report = lambda k, count: bar.update(k / count, f"strategy {k + 1} of {count}")
        result = so_far(lambda: compare(model, progress=report))
    rows = [row | row.get("evaluations", {}) for row in result.rows]
    layout = _loop_layout() if file.loop else _tracking_layout(model.settings)
    if arguments.json:
        console.print_json(result.to_dict())
    else:
        _show(result, rows, layout, model.settings)
    for row in rows:
        _warn(row)
    if arguments.out is not None:
        _save(result, rows, list(layout.headings), arguments.out)
    judged = rows[: layout.judged]
    good = all(not has_failed(row["status"], model) and row["verdict"] != "violated" for row in judged)
    return 0 if good and result.status == "finished" else 1


def _warn(row: dict[str, Any]) -> None:
    """The first thing that is amiss with a strategy. A run of its own tells the rest."""
    texts = list(row["warnings"])
    if row["status"] != "finished":
        texts.insert(0, row["message"])
    if not texts:
        return
    warning = f"{row['trigger']}: {texts[0]}"
    can_run_alone = row["trigger"] in TRIGGERS and "evaluations" in row
    if len(texts) > 1 and can_run_alone:
        warning += f" `sthybrid run --set trigger={row['trigger']}` shows the other warnings."
    console.warn(warning)


def _show(
    result: "Comparison", rows: list[dict[str, Any]], layout: _Telling, settings: Mapping[str, Any]
) -> None:
    headings = layout.headings
    console.show(console.table(list(headings.values()), [[row[name] for name in headings] for row in rows]))
    lines = ["", layout.explanation, "The verdicts are numerical checks, not proofs."]
    if "max_error" in settings:
        lines.append(
            "With a max_error, lookahead and event also solve for x* along each step. That work is not "
            "counted."
        )
    if "local" in result.results:
        lines.append(
            "local also computes bounds on third derivatives at each sample. That work is not counted."
        )
    if "lookahead" in result.results:
        lines.append(
            "lookahead computes several interval bounds per sample, and must know the objective in advance."
        )
    if "event" in result.results:
        lines.append(
            "event monitors the state continuously, so it cannot run online. It is shown for comparison."
        )
    if result.period_from is not None:
        lines.append(
            f"The period is {result.period:.5g}, chosen to take as many samples as {result.period_from}."
            + layout.period_advice
        )
    elif result.period is not None:
        lines.append(f"The period is {result.period:.5g}.")
    if result.best_period is not None:
        lines.append(
            f"best-period samples with the period {result.best_period:.5g}. That is the longest period "
            f"found, by trial runs, that keeps {layout.goal}."
        )
    lines += [f"Left out {name}: {reason}" for name, reason in result.left_out.items()]
    console.show("\n".join(lines))


def _save(result: "Comparison", rows: list[dict[str, Any]], columns: list[str], out: str) -> None:
    from sthybrid.views import style
    from sthybrid.views.plots.comparison import comparison_figure

    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    files = {_TABLE: text.getvalue().encode(), _PLOT: style.png(comparison_figure(result))}
    table, plot = write_files(out, files)
    console.note(f"The table is in {table}, and the plot is {plot}.")
