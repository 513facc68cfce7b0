"""What a caller must hear even if it never looks at the result: Ctrl-C, a failure, and the warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

from sthybrid.base.errors import RunWarning
from sthybrid.numerics.interrupts import noting_interrupts

T = TypeVar("T")


def announced(compute: Callable[[], T], remarks: Callable[[T], Iterable[str]]) -> T:
    """The result of `compute`, which stops at a safe point after Ctrl-C and returns what it has.

    That KeyboardInterrupt is raised here, with the `result`. Otherwise each remark becomes a warning.
    """
    try:
        with noting_interrupts() as was_interrupted:
            result = compute()
    except KeyboardInterrupt as error:
        vars(error)["result"] = None
        raise
    if was_interrupted.is_set():
        interrupt = KeyboardInterrupt()
        vars(interrupt)["result"] = result
        raise interrupt
    for remark in remarks(result):
        warnings.warn(remark, RunWarning, stacklevel=_level_of_caller())
    return result


def so_far(compute: Callable[[], T]) -> T:
    """The result of an announced computation, even if Ctrl-C has cut it short."""
    try:
        return compute()
    except KeyboardInterrupt as error:
        if (result := vars(error).get("result")) is None:
            raise
        return result


def _level_of_caller() -> int:
    """Of the nearest frame outside this package, as `stacklevel` counts in the function that calls this."""
    level, frame = 0, inspect.currentframe()
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] == "sthybrid":
        level, frame = level + 1, frame.f_back
    return level
