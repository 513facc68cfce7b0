"""The figure of a tracking run: the state, V or the error under its bound, and the steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from sthybrid.core.arc import record_of
from sthybrid.loops.result import sampled_flows
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import PHASES
from sthybrid.tracking.setup import trigger_of
from sthybrid.views import lines, style
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.arcs import mark_end, remark
from sthybrid.views.profile import Intervals, Measure, intervals_of, measure_of
from sthybrid.views.subjects import Sampled, arc_of, columns_of, table_of, view_of

SIZE = (7.5, 7.5)
HEIGHTS = (3, 3, 1.7)
MOST_VARIABLES = 4
NO_SAMPLE = "the run took no sample"
SAMPLED: dict[str, Any] = {"color": style.BLUE, "linewidth": 1.5, "zorder": 3}
IDEAL: dict[str, Any] = {"color": style.ORANGE, "linewidth": 1.7, "linestyle": (0, (5, 2)), "label": "ideal"}
OPTIMAL: dict[str, Any] = {"color": style.BLACK, "linewidth": 1.2, "linestyle": ":", "label": "optimal"}
BOUND: dict[str, Any] = {"color": style.ORANGE, "linewidth": 1.4, "linestyle": (0, (4, 1.2))}
LEVEL: dict[str, Any] = {"color": style.BLACK, "linewidth": 0.9, "linestyle": "-."}
_MOST_DOTS = 250


@styled
def tracking(result: TrackingResult, *variables: str, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Three panels over t: the sampled, ideal and optimal state; V under its bound and epsilon; the steps.

    With a max_error the second panel shows the error under its bound. Violated intervals are shaded.

    Args:
        result: The result of a tracking run.
        *variables: Their names; by default the first four.
        axes: Three axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("paper"))
        >>> axes = sthybrid.plot.tracking(result)
    """
    table = table_of(result)
    top, middle, bottom = axes = style.panels(axes, SIZE, HEIGHTS)
    draw_variables(top, result, variables)
    if len(table):
        style.legend(middle, draw_measure(middle, result))
        phases = table.phase[:-1] if trigger_of(result.model).promises else None
        draw_steps(bottom, table.t[:-1], table.step[:-1], phases)
    else:
        style.note(middle, NO_SAMPLE).set_ylabel("error" if "max_error" in result.model.settings else "V")
        style.note(bottom, NO_SAMPLE).set(xlabel="t", ylabel="step")
    return axes


def draw_variables(ax: Axes, result: Sampled, variables: Sequence[str]) -> None:
    """These variables against t, each on all its paths."""
    arc = arc_of(result)
    columns = columns_of(arc, variables, MOST_VARIABLES)
    colours = [None] if len(columns) == 1 else [pen().colour(ax, k) for k in range(len(columns))]
    entries = [draw_states(ax, result, k, colour=colour) for k, colour in zip(columns, colours, strict=True)]
    handles = entries[0]  # those of the other variables are the same
    at_end = np.full(len(columns), arc.t_end), lines.drawable(arc(arc.t_end))[columns]
    handles += mark_end(ax, result, *at_end)
    if not result.samples:
        ax.plot(*at_end, "o", color=pen().colour(ax), markersize=4)
    if not variables and len(columns) < len(arc.names):
        handles.append(remark(f"{len(columns)} of {len(arc.names)} variables"))
    ax.set_ylabel(style.literal(arc.names[columns[0]], 16) if len(columns) == 1 else "state")
    style.legend(ax, handles + colour_keys(ax, [arc.names[column] for column in columns]))


def colour_keys(ax: Axes, names: Sequence[str]) -> list[Line2D]:
    """The entries of a legend that tell a few series apart."""
    look: dict[str, Any] = {"linewidth": 6, "solid_capstyle": "butt"}
    return [
        Line2D([], [], color=pen().colour(ax, k), label=style.literal(name, 16), **look)
        for k, name in enumerate(names if 1 < len(names) <= 8 else ())
    ]


