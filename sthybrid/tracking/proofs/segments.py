"""Enclosures of the gradient g and its derivatives along a held velocity."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import enclosed_derivatives
from sthybrid.numerics.precision import Array
from sthybrid.tracking.objective import Objective


def derivatives_along(value: Callable[..., Any]) -> Callable[..., tuple[Any, Any, Any]]:
    """From f(x, t, p), the function of (x, t, v, p) that gives g, g' and g'' while x' = v."""

    def derivatives(x: Array, t: Array, v: Array, p: Array) -> tuple[Array, Array, Array]:
        def rate(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x, t: jax.jvp(function, (x, t), (v, jnp.ones_like(t)))

        (g, slope), (_, bend) = rate(rate(lambda x, t: jax.grad(value)(x, t, p)))(x, t)
        return g, slope, bend

    return derivatives


def enclosed_along(objective: Objective, orders: tuple[int, ...]) -> Callable[..., list[Interval]]:
    """The function of (x, v, tau, t, p) that encloses these derivatives of g at (x + v tau, t).

    tau and t are intervals, and are not tied to each other.
    """

    def differentiate(f: Callable[..., Any], x: Array, t: Array, v: Array, p: Array) -> list[Any]:
        derivatives = derivatives_along(lambda x, t, p: f(x, t, v, p))(x, t, v, p)
        return [derivatives[order] for order in orders]

    value = lambda x, t, v, p: objective.value(x, t, p)
    wanted = enclosed_derivatives(value, differentiate, varying=2, smooth_in=(0, 1), of_gradient=True)

    def over(x: Array, v: Array, tau: Interval, t: Interval, p: Array) -> list[Interval]:
        return wanted(ia.add(ia.multiply(tau, ia.exact(v)), ia.exact(x)), t, v, p)

    return over
