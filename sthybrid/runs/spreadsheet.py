"""The CSV file of a saved run."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sthybrid.core.arc import Arc, record_of
from sthybrid.core.chosen import are_on
from sthybrid.core.model import flat
from sthybrid.files.writing import cell, csv_bytes, header_of
from sthybrid.hybrid.outputs import shown_arc
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult, sampled_flows, shown_arcs
from sthybrid.tracking.curves import bounds_at
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples

_MOST_NUMBERS = 500_000  # beyond these, an arc has fewer rows for each solver step


def csv_of(result: Result | LoopResult | TrackingResult) -> dict[str, bytes]:
    """The CSV files by name. A run that kept only its summary has none, unless it has a t_eval."""
    files, ideal = {}, None
    if isinstance(result, LoopResult):
        arc, ideal = shown_arcs(result)
        files = {} if arc is None else {"samples.csv": _loop_samples(arc, result.samples)}
    elif isinstance(result, TrackingResult):
        arc = None if result.times is None else shown_arc(result)
        files = {} if result.table is None else {"samples.csv": _samples(result, result.table)}
    else:
        arc = shown_arc(result)
    if (times := result.times) is not None and (arc is None or record_of(arc).pieces is None):
        rows: Any = result._rows
        header = header_of(["t"], list(map(cell, flat(result.model).names)))  # type: ignore[arg-type]
        reached = ~np.isnan(rows).all(axis=1)
        return files | {"arc.csv": csv_bytes(header, [times[reached], *rows[reached].T])}
    return files | {
        name: arc_csv(own, times) for name, own in (("arc.csv", arc), ("ideal.csv", ideal)) if own
    }


def arc_csv(arc: Arc, times: np.ndarray | None) -> bytes:
    record = record_of(arc)
    steps = 0 if record.pieces is None else len(record.pieces.start)
    per_step = int(np.clip(_MOST_NUMBERS // max(1, steps * (len(arc.names) + 3)), 1, 8))
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        reached = None if times is None else np.clip(times[are_on(arc, times, arc.t0)], arc.t0, arc.t_end)
        arc.to_csv(path := Path(folder, "arc.csv"), per_step, t=reached)
        return path.read_bytes()


def _loop_samples(arc: Arc, count: int) -> bytes:
    flows = sampled_flows(arc)[:count]
    t = arc.domain[flows, 0]
    columns = [np.arange(count), t, np.diff(t, append=arc.t_end), *arc(t, flows).T]
    return csv_bytes(["k", "t", "step", *(f"value.{name}" for name in arc.names)], columns)


def _samples(result: TrackingResult, table: Samples) -> bytes:
    k, names = np.arange(len(table)), flat(result.model).names
    bound, _, error_bound = bounds_at(result, table, k, table.step)
    with np.errstate(over="ignore"):
        columns: dict[str, Any] = {
            "k": k,
            "t": table.t,
            "step": table.step,
            "phase": table.phase,
            "V": table.V,
        }
    columns["bound_at_end"] = np.full(len(k), "") if bound is None else bound
    columns["violated"] = np.isin(k, result.violated_intervals).astype(int)
    columns |= {} if error_bound is None else {"error_bound_at_end": error_bound}
    # With a prefix, no variable's name can repeat a column's or pass for a spreadsheet formula.
    header = [*columns, *(f"{part}.{name}" for part in ("state", "velocity") for name in names)]
    states, multipliers = np.vsplit(table.x.T, [len(names)])
    header += [f"multiplier.{number + 1}" for number in range(len(multipliers))]
    outputs: Any = [] if (arc := result.outputs) is None else arc(table.t, k).T
    header += [f"output.{name}" for name in (arc.names if arc else ())]
    return csv_bytes(header, [*columns.values(), *states, *table.v.T[: len(names)], *multipliers, *outputs])
