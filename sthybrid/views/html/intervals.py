"""The charts and columns of the explorer for a tracking run, which is shown interval by interval."""

import numpy as np

from sthybrid.core.arc import record_of
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import PHASES, Samples
from sthybrid.views import lines, style
from sthybrid.views.html.charts import (
    DASHED,
    DOTTED,
    MOST_VARIABLES,
    SOLID,
    Data,
    broken_rows,
    chart_of,
    column_of,
    explorer_data,
    series_of,
    strokes_between,
)
from sthybrid.views.profile import Measure, intervals_of, lyapunov_of, measure_of, profile_of, worst_interval


def intervals_data(result: TrackingResult, table: Samples) -> Data:
    arc = result.arc
    curves = intervals_of(result)
    profile = profile_of(result)
    assert arc is not None
    k = curves.k
    own = table[curves.k]
    with np.errstate(all="ignore"):
        ends = own.x + own.v * own.step[:, None]
        V = own.V
    t = profile.optimum_t
    # x* and the ideal flow are broken wherever the report lacks the interval between two of their points.
    middles = np.searchsorted(table.t[1:], t[:-1] / 2 + t[1:] / 2)
    gaps = np.flatnonzero(~np.isin(middles, k))
    paths = {"optimal": (profile.optimum_x, style.BLACK, DOTTED)}
    if (ideal := result.ideal) is not None:
        states = np.where((t <= ideal.t_end)[:, None], ideal(np.minimum(t, ideal.t_end)), np.nan)
        paths = {"ideal": (states, style.ORANGE, DASHED)} | paths
    grids = {
        "interval": broken_rows(curves.t),
        "sample": strokes_between(curves.t[:, 0], curves.t[:, -1]),
        "path": lines.broken(t, gaps),
    }
    charts = [
        chart_of(
            name,
            series_of(
                "sampled",
                "sample",
                strokes_between(own.x[:, c], ends[:, c]),
                style.BLUE,
                SOLID,
                straight=True,
            ),
            *(
                series_of(path, "path", lines.broken(x[:, c], gaps), *look)
                for path, (x, *look) in paths.items()
            ),
            variable=c,
        )
        for c, name in enumerate(arc.names[:MOST_VARIABLES])
    ]
    violated = np.isin(k, result.violated_intervals)
    facts = [
        column_of("from t", own.t),
        column_of("to t", record_of(arc).times[k + 1]),
        column_of("step", own.step),
    ]
    facts += [column_of("V at the start", V), column_of("V at the end", curves.V[:, -1])]
    measures = [lyapunov_of(result, curves)]
    if curves.error is not None:
        measures.insert(0, measure_of(result, curves))
        facts += [
            column_of("error at the start", curves.error[:, 0]),
            column_of("error at the end", curves.error[:, -1]),
        ]
    bounded = measures[0] if curves.bound is None else measures[-1]  # V if it has a bound, or else the error
    name = bounded.name
    values = bounded.values
    bound = bounded.bound
    if bound is not None:
        facts += [
            column_of("bound at the end", bound[:, -1]),
            column_of("margin at the end", bound[:, -1] - values[:, -1]),
            column_of("least margin drawn", np.fmin.reduce((bound - values)[:, 1:], axis=1)),
            column_of("phase", own.phase - 1, [f"{n}, {name}" for n, name in enumerate(PHASES, start=1)]),
            column_of(f"{name} ≤ its bound", violated, ("holds", "VIOLATED")),
        ]
    charts += [_measure_chart(measure) | {"log": True} for measure in measures]
    charts.append(_measure_chart(Measure("V′", curves.rate, "φₖ", curves.rate_bound, "", 0.0)))
    states_at = {"at the start": own.x, "at the end": ends, "held velocity": own.v}
    first = int(np.searchsorted(k, worst_interval(result))) if violated.any() else 0
    marks = {"flagged": np.flatnonzero(violated).tolist(), "first": min(first, len(k) - 1)}
    return explorer_data(arc, "interval", "k", k, grids, charts, facts, states_at) | marks


def _measure_chart(measure: Measure) -> Data:
    series = [series_of(measure.name, "interval", broken_rows(measure.values), style.BLUE, SOLID)]
    if measure.bound is not None:
        series.append(
            series_of(measure.bound_name, "interval", broken_rows(measure.bound), style.ORANGE, DASHED)
        )
    level = {"name": measure.level_name, "value": measure.level} if measure.level > 0 else None
    return chart_of(measure.name, *series) | {"level": level}
