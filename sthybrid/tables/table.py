"""A function that is given by rows of measured values."""

import os
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import Word, is_traced
from sthybrid.base.times import as_floats
from sthybrid.tables.csv_file import MOST_ROWS, read_columns

INTERPOLATIONS = Word(("linear", "previous", "cubic"))


class Table:
    """Measured data as a function of one number, for use in any function of a model.

    Past its ends a table keeps its end values. A run stops at each row, so it steps over none.

    Args:
        x: Numbers that rise from row to row. NumPy's and pandas' time differences count as seconds.
        y: The value at each.
        interpolation: "linear"; "previous", which holds each value until the next row; or "cubic", a spline
            with not-a-knot ends, as in SciPy and MATLAB.

    Example:
        >>> rain = sthybrid.Table([0, 10, 11, 12], [0, 0, 4, 0])
        >>> float(rain(10.5))
        2.0
        >>> store = sthybrid.Automaton(state=0.0, modes={"on": sthybrid.Mode(lambda x, t: rain(t))})
        >>> round(float(sthybrid.simulate(store, t_end=24).state), 9)
        4.0
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, interpolation: str = "linear") -> None:
        self.interpolation = INTERPOLATIONS("interpolation", interpolation)
        self.x, self.y = _column("x", x), _column("y", y)
        if len(self.x) != len(self.y):
            raise ModelError(f"x has {len(self.x)} entries and y has {len(self.y)}. Give one y for each x.")
        _check_rising(self.x, lambda k: f"entry {k + 1} of x")

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str], x: str, y: str, interpolation: str = "linear") -> "Table":
        """The table of the columns named x and y in a CSV file. A row that cannot be read is refused."""
        xs, ys, lines = read_columns(path, x, y)
        _check_rising(xs, lambda k: f"{os.fspath(path)}, row {lines[k]}: {x}")
        return cls(xs, ys, interpolation)

    def __call__(self, u: Any) -> Any:
        """The value at u, a number or an array."""
        xp: Any = np
        if is_traced(u):
            import jax.numpy as xp  # type: ignore[no-redef]
        u = xp.asarray(u if is_traced(u) else as_floats("The argument of a table", u), float)
        span = xp.searchsorted(self.x, u, side="right")
        pieces = xp.take(self._pieces, span, axis=0, mode="clip")  # always in range, so it needs no check
        origin, *coefficients = xp.moveaxis(pieces, -1, 0)
        value = coefficients[0]
        for coefficient in coefficients[1:]:
            value = value * (u - origin) + coefficient
        return value

    def __repr__(self) -> str:
        return f"<Table: {len(self.x)} rows from {self.x[0]:g} to {self.x[-1]:g}, {self.interpolation}>"

    @cached_property
    def _pieces(self) -> np.ndarray:
        """For each span, the two outer ones included: where it starts, and its polynomial from there."""
        x, y = self.x, self.y
        if self.interpolation == "cubic" and len(x) > 1:
            from scipy.interpolate import CubicSpline

            inner = CubicSpline(x, y).c.T
        elif self.interpolation == "previous":
            inner = y[:-1, None]
        else:
            inner = np.c_[np.diff(y) / np.diff(x), y[:-1]]
        before, after = np.pad(y[[0, -1], None], ((0, 0), (inner.shape[1] - 1, 0)))
        return np.c_[np.append(x[0], x), np.vstack([before, inner, after])]


def _column(name: str, values: ArrayLike) -> np.ndarray:
    try:
        column = as_floats(name, values)
    except ModelError:
        raise
    except (TypeError, ValueError, OverflowError):
        column = np.zeros(0)
    if column.ndim != 1 or not 1 <= len(column) <= MOST_ROWS:
        raise ModelError(f"{name} must be a list of 1 to {MOST_ROWS:,} numbers, not {values!r:.60}.")
    gaps = np.flatnonzero(~np.isfinite(column))
    if len(gaps):
        k = gaps[0]
        raise ModelError(f"Entry {k + 1} of {name} is {column[k]}. Fill the gap, or drop its row.")
    column.flags.writeable = False
    return column


def _check_rising(x: np.ndarray, place: Callable[[int], str]) -> None:
    not_rising = np.flatnonzero(np.diff(x) <= 0) + 1
    if not len(not_rising):
        return
    k = int(not_rising[0])
    if x[k] == x[k - 1]:
        fix = 'Drop one of the two rows. For a step function, use interpolation = "previous".'
        raise ModelError(f"{place(k)} repeats {x[k]:.15g}. {fix}")
    raise ModelError(
        f"{place(k)} falls from {x[k - 1]:.15g} to {x[k]:.15g}. It must increase, so sort the rows."
    )
