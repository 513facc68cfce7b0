"""The data behind the report's explorer, which report.js draws.

Every kind of run comes down to charts of series over t, and to columns with one entry for each interval.
An array is written as {"f8": its little-endian float64 bytes in base64}.
"""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sthybrid.core.arc import Arc, record_of
from sthybrid.views import lines

MOST_VARIABLES = 100
SOLID, DASHED, DOTTED = "", "6 3", "2 3"

Data = dict[str, Any]


def explorer_data(
    arc: Arc,
    noun: str,
    index: str,
    flows: np.ndarray,
    grids: Mapping[str, np.ndarray],
    charts: list[Data],
    facts: list[Data],
    states: Mapping[str, np.ndarray],
) -> Data:
    names = arc.names[:MOST_VARIABLES]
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
        "states": [column_of(label, x[:, : len(names)]) for label, x in states.items()],
    }


def chart_of(label: str, *series: Data, variable: int | None = None) -> Data:
    return {"label": label, "series": series, "variable": variable}


def series_of(name: str, grid: str, values: np.ndarray, colour: str, dash: str, **flags: bool) -> Data:
    return {
        "name": name,
        "grid": grid,
        "values": _packed(lines.drawable(values)),
        "colour": colour,
        "dash": dash,
    } | flags


def column_of(label: str, values: np.ndarray, words: Sequence[str] | None = None) -> Data:
    return {"label": label, "values": _packed(values), "words": words and list(map(str, words))}


def broken_rows(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values, np.full(len(values), np.nan)]).ravel()


def strokes_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return broken_rows(np.column_stack([first, second]))


def _packed(values: np.ndarray) -> Data:
    return {"f8": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}
