"""What sthybrid raises and warns with."""

import contextlib
import contextvars
import difflib
import linecache
import traceback
from collections.abc import Iterable, Iterator

_LIBRARIES = ("IPython", "contextlib", "functools", "jax", "sthybrid")
_given: contextvars.ContextVar[list[str]] = contextvars.ContextVar("given")


class ModelError(ValueError):
    """Input that is refused. The message names the cause and the place. It is a ValueError.

    Example:
        >>> sthybrid.load("thermostat").replace(rtol=-1)
        Traceback (most recent call last):
        sthybrid.base.errors.ModelError: rtol must be a number from 1e-15 to 0.1, not -1.
    """

    def _render_traceback_(self) -> list[str]:
        """What IPython shows: the lines of the user's own code, and the message."""
        lines = []
        for frame, number in traceback.walk_tb(self.__traceback__):
            if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
                source = linecache.getline(frame.f_code.co_filename, number).strip()
                lines.append(
                    f"In {frame.f_code.co_name}, line {number}: {source}".replace("<module>", "the cell")
                )
        return [*lines, f"ModelError: {self}"]


class NoOrbitError(ModelError):
    """The search for a periodic orbit has failed, on input that was in order."""


class PrecisionWarning(UserWarning):
    """A number reached a model in single precision, so digits were lost before the run began.

    JAX makes float32 arrays until sthybrid is imported, or if JAX_ENABLE_X64 is 0.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", sthybrid.PrecisionWarning)  # stop rather than warn
    """


class ModelWarning(UserWarning):
    """A `Stepper` has found that an assumption of its guarantee does not hold.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", sthybrid.ModelWarning)  # stop rather than warn
    """


class RunWarning(UserWarning):
    """A run has failed, or has an entry in its `warnings`. A sweep gives one for all its runs.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", sthybrid.RunWarning)  # if you read each status yourself
    """


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """The texts that are `noted` in this block. Unlike warnings.catch_warnings, it is safe for threads."""
    token = _given.set(texts := list[str]())
    try:
        yield texts
    finally:
        _given.reset(token)


def noted(warning: str) -> str:
    _given.get([]).append(warning)
    return warning


def suggestion(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the likely fix, or else the choices."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(str(name).casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    if not choices:
        return "There are none."
    return f"Choose from: {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}."
