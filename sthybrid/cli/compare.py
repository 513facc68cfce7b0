"""Run a tracking problem under every strategy that applies, or a loop beside periodic sampling.

examples:
  sthybrid compare paper --out out/compare
  sthybrid compare relative-error
  sthybrid compare robot --set period=0.1 --json"""

import argparse
import csv
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import RIVALS
from sthybrid.cli import console
from sthybrid.cli.arguments import add_json, add_model, model_file, model_of
from sthybrid.cli.kinds import kind_of
from sthybrid.files.folders import check_folder, write_files

if TYPE_CHECKING:
    from sthybrid.core.strategies import Wording
    from sthybrid.studies.comparison import Comparison

_TABLE, _PLOT = "comparison.csv", "comparison.png"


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
    may_suit_another = kind_of(file).has_trigger and has_goal_or_period and "t_end" in file.settings
    if not may_suit_another:
        file.check_runnable()
    if arguments.out is not None:
        check_folder(arguments.out, [_TABLE, _PLOT])
    model = model_of(file)
    from sthybrid.core.announcing import so_far
    from sthybrid.core.status import has_failed
    from sthybrid.studies.comparison import compare, strategies_of

    with console.Progress() as bar:
        report = lambda k, count: bar.update(k / count, f"strategy {k + 1} of {count}")
        result = so_far(lambda: compare(model, progress=report))
    rows = [_flattened(row) for row in result.rows]
    strategies = strategies_of(model)
    wording = strategies.wording(model, result.results)
    if arguments.json:
        console.print_json(result.to_dict())
    else:
        _show(result, rows, wording)
    for row in rows:
        _warn(row, strategies.override(row["trigger"]))
    if arguments.out is not None:
        _save(result, rows, list(wording.headings), arguments.out)
    judged = [result.results[name] for name in strategies.judged(list(result.results))]
    good = all(not has_failed(run.status, model) and run.verdict != "violated" for run in judged)
    return 0 if good and result.status == "finished" else 1


def _flattened(row: dict[str, Any]) -> dict[str, Any]:
    """With the entries of each dictionary in it as further columns."""
    flat = dict(row)
    for value in row.values():
        if isinstance(value, dict):
            flat |= value
    return flat


def _warn(row: dict[str, Any], override: str | None) -> None:
    """The first thing that is amiss with a strategy. A run of its own tells the rest."""
    texts = list(row["warnings"])
    if row["status"] != "finished":
        texts.insert(0, row["message"])
    if not texts:
        return
    warning = f"{row['trigger']}: {texts[0]}"
    if len(texts) > 1 and override is not None:
        warning += f" `sthybrid run --set {override}` shows the other warnings."
    console.warn(warning)


def _show(result: "Comparison", rows: Sequence[Mapping[str, object]], wording: "Wording") -> None:
    headings = wording.headings
    console.show(console.table(list(headings.values()), [[row[name] for name in headings] for row in rows]))
    lines = ["", wording.explanation, "The verdicts are numerical checks, not proofs.", *wording.notes]
    if result.period_from is not None:
        chosen = f"The period is {result.period:.5g}, chosen to take as many samples as {result.period_from}."
        lines.append(f"{chosen} {wording.period_advice}".rstrip())
    elif result.period is not None:
        lines.append(f"The period is {result.period:.5g}.")
    if result.best_period is not None:
        lines.append(
            f"best-period samples with the period {result.best_period:.5g}. That is the longest period "
            f"found, by trial runs, that keeps {wording.goal}."
        )
    lines += [f"Left out {name}: {reason}" for name, reason in result.left_out.items()]
    console.show("\n".join(lines))


def _save(result: "Comparison", rows: Sequence[Mapping[str, object]], columns: list[str], out: str) -> None:
    from sthybrid.views import style
    from sthybrid.views.plots.comparison import comparison_figure

    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    files = {_TABLE: text.getvalue().encode(), _PLOT: style.png(comparison_figure(result))}
    table, plot = write_files(out, files)
    console.note(f"The table is in {table}, and the plot is {plot}.")