def state_paths(result: Sampled) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Times and states of the "sampled" path, and of the "ideal" and "optimal" ones if the run has them."""
    points = lines.points_of(arc_of(result))
    paths = {"sampled": (points.t, points.x)}
    if result.ideal is not None and record_of(result.ideal).pieces is not None:
        points = lines.points_of(result.ideal)
        paths["ideal"] = (points.t, points.x)
    if (optimum := view_of(result).optimum(result)) is not None:
        paths["optimal"] = optimum
    return paths


def draw_states(
    ax: Axes, result: Sampled, column: int, across: int | None = None, colour: ColorType | None = None
) -> list[Line2D]:
    """One variable on all three paths, against t or against the variable `across`.

    With a `colour`, the variable is one of several, and only the dashes tell its paths apart.
    """
    record = record_of(arc_of(result))
    handles = []
    label = f"sampled ({_counted(result.samples, 'sample')})"
    looks = {"sampled": pen().line(ax, SAMPLED, label), "ideal": pen().beside(ax, IDEAL), "optimal": OPTIMAL}
    if result.samples <= _MOST_DOTS:
        looks["optimal"] = OPTIMAL | {"zorder": 3.5}
    for name, (t, x) in state_paths(result).items():
        shown = lines.outline(t, x[:, column]) | lines.outline(t, x[:, column if across is None else across])
        look = looks[name]
        is_tinted = colour and name != "optimal"
        own: dict[str, Any] = look | {"color": colour if is_tinted else look["color"]}
        ax.plot((t if across is None else x[:, across])[shown], x[shown, column], **own)
        own["color"] = style.GREY if is_tinted else look["color"]
        handles.append(Line2D([], [], **own))
    flows = sampled_flows(arc_of(result))[: result.samples]
    dots = flows[lines.apart(record.times[flows], result.t - record.times[0], _MOST_DOTS)]
    x = lines.drawable(record.seen(record.starts[dots], record.times[dots]))
    ax.plot(
        record.times[dots] if across is None else x[:, across],
        x[:, column],
        "o",
        color=colour or pen().colour(ax),
        ms=3.2,
        zorder=4,
    )
    handles[0].set(marker="o", markersize=3.2)
    return handles


def draw_measure(ax: Axes, result: TrackingResult) -> list[Line2D]:
    """V or the error with its bound, its level and the violations. Returns the entries of a legend."""
    table = table_of(result)
    curves = intervals_of(result)
    measure = measure_of(result, curves)
    rows = np.arange(len(table)) if curves.error is None else curves.k
    with np.errstate(over="ignore"):
        sampled = lines.drawable(table.V) if curves.error is None else curves.error[:, 0]
    t, values = np.append(table.t[rows], curves.t), np.append(sampled, measure.values)
    order = np.lexsort((np.append(rows, np.repeat(curves.k, curves.t.shape[1])), t))
    t, values = t[order], values[order]
    _scale_for(
        ax, sampled, values if measure.bound is None else np.append(values, measure.bound), measure.level
    )
    shown = lines.outline(t, values)
    handles: list[Line2D] = ax.plot(t[shown], values[shown], **pen().line(ax, SAMPLED, measure.name))
    if measure.bound is not None:
        label = measure.bound_name.replace("ψₖ", r"bound $\psi_k$")
        handles += ax.plot(*_arcs(curves, measure.bound), label=label, **pen().beside(ax, BOUND))
    dots = lines.apart(table.t[rows], result.t - table.t[0], _MOST_DOTS)
    ax.plot(table.t[rows][dots], sampled[dots], "o", color=pen().colour(ax), markersize=2.6, zorder=4)
    if measure.level > 0:
        handles.append(ax.axhline(measure.level, label=measure.level_name, **LEVEL))
    ax.set_ylabel(measure.name)
    handles += _draw_violations(ax, result, curves, measure)
    if len(curves.k) < len(table):
        handles.append(remark(f"between samples on {len(curves.k):,} intervals only"))
    return handles


def _scale_for(ax: Axes, sampled: np.ndarray, everything: np.ndarray, epsilon: float) -> None:
    """A log scale that stops short of the dips in which V passes through zero."""
    levels = np.append(sampled, epsilon)
    high = np.fmax.reduce(np.append(everything, epsilon))
    if np.isnan(high) or high <= 1e-290:
        return
    typical = np.min(levels, where=levels > 0, initial=high)
    low = max(typical / 10, epsilon * 1e-4, high * 1e-250, 1e-300)
    low = min(low, epsilon / 10 or low, high / 100)
    ax.set_yscale("log")
    ax.set_ylim(low, high * max(2.0, (high / low) ** 0.04))


def _arcs(curves: Intervals, bound: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bound as one line, broken between the intervals that can be told apart."""
    t = curves.t.ravel()
    bound = bound.ravel()
    count = curves.t.shape[1]
    ends = np.flatnonzero(lines.apart(curves.t[:-1, -1], t[-1] - t[0], 1000)) * count + count - 1
    shown = lines.outline(t, bound)
    shown[ends] = shown[ends + 1] = True
    after = np.cumsum(shown)[ends] - 1
    return lines.broken(t[shown], after), lines.broken(bound[shown], after)


def _draw_violations(ax: Axes, result: TrackingResult, curves: Intervals, measure: Measure) -> list[Line2D]:
    violated = result.violated_intervals
    if not violated or measure.bound is None:
        return []
    table = table_of(result)[violated]
    shade_violations(ax, np.column_stack([table.t, table.t + table.step]), result.t - curves.t[0, 0])
    rows = np.flatnonzero(np.isin(curves.k, violated))
    worst = np.argmax(np.nan_to_num(measure.values - measure.bound, nan=-np.inf)[rows], axis=1)
    label = f"violated on {_counted(len(violated), 'interval')}"
    return ax.plot(
        curves.t[rows, worst],
        measure.values[rows, worst],
        "x",
        color=style.RED,
        mew=1.6,
        label=label,
        zorder=5,
    )


def shade_violations(ax: Axes, spans: np.ndarray, whole: float) -> None:
    """`spans` has a row (first t, last t) for each, in a run of the length `whole`."""
    bars = lines.merged(spans, whole / lines.COLUMNS)
    ax.broken_barh(
        bars, (0, 1), transform=ax.get_xaxis_transform(), color=style.RED, alpha=0.16, linewidth=0.8
    )


def draw_steps(ax: Axes, t: np.ndarray, steps: np.ndarray, phases: np.ndarray | None = None) -> None:
    """The complete steps, at their starts."""
    ax.set(xlabel="t", ylabel="step")
    if not len(t):
        style.note(ax, "no step was completed")
        return
    groups = [(np.arange(len(t)), pen().colour(ax), "o", "")]
    if phases is not None:
        groups = [
            (np.flatnonzero(phases == phase), colour, marker, f"phase {phase}: {PHASES[phase - 1]}")
            for phase, colour, marker in ((1, style.PINK, "^"), (2, style.GREEN, "o"))
        ]
    handles = []
    for own, colour, marker, label in groups:
        own = own[lines.outline(t[own], steps[own])]
        if len(own):
            size = 4 if len(t) <= 500 else 2
            handles += ax.plot(
                t[own],
                steps[own],
                marker,
                markersize=size,
                label=label,
                **pen().beside(ax, {"color": colour}),
            )
    if steps.max() > 200 * np.min(steps, where=steps > 0, initial=np.inf):
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.15 * steps.max() or 1)
    style.legend(ax, [] if phases is None else handles)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
