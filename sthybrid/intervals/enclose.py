"""The public face of interval arithmetic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import Number
from sthybrid.compiler.kernels import kernel
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import enclosed_derivatives
from sthybrid.intervals.interpreter import outwards
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array, float64
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.unstable import jaxpr_as_fun

_ORDER = Number("a whole number from 0 to 4", lambda value: 0 <= value <= 4, whole=True)


@float64
def enclose(
    function: Callable[..., Any], low: ArrayLike, high: ArrayLike, *, order: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on a function, or on one of its derivatives, that hold on a whole box.

    Args:
        function: A JAX function of one number or array.
        low, high: The corners of the box.
        order: Which derivative to bound, from 0 to 4.

    Returns:
        A lower and an upper bound, shaped as `jax.jacfwd` applied `order` times would shape the value. They
        are -inf and inf where the function may be undefined on the box or, for a derivative, not smooth.

    Raises:
        ModelError: If interval arithmetic does not support an operation of the function.

    Example:
        >>> low, high = sthybrid.enclose(jax.nn.softplus, -50.0, 50.0, order=2)
        >>> round(float(high), 9)
        0.25
    """
    order = _ORDER("order", order)
    low, high = _box(low, high)
    what = "The function to enclose"
    traced = trace(lambda x: jnp.asarray(with_arguments(function, what, most=1)(x), float), what, low.shape)

    def differentiate(derivative: Callable[[Array], Array], x: Array) -> Array:
        for _ in range(order):
            derivative = jax.jacfwd(derivative) if low.shape else _slope(derivative)
        return derivative(x)

    def build() -> Callable[..., Interval]:
        value = lambda x: jaxpr_as_fun(traced)(x)[0]
        return enclosed_derivatives(value, differentiate, varying=1, smooth_in=[0] if order else [])

    lo, hi = map(np.asarray, kernel(("enclose", fingerprint(traced), order), build)(outwards(low, high)))
    return np.where(np.isnan(lo), -np.inf, lo)[()], np.where(np.isnan(hi), np.inf, hi)[()]


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative in one variable. Unlike jacfwd it leaves scalars scalar, and those compile faster."""
    return lambda x: jax.jvp(function, (x,), (np.float64(1),))[1]


def _box(low: ArrayLike, high: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
    except (TypeError, ValueError):
        raise ModelError(
            f"low and high must be numbers, or arrays of one shape, not {low!r} and {high!r}."
        ) from None
    if not np.all(np.isfinite(low) & np.isfinite(high) & (low <= high)):
        raise ModelError(f"The box must be finite, with low <= high, not from {low} to {high}.")
    return low, high
