"""The charts and columns of the explorer for a run that is shown flow by flow."""

import numpy as np

from sthybrid.core.arc import Arc, record_of
from sthybrid.core.claims import Claim, curves_of
from sthybrid.core.run import Run
from sthybrid.views import lines, style
from sthybrid.views.claims import by_urgency, claims_of, sides_of, violated_spans
from sthybrid.views.html.charts import (
    DASHED,
    MOST_VARIABLES,
    SOLID,
    Data,
    chart_of,
    column_of,
    explorer_data,
    series_of,
    strokes_between,
)
from sthybrid.views.subjects import shown_of

_MOST_INTERVALS = 10_000
_MOST_CLAIMS, _MOST_CLAIM_POINTS = 4, 30_000
_MOST_NUMBERS = 300_000  # in the curves of the state


def flows_data(result: Run, ideal: Arc | None = None) -> Data:
    """`ideal` is drawn beside the run, and has the same variables."""
    arc = shown_of(result)
    names = arc.names[:MOST_VARIABLES]
    record = record_of(arc)
    flows = lines.chosen(record.times, min(_MOST_INTERVALS, _MOST_NUMBERS // (15 * len(names))))
    points = _thinned(lines.points_of(arc, flows), len(names))
    ends = np.flatnonzero(np.diff(points.j))
    dense = record.pieces is not None
    jumped = np.minimum(flows + 1, len(record.modes) - 1)
    last = flows == len(record.modes) - 1
    starts, stops = record.seen(record.starts, record.times[:-1]), record.seen(record.ends, record.times[1:])
    after = np.where(last[:, None], np.nan, starts[jumped])
    t = record.times[flows + 1]
    grids = {"flow": lines.broken(points.t, ends), "jump": np.column_stack([t, t, t + np.nan]).ravel()}
    charts = [
        chart_of(
            name,
            series_of(name, "flow", lines.broken(points.x[:, c], ends), style.BLUE, SOLID, dots=not dense),
            series_of(
                "jump", "jump", strokes_between(stops[flows, c], after[:, c]), style.RED, DASHED, silent=True
            ),
            variable=c,
        )
        for c, name in enumerate(names)
    ]
    if ideal is not None and dense:
        path = _thinned(lines.points_of(ideal), len(names))
        grids["ideal"] = path.t
        for c, chart in enumerate(charts):
            chart["series"] += (series_of("ideal", "ideal", path.x[:, c], style.ORANGE, DASHED),)
    edges = np.concatenate([record.edges, [len(record.edge_names)]])[flows]
    facts = [
        column_of("from t", record.times[flows]),
        column_of("to t", t),
        column_of("length", arc.flow_lengths[flows]),
        column_of("mode", record.modes[flows], record.mode_names),
        column_of("ended by", edges, (*record.edge_names, "the end of the run")),
    ]
    states = {"at the start": starts[flows], "at the end": stops[flows], "after the jump": after}
    flagged = np.zeros(len(flows), bool)
    for place, claim in enumerate(by_urgency(claims_of(result))):
        if (curves := curves_of(claim)) is not None and place < _MOST_CLAIMS:
            grid = f"claim {place}"
            grids[grid], chart = _claim_chart(claim, curves, grid)
            charts.append(chart)
        if claim.violated_at is not None:
            is_violated = _violated_flows(claim, record.times)[flows]
            otherwise = "not kept" if curves is None else "holds"
            facts.append(column_of(claim.name, is_violated, (otherwise, "VIOLATED")))
            flagged |= is_violated
    marks = {"flagged": np.flatnonzero(flagged).tolist(), "first": int(np.argmax(flagged))}
    return explorer_data(arc, "flow", "j", flows, grids, charts, facts, states) | marks


def _claim_chart(claim: Claim, curves: np.ndarray, grid: str) -> tuple[np.ndarray, Data]:
    """The times of the chart, and the chart of the claim's two sides or else of its margin."""
    t, margin, small, large = curves
    kept = np.zeros(len(t), bool)
    kept[:: -(-len(t) // _MOST_CLAIM_POINTS)] = True
    kept |= lines.outline(t, lines.drawable(margin))  # so that no dip is lost
    if np.isnan(small).all():
        series = [series_of(f"margin of {claim.name}", grid, margin[kept], style.BLUE, SOLID)]
        return t[kept], chart_of(claim.name, *series) | {"level": {"name": "0", "value": 0.0}}
    lower, upper = sides_of(claim.text)
    series = [
        series_of(f"{claim.name}: {lower}", grid, small[kept], style.BLUE, SOLID),
        series_of(upper, grid, large[kept], style.ORANGE, DASHED),
    ]
    return t[kept], chart_of(claim.name, *series)


def _violated_flows(claim: Claim, times: np.ndarray) -> np.ndarray:
    """For each flow between two of these times. Without curves, only the first is known."""
    instants = np.array([claim.violated_at])
    if (curves := curves_of(claim)) is not None:
        spans = violated_spans(claim, curves[0], curves[1])
        instants = np.append(instants, spans.mean(axis=1))
    flows = np.searchsorted(times[1:-1], instants, side="right")
    return np.isin(np.arange(len(times) - 1), flows)


def _thinned(points: lines.Polyline, variables: int) -> lines.Polyline:
    """Within the budget: both ends of every flow, and evenly many of the points between them."""
    stride = -(-len(points.t) * variables // _MOST_NUMBERS)
    ends = np.diff(points.j) != 0
    kept = np.append(True, ends) | np.append(ends, True) | (np.arange(len(points.t)) % stride == 0)
    return lines.Polyline(*(part[kept] for part in points))
