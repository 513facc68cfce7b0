"""The columns that a user adds to the rows of a sweep."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError, suggestion

Measures = Mapping[str, Callable[[Any], Any]]


def measures_of(model: Any, given: Any) -> Measures:
    """A function of a result for each column. A name stands for the final value of that output."""
    given = [given] if isinstance(given, str) else given or {}
    if isinstance(given, list | tuple):
        given = {f"final.{name}": name for name in given}
    if not (isinstance(given, Mapping) and all(callable(f) or isinstance(f, str) for f in given.values())):
        raise ModelError('columns takes names of outputs, or a dictionary such as {"peak": function}.')
    for name in (
        f for f in given.values() if isinstance(f, str) and f.partition("[")[0] not in model.outputs
    ):
        raise ModelError(
            f"columns: there is no definition or output {name!r}. {suggestion(name, model.outputs)}"
        )
    return {str(key): partial(_final, f) if isinstance(f, str) else f for key, f in given.items()}


def output_of(measure: Callable[[Any], Any]) -> str | None:
    """The output that it reads, or None for a function of the user's."""
    return measure.args[0] if isinstance(measure, partial) and measure.func is _final else None


def measured(measures: Measures, result: Any) -> tuple[dict[str, float], list[str]]:
    """The entries of a row, and why any are missing."""
    row, reasons = {}, []
    for name, measure in measures.items():
        try:
            value = measure(result)
            if np.size(value) != 1:
                raise ModelError(f"A column must be one number, but this has the shape {np.shape(value)}.")
            row[name] = np.nan if value is None else float(np.ravel(value)[0])
        except Exception as error:  # the rest of the row is still of use
            reasons.append(f"The column {name!r} is missing. {type(error).__name__}: {error}")
    return row, reasons


def _final(name: str, result: Any) -> Any:
    return result.outputs.select(name)(result.outputs.t_end)
