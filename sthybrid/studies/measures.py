"""The columns that a user adds to the rows of a sweep."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.core.arc import Arc
from sthybrid.core.model import Model
from sthybrid.core.run import Run

Measure = Callable[[Any], ArrayLike | None]  # from a result of the model's own kind to one number
Measures = Mapping[str, Measure]


def measures_of(model: Model, given: object) -> Measures:
    """A function of a result for each column. A name stands for the final value of that output."""
    if isinstance(given, str):
        given = [given]
    if not given:
        return {}
    if isinstance(given, list | tuple):
        given = {f"final.{name}": name for name in given}
    if not isinstance(given, Mapping) or not all(callable(f) or isinstance(f, str) for f in given.values()):
        raise ModelError('columns takes names of outputs, or a dictionary such as {"peak": function}.')
    return {str(column): _measure(model, entry) for column, entry in given.items()}


def _measure(model: Model, entry: str | Measure) -> Measure:
    if not isinstance(entry, str):
        return entry
    if entry.partition("[")[0] not in model.outputs:
        raise ModelError(
            f"columns: there is no definition or output {entry!r}. {suggestion(entry, model.outputs)}"
        )
    return partial(_final, entry)


def output_of(measure: Measure) -> str | None:
    """The output that it reads, or None for a function of the user's."""
    return measure.args[0] if isinstance(measure, partial) and measure.func is _final else None


def measured(measures: Measures, result: Run) -> tuple[dict[str, float], list[str]]:
    """The entries of a row, and why any are missing."""
    row = {}
    reasons = []
    for name, measure in measures.items():
        try:
            value = measure(result)
            if value is None:
                value = np.nan
            if np.size(value) != 1:
                raise ModelError(f"A column must be one number, but this has the shape {np.shape(value)}.")
            row[name] = float(np.ravel(value)[0])
        except Exception as error:  # the rest of the row is still of use
            reasons.append(f"The column {name!r} is missing. {type(error).__name__}: {error}")
    return row, reasons


class _WithOutputs(Protocol):
    @property
    def outputs(self) -> Arc: ...


def _final(name: str, result: _WithOutputs) -> np.ndarray:
    return result.outputs.select(name)(result.outputs.t_end)
