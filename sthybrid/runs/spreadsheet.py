"""The CSV file of a saved run."""

import tempfile
from pathlib import Path

import numpy as np

from sthybrid.core.arc import Arc, record_of
from sthybrid.core.chosen import are_on
from sthybrid.core.run import Run
from sthybrid.files.writing import cell, csv_bytes, header_of

_MOST_NUMBERS = 500_000  # beyond these, an arc has fewer rows for each solver step


def csv_of(result: Run) -> dict[str, bytes]:
    """The CSV files by name. A run that kept only its summary has none, unless it has a t_eval."""
    driver = result.model.driver
    times = result.times
    files = {}
    if (samples := driver.samples(result)) is not None:
        files["samples.csv"] = csv_bytes(*samples)
    arcs = driver.arcs(result)
    is_dense = arcs["arc"] is not None and record_of(arcs["arc"]).pieces is not None
    if not is_dense and times is not None and (rows := result.flat_states) is not None:
        header = header_of(["t"], list(map(cell, result.model.spec.names)))
        reached = ~np.isnan(rows).all(axis=1)
        return files | {"arc.csv": csv_bytes(header, [times[reached], *rows[reached].T])}
    return files | {f"{stem}.csv": arc_csv(arc, times) for stem, arc in arcs.items() if arc}


def arc_csv(arc: Arc, times: np.ndarray | None) -> bytes:
    record = record_of(arc)
    steps = 0 if record.pieces is None else len(record.pieces.start)
    columns = len(arc.names) + 3  # with t, j and the mode
    per_step = int(np.clip(_MOST_NUMBERS // max(1, steps * columns), 1, 8))
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        reached = None
        if times is not None:  # a time may miss an end of the arc by rounding
            reached = np.clip(times[are_on(arc, times, arc.t0)], arc.t0, arc.t_end)
        path = Path(folder, "arc.csv")
        arc.to_csv(path, per_step, t=reached)
        return path.read_bytes()
