"""The data behind the report's explorer, which report.js draws.

Every kind of run comes down to charts of series over t, and to columns with one entry for each interval.
An array is written as {"f8": its little-endian float64 bytes in base64}.
"""

import base64
from typing import Any

import numpy as np

from sthybrid.core.arc import Arc, record_of
from sthybrid.core.claims import Claim, curves_of
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult, shown_arcs
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import PHASES, Samples
from sthybrid.views import lines, style
from sthybrid.views.claims import by_urgency, sides_of, violated_spans
from sthybrid.views.profile import Measure, intervals_of, lyapunov_of, measure_of, profile_of, worst_interval
from sthybrid.views.subjects import AnyResult, shown_of

_MOST_INTERVALS, _MOST_VARIABLES = 10_000, 100
_MOST_CLAIMS, _MOST_CLAIM_POINTS = 4, 30_000
_MOST_NUMBERS = 300_000  # in the curves of the state
_SOLID, _DASHED, _DOTTED = "", "6 3", "2 3"

Data = dict[str, Any]


def explorer_of(result: AnyResult) -> Data | None:
    """None for a run that has no interval to show."""
    if not isinstance(result, TrackingResult):
        return None if result.arc is None else _flows(result)
    return _tracking(result, result.table) if result.table is not None and len(result.table) else None


