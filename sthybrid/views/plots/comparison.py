"""What each strategy costs, and what it achieves."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.views import style
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.arcs import remark
from sthybrid.views.subjects import lacks_view, view_of

if TYPE_CHECKING:
    from sthybrid.studies.comparison import Comparison

TRACKING_TITLES = {
    "samples": "samples",
    "evaluations": "derivative evaluations",
    "entry_time": "first sample with V ≤ ε, at t",
    "worst_error": "worst |x − x*| afterwards",
}
_LOOKS: dict[str, dict[str, Any]] = {
    "holds": {"facecolor": style.BLUE, "label": "bound holds"},
    "none": {"facecolor": style.FAINT, "edgecolor": style.GREY, "label": "promises nothing"},
    "violated": {"facecolor": style.RED, "edgecolor": "white", "hatch": "///", "label": "bound violated"},
    "failed": {"facecolor": "white", "edgecolor": style.RED, "hatch": "xxx", "label": "ended early"},
}


@styled
def comparison(result: "Comparison", column: str = "samples", *, ax: Axes | None = None) -> Axes:
    """A bar for each strategy, coloured by its verdict.

    Args:
        result: What `compare` returned.
        column: "samples", "evaluations", "entry_time" or "worst_error"; for a loop "samples" or
            "largest_difference".
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sthybrid.plot.comparison(sthybrid.compare(sthybrid.load("paper")), "worst_error")
    """
    ax = _bars(result, column, style.axes(ax))
    for bar in ax.patches:
        bar.set(**pen().only("alpha", "linestyle", "linewidth"))
    style.legend(ax, [remark(pen().label or ""), *_handles(result.rows)])
    return ax


def comparison_figure(result: "Comparison") -> Figure:
    """All the columns."""
    titles = _titles(result)
    rows = result.rows
    figure = style.new_figure((11.0, 1.4 + 0.32 * len(result.results)))
    for column, ax in zip(titles, figure.subplots(1, len(titles), sharey=True), strict=True):
        _bars(result, column, style.axes(ax))
    if rows:
        figure.legend(handles=_handles(rows), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _titles(result: "Comparison") -> Mapping[str, str]:
    """Those of the columns that can be drawn."""
    models = [run.model for run in result.results.values()]
    if not models:
        return TRACKING_TITLES
    titles = view_of(models[0]).comparison_titles(models)
    if not titles:
        raise ModelError(lacks_view(models[0], "figure of a comparison"))
    return titles


def _outcome(row: dict[str, Any]) -> str:
    if row["status"] == "finished" or row["verdict"] == "violated":
        return str(row["verdict"])
    return "failed"


def _handles(rows: list[dict[str, Any]]) -> list[Patch]:
    return [Patch(**look) for outcome, look in _LOOKS.items() if outcome in map(_outcome, rows)]


def _value(row: dict[str, Any], column: str) -> float | None:
    if column != "evaluations":
        return row[column]
    counts = list(row[column].values())
    return None if None in counts else sum(counts)


def _bars(result: "Comparison", column: str, ax: Axes) -> Axes:
    rows = result.rows
    titles = _titles(result)
    if column not in titles:
        raise ModelError(f"A comparison cannot plot {column!r}. {suggestion(column, titles)}")
    if not rows:
        return style.note(ax, "no strategy ran")
    values = [_value(row, column) for row in rows]
    known = sorted(value for value in values if value) or [1]
    left, right = min(0, known[0]), 1.3 * max(known[-1], -known[0])
    if column != "entry_time" and known[-1] > 30 * known[0]:
        ax.set_xscale("log")
        left = 10 ** math.floor(math.log10(known[0] / 2))
        right = min(known[-1] * (known[-1] / left) ** 0.3, 1e300)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], prune="upper"))
    for place, (row, value) in enumerate(zip(rows, values, strict=True)):
        if value is not None:
            ax.barh(place, value, 0.65, **_LOOKS[_outcome(row)])
        text = _missing_text(row, column) if value is None else _number_text(value)
        end = (max(value or 0, 0, left), place)
        ax.annotate(text, end, (3, 0), textcoords="offset points", va="center", fontsize=style.small())
    ax.set_yticks(range(len(rows)), [row["trigger"] for row in rows])
    ax.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5), xlabel=titles[column])
    ax.grid(False, axis="y")
    return ax


def _number_text(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.3g}"


def _missing_text(row: dict[str, Any], column: str) -> str:
    """Why a strategy has no bar."""
    if column == "evaluations":
        return "continuous" if row["trigger"] == "event" else "not counted"
    if column == "worst_error" and row["entry_time"] is not None:
        return "unknown"
    return "not reached"
