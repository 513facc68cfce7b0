"""Enclosures of the gradient g and its derivatives along a held velocity."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import enclosed_branches
from sthybrid.numerics.precision import Array
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import PointFunction

R = TypeVar("R")

# From tau and the piece around it to g, g' and g'' there, and whether the piece is smooth (None: always).
Enclosed = Callable[[Interval, Interval], tuple[list[Interval], Array | bool | None]]


def derivatives_along(value: PointFunction) -> Callable[..., tuple[Array, Array, Array]]:
    """From f(x, t, p), the function of (x, t, v, p) that gives g, g' and g'' while x' = v."""

    def derivatives(x: Array, t: Array, v: Array, p: Array) -> tuple[Array, Array, Array]:
        def rate(function: Callable[[Array, Array], R]) -> Callable[[Array, Array], tuple[R, R]]:
            return lambda x, t: jax.jvp(function, (x, t), (v, jnp.ones_like(t)))

        (g, slope), (_, bend) = rate(rate(lambda x, t: jax.grad(value)(x, t, p)))(x, t)
        return g, slope, bend

    return derivatives


def enclosed_along(
    objective: Objective, orders: tuple[int, ...]
) -> Callable[..., tuple[list[Interval], Array | None]]:
    """The function of (x, v, tau, t, p) that encloses these derivatives of g at (x + v tau, t).

    tau and t are intervals, and are not tied to each other. Where f has kinks, the enclosures hold for each
    branch that is met in the intervals `within`, which are tau and t by default. The second result says
    whether only one is met, and is None if f has no kink. x may be an interval too.
    """

    def differentiate(f: Callable[..., Array], x: Array, t: Array, v: Array, p: Array) -> list[Array]:
        derivatives = derivatives_along(lambda x, t, p: f(x, t, v, p))(x, t, v, p)
        return [derivatives[order] for order in orders]

    wanted = enclosed_branches(lambda x, t, v, p: objective.value(x, t, p), differentiate, varying=2)

    def over(
        x: Interval | Array,
        v: Array,
        tau: Interval,
        t: Interval,
        p: Array,
        within: tuple[Interval, Interval] | None = None,
        spread: Array | None = None,
    ) -> tuple[list[Interval], Array | None]:
        start = x if isinstance(x, Interval) else ia.exact(x)
        box = lambda tau, t: (ia.add(ia.multiply(tau, ia.exact(v)), start), t)
        places, times = box(*within or (tau, t))
        places = places if spread is None else ia.add(places, Interval(-spread, spread))
        return wanted((places, times), *box(tau, t), v, p)

    return over


def along(
    objective: Objective, x: Array, v: Array, t: Array, p: Array, spread: Array | None = None
) -> Enclosed:
    """The enclosures on the segment from the sample (x, t), for the branches within `spread` of it."""
    enclosed = enclosed_along(objective, (0, 1, 2))
    timed = lambda tau: (tau, ia.add(tau, ia.exact(t)))
    return lambda tau, piece: enclosed(x, v, *timed(tau), p, timed(piece), spread)