def _flows(result: Result | LoopResult) -> Data:
    arc = shown_of(result)
    names = arc.names[:_MOST_VARIABLES]
    record = record_of(arc)
    flows = lines.chosen(record.times, min(_MOST_INTERVALS, _MOST_NUMBERS // (15 * len(names))))
    points = _thinned(lines.points_of(arc, flows), len(names))
    ends, dense = np.flatnonzero(np.diff(points.j)), record.pieces is not None
    jumped = np.minimum(flows + 1, len(record.modes) - 1)
    last = flows == len(record.modes) - 1
    starts, stops = record.seen(record.starts, record.times[:-1]), record.seen(record.ends, record.times[1:])
    after = np.where(last[:, None], np.nan, starts[jumped])
    t = record.times[flows + 1]
    grids = {"flow": lines.broken(points.t, ends), "jump": np.column_stack([t, t, t + np.nan]).ravel()}
    charts = [
        _chart(
            name,
            _series(name, "flow", lines.broken(points.x[:, c], ends), style.BLUE, _SOLID, dots=not dense),
            _series("jump", "jump", _strokes(stops[flows, c], after[:, c]), style.RED, _DASHED, silent=True),
            variable=c,
        )
        for c, name in enumerate(names)
    ]
    ideal = shown_arcs(result)[1] if isinstance(result, LoopResult) else None
    if ideal is not None and dense:
        path = _thinned(lines.points_of(ideal), len(names))
        grids["ideal"] = path.t
        for c, chart in enumerate(charts):
            chart["series"] += (_series("ideal", "ideal", path.x[:, c], style.ORANGE, _DASHED),)
    edges = np.concatenate([record.edges, [len(record.edge_names)]])[flows]
    facts = [
        _column("from t", record.times[flows]),
        _column("to t", t),
        _column("length", arc.flow_lengths[flows]),
        _column("mode", record.modes[flows], record.mode_names),
        _column("ended by", edges, (*record.edge_names, "the end of the run")),
    ]
    states = {"at the start": starts[flows], "at the end": stops[flows], "after the jump": after}
    flagged = np.zeros(len(flows), bool)
    for place, claim in enumerate(by_urgency(result.claims)):
        if (curves := curves_of(claim)) is not None and place < _MOST_CLAIMS:
            grid = f"claim {place}"
            grids[grid], chart = _claim_chart(claim, curves, grid)
            charts.append(chart)
        if claim.violated_at is not None:
            is_violated = _violated_flows(claim, record.times)[flows]
            otherwise = "not kept" if curves is None else "holds"
            facts.append(_column(claim.name, is_violated, (otherwise, "VIOLATED")))
            flagged |= is_violated
    marks = {"flagged": np.flatnonzero(flagged).tolist(), "first": int(np.argmax(flagged))}
    return _explorer(arc, "flow", "j", flows, grids, charts, facts, states) | marks


def _claim_chart(claim: Claim, curves: np.ndarray, grid: str) -> tuple[np.ndarray, Data]:
    """The times of the chart, and the chart of the claim's two sides or else of its margin."""
    t, margin, small, large = curves
    kept = np.zeros(len(t), bool)
    kept[:: -(-len(t) // _MOST_CLAIM_POINTS)] = True
    kept |= lines.outline(t, lines.drawable(margin))  # so that no dip is lost
    if np.isnan(small).all():
        series = [_series(f"margin of {claim.name}", grid, margin[kept], style.BLUE, _SOLID)]
        return t[kept], _chart(claim.name, *series) | {"level": {"name": "0", "value": 0.0}}
    lower, upper = sides_of(claim.text)
    series = [
        _series(f"{claim.name}: {lower}", grid, small[kept], style.BLUE, _SOLID),
        _series(upper, grid, large[kept], style.ORANGE, _DASHED),
    ]
    return t[kept], _chart(claim.name, *series)


def _violated_flows(claim: Claim, times: np.ndarray) -> np.ndarray:
    """For each flow between two of these times. Without curves, only the first is known."""
    instants = np.array([claim.violated_at])
    if (curves := curves_of(claim)) is not None:
        spans = violated_spans(claim, curves[0], curves[1])
        instants = np.append(instants, spans.mean(axis=1))
    flows = np.searchsorted(times[1:-1], instants, side="right")
    return np.isin(np.arange(len(times) - 1), flows)


def _tracking(result: TrackingResult, table: Samples) -> Data:
    arc, curves, profile = result.arc, intervals_of(result), profile_of(result)
    assert arc is not None
    k, own = curves.k, table[curves.k]
    with np.errstate(all="ignore"):
        ends, V = own.x + own.v * own.step[:, None], own.V
    t = profile.optimum_t
    # x* and the ideal flow are broken wherever the report lacks the interval between two of their points.
    middles = np.searchsorted(table.t[1:], t[:-1] / 2 + t[1:] / 2)
    gaps = np.flatnonzero(~np.isin(middles, k))
    paths = {"optimal": (profile.optimum_x, style.BLACK, _DOTTED)}
    if (ideal := result.ideal) is not None:
        states = np.where((t <= ideal.t_end)[:, None], ideal(np.minimum(t, ideal.t_end)), np.nan)
        paths = {"ideal": (states, style.ORANGE, _DASHED)} | paths
    grids = {
        "interval": _rows(curves.t),
        "sample": _strokes(curves.t[:, 0], curves.t[:, -1]),
        "path": lines.broken(t, gaps),
    }
    charts = [
        _chart(
            name,
            _series(
                "sampled", "sample", _strokes(own.x[:, c], ends[:, c]), style.BLUE, _SOLID, straight=True
            ),
            *(
                _series(path, "path", lines.broken(x[:, c], gaps), *look)
                for path, (x, *look) in paths.items()
            ),
            variable=c,
        )
        for c, name in enumerate(arc.names[:_MOST_VARIABLES])
    ]
    violated = np.isin(k, result.violated_intervals)
    facts = [
        _column("from t", own.t),
        _column("to t", record_of(arc).times[k + 1]),
        _column("step", own.step),
    ]
    facts += [_column("V at the start", V), _column("V at the end", curves.V[:, -1])]
    measures = [lyapunov_of(result, curves)]
    if curves.error is not None:
        measures.insert(0, measure_of(result, curves))
        facts += [
            _column("error at the start", curves.error[:, 0]),
            _column("error at the end", curves.error[:, -1]),
        ]
    name, values, _, bound, *_ = measures[0 if curves.bound is None else -1]
    if bound is not None:
        facts += [
            _column("bound at the end", bound[:, -1]),
            _column("margin at the end", bound[:, -1] - values[:, -1]),
            _column("least margin drawn", np.fmin.reduce((bound - values)[:, 1:], axis=1)),
            _column("phase", own.phase - 1, [f"{n}, {name}" for n, name in enumerate(PHASES, start=1)]),
            _column(f"{name} ≤ its bound", violated, ("holds", "VIOLATED")),
        ]
    charts += [_measure_chart(measure) | {"log": True} for measure in measures]
    charts.append(_measure_chart(Measure("V′", curves.rate, "φₖ", curves.rate_bound, "", 0.0)))
    states_at = {"at the start": own.x, "at the end": ends, "held velocity": own.v}
    first = int(np.searchsorted(k, worst_interval(result))) if violated.any() else 0
    marks = {"flagged": np.flatnonzero(violated).tolist(), "first": min(first, len(k) - 1)}
    return _explorer(arc, "interval", "k", k, grids, charts, facts, states_at) | marks


def _measure_chart(measure: Measure) -> Data:
    series = [_series(measure.name, "interval", _rows(measure.values), style.BLUE, _SOLID)]
    if measure.bound is not None:
        series.append(_series(measure.bound_name, "interval", _rows(measure.bound), style.ORANGE, _DASHED))
    level = {"name": measure.level_name, "value": measure.level} if measure.level > 0 else None
    return _chart(measure.name, *series) | {"level": level}


def _explorer(
    arc: Arc,
    noun: str,
    index: str,
    flows: np.ndarray,
    grids: Data,
    charts: list[Data],
    facts: list[Data],
    states: Data,
) -> Data:
    names = arc.names[:_MOST_VARIABLES]
    record = record_of(arc)
    return {
        "noun": noun,
        "index": index,
        "total": len(record.modes),
        "numbers": _packed(arc.j0 + flows),
        "starts": _packed(record.times[flows]),
        "ends": _packed(record.times[flows + 1]),
        "variables": names,
        "allVariables": len(arc.names),
        "grids": {name: _packed(t) for name, t in grids.items()},
        "charts": charts,
        "facts": facts,
        "states": [_column(label, x[:, : len(names)]) for label, x in states.items()],
    }


def _thinned(points: lines.Polyline, variables: int) -> lines.Polyline:
    """Within the budget: both ends of every flow, and evenly many of the points between them."""
    stride = -(-len(points.t) * variables // _MOST_NUMBERS)
    ends = np.diff(points.j) != 0
    kept = np.append(True, ends) | np.append(ends, True) | (np.arange(len(points.t)) % stride == 0)
    return lines.Polyline(*(part[kept] for part in points))


def _chart(label: str, *series: Data, variable: int | None = None) -> Data:
    return {"label": label, "series": series, "variable": variable}


def _series(name: str, grid: str, values: np.ndarray, colour: str, dash: str, **flags: bool) -> Data:
    return {
        "name": name,
        "grid": grid,
        "values": _packed(lines.drawable(values)),
        "colour": colour,
        "dash": dash,
    } | flags


def _column(label: str, values: np.ndarray, words: Any = None) -> Data:
    return {"label": label, "values": _packed(values), "words": words and list(map(str, words))}


def _rows(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values, np.full(len(values), np.nan)]).ravel()


def _strokes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _rows(np.column_stack([first, second]))


def _packed(values: np.ndarray) -> Data:
    return {"f8": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}
