"""Times as NumPy and pandas give them, and when two of them count as one."""

import datetime
import sys
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError


def rounding_of_time(t: Any, t0: Any) -> Any:
    """How far apart two times near t may be and still count as one.

    Each is a sum that began at t0, and is allowed the eight roundings that an event function is.
    """
    return 2 * 8 * sys.float_info.epsilon * (abs(t) + abs(t0))


def is_before(t: Any, end: Any, t0: Any) -> Any:
    """Whether t comes earlier than `end` by more than rounding."""
    return t < end - rounding_of_time(end, t0)


def as_floats(name: str, values: ArrayLike) -> np.ndarray:
    """A copy as floats, with time differences in seconds. NumPy alone would count them in their own unit.

    A masked entry becomes NaN, since the number under the mask is no data.
    """
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(name, values.data))
    array = np.asarray(values)
    sample = array.flat[0] if array.size else None
    if isinstance(sample, np.datetime64 | datetime.date):
        raise ModelError(
            f"{name} holds dates, but a model's time is a number. Subtract the start, as in times - "
            "times[0]. Time differences count as seconds."
        )
    if array.dtype == object and isinstance(sample, np.timedelta64 | datetime.timedelta):
        return np.array([entry / np.timedelta64(1, "s") for entry in array.flat], float).reshape(array.shape)
    return np.asarray(array / np.timedelta64(1, "s")) if array.dtype.kind == "m" else np.array(values, float)
