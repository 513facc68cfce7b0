"""Double precision inside sthybrid, even where the user has turned it off for the process."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import PrecisionWarning, noted
from sthybrid.base.settings import is_traced

EPS = float(np.finfo(np.float64).eps)
# Two numbers count as equal within this many times the first-order bound on their rounding error. That bound
# takes each operation to err by one EPS, while library functions and a located root may err by a few.
BAND = 8.0
ROOT_EPS = EPS**0.5  # half the digits: two results that agree so far differ only by what they have lost
CLEAR = EPS**-0.25  # a quantity this many times its error has a quarter of the digits, and is surely not zero
TINY = 1e-290  # a floor for tolerances, clear of the subnormal numbers that XLA flushes to zero

Array: TypeAlias = jax.Array | np.ndarray  # traced inside compiled code, and NumPy's on the host

# One number: a float on the host and a traced scalar in compiled code, or an array of them where code is
# shared. No one type has the operators of all three, so this names the role and leaves it unchecked.
Real: TypeAlias = Any

P = ParamSpec("P")
R = TypeVar("R")
_MODES: list[tuple[Any, Any]] = [
    (jax.enable_x64, True),
    (jax.numpy_dtype_promotion, "standard"),
    (jax.numpy_rank_promotion, "allow"),
    *((option, False) for option in (jax.debug_nans, jax.debug_infs, jax.check_tracer_leaks)),
]


def add(high: Array, low: Array, increment: Array) -> tuple[Array, Array]:
    """(high + low) + increment as a new pair, by Knuth's error-free sum."""
    small = low + increment
    total = high + small
    part = total - high
    return total, (high - (total - part)) + (small - part)


def as_array(value: Any) -> Array:
    """NumPy's, unless it holds a tracer. Under jax.grad even an idle conversion takes half a millisecond."""
    if is_traced(value):
        return value
    return jnp.asarray(value) if any(map(is_traced, jax.tree.leaves(value))) else np.asarray(value)


def as_reals(value: Any) -> Array:
    """`as_array`, in double precision."""
    array = as_array(value)
    return array if is_traced(array) and array.dtype == np.float64 else array.astype(np.float64)


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` with JAX in 64-bit mode, and out of its strict and debugging modes, on this thread only.

    The engine mixes integers with reals, and uses NaN and infinity as ordinary values.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for option, value in _MODES:
                if option.value != value:
                    stack.enter_context(option(value))
            if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                stack.enter_context(jax.disable_jit(False))
            return function(*args, **kwargs)

    return wrapped


def warn_if_single(value: Any, what: str) -> None:
    """Warn about a float32 array whose entries are not the decimals that they print as, such as 0.1."""
    if is_traced(value) or getattr(value, "dtype", None) != np.float32:
        return
    entries = np.asarray(value).ravel()[:1000]
    if np.any(entries.astype(str).astype(np.float64) != entries):
        warnings.warn(
            noted(f"{what} is a float32 array, good to 7 digits only. Build it in double precision."),
            PrecisionWarning,
            stacklevel=2,
        )
