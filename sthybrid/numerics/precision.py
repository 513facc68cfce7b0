"""Double precision inside sthybrid, whatever the process-wide JAX setting is."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from sthybrid.errors import PrecisionWarning
from sthybrid.settings import is_traced

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-290  # a floor for tolerances, clear of the subnormal numbers that XLA flushes to zero

P = ParamSpec("P")
R = TypeVar("R")


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with JAX in 64-bit mode, on this thread only."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def warn_if_single(value: Any, what: str) -> None:
    """Warn about a float32 array whose entries are not the decimals that they print as, such as 0.1."""
    if is_traced(value) or getattr(value, "dtype", None) != np.float32:
        return
    entries = np.asarray(value).ravel()[:1000]
    if np.any(entries.astype(str).astype(np.float64) != entries):
        warnings.warn(
            f"{what} is a float32 array, good to 7 digits only. Build it with numpy instead of jax.numpy.",
            PrecisionWarning,
            stacklevel=2,
        )
