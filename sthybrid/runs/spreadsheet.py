"""The CSV file of a saved run."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sthybrid.hybrid.arc import Arc, record_of
from sthybrid.hybrid.model import flat
from sthybrid.hybrid.outputs import shown_arc
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult, shown_arcs
from sthybrid.tracking.curves import bounds_at
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples
from sthybrid.writing import csv_bytes

_MOST_NUMBERS = 500_000  # beyond these, an arc has fewer rows for each solver step


def csv_of(result: Result | LoopResult | TrackingResult) -> dict[str, bytes]:
    """The CSV files by name, or nothing for a run that kept only its summary."""
    if isinstance(result, Result):
        return {} if (arc := shown_arc(result)) is None else {"arc.csv": _arc(arc)}
    if isinstance(result, LoopResult):
        arc, ideal = shown_arcs(result)
        files = (
            {} if arc is None else {"arc.csv": _arc(arc), "samples.csv": _loop_samples(arc, result.samples)}
        )
        return files | ({} if ideal is None else {"ideal.csv": _arc(ideal)})
    return {} if result.table is None else {"samples.csv": _samples(result, result.table)}


def _arc(arc: Arc) -> bytes:
    record = record_of(arc)
    steps = 0 if record.pieces is None else len(record.pieces.start)
    per_step = int(np.clip(_MOST_NUMBERS // max(1, steps * (len(arc.names) + 3)), 1, 8))
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        arc.to_csv(path := Path(folder, "arc.csv"), per_step)
        return path.read_bytes()


def _loop_samples(arc: Arc, count: int) -> bytes:
    k = np.arange(count)
    t, step = arc.domain[k, 0], arc.flow_lengths[k]
    return csv_bytes(["k", "t", "step", *(f"value.{name}" for name in arc.names)], [k, t, step, *arc(t, k).T])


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
