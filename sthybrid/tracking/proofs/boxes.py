"""Enclosures on a box around a line, which the two proofs of the error share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import EnclosedBranches, enclosed_branches
from sthybrid.numerics.elimination import eliminate
from sthybrid.numerics.precision import EPS, Array
from sthybrid.tracking.objective import Objective

FLOOR = 1e-250  # far above whatever underflow takes from a sum

_Pair = tuple[Array, Array]


def enclosures_along(objective: Objective) -> tuple[EnclosedBranches, EnclosedBranches]:
    """With u the derivative of f along `way`: those of u and u', and of u'' and the gradient of u."""

    def along(
        f: Callable[..., Array], x: Array, t: Array, v: Array, way: Array, p: Array
    ) -> tuple[_Pair, _Pair]:
        rate = lambda function: lambda x, t: jax.jvp(function, (x, t), (v, jnp.ones_like(t)))
        u = lambda x, t: jax.jvp(lambda x: f(x, t, v, way, p), (x,), (way,))[1]
        return rate(rate(u))(x, t)

    def first(f: Callable[..., Array], *given: Array) -> _Pair:
        return along(f, *given)[0]

    def second(f: Callable[..., Array], x: Array, t: Array, v: Array, way: Array, p: Array) -> _Pair:
        change = jax.jvp(lambda x: jax.grad(f)(x, t, v, way, p), (x,), (way,))[1]
        return along(f, x, t, v, way, p)[1][1], change

    value = lambda x, t, v, way, p: objective.value(x, t, p)
    return enclosed_branches(value, first, varying=2), enclosed_branches(value, second, varying=2)


def control_points(end: Interval, slope: Interval, bend: Interval | None, width: Array) -> list[Interval]:
    """Those of a curve with this value and slope at the end of the piece, from there backwards."""
    half = lambda a: ia.scaled(ia.multiply(a, ia.exact(width)), 0.5)
    middle = ia.subtract(end, half(slope))
    first = slope if bend is None else ia.subtract(slope, ia.multiply(bend, ia.exact(width)))
    return [end, middle, ia.subtract(middle, half(first))]


def krawczyk(residual: Interval, size: Array) -> tuple[Array, Array, Array]:
    """A vector d, a bound on E d, and whether size + E d < d. The elimination only proposes d."""
    solved = lambda right: eliminate(np.eye(len(size)) - ia.absolute(residual).hi, right)[0]
    d = solved(size + FLOOR + 1e-6 * solved(size + FLOOR))
    rest = largest_product(residual, d)
    return d, rest, jnp.all((d > 0) & ((size + rest) * (1 + 2 * EPS) < d))


def largest_product(matrix: Interval, sizes: Array) -> Array:
    """A bound on the matrix times any vector within ±sizes."""
    return ia.absolute(matrix).hi @ sizes * (1 + (len(sizes) + 2) * EPS) + ia.TINY


def product(a: Interval, b: Interval) -> Interval:
    return ia.dot(a, b, (((1,), (0,)), ((), ())))


def spread(a: Interval, room: Array) -> Interval:
    return ia.add(a, Interval(-room, room))


def scaled_norm(gap: Interval, radii: Array) -> Interval:
    """The norm of gap/radii, without the multipliers. A square that underflows is less than 1e-307."""
    sizes = ia.absolute(gap.map(lambda end: end[: len(radii)]))
    rounding = (len(radii) + 4) * EPS
    least, most = (jnp.sum((size / radii) ** 2) for size in sizes)
    return Interval(jnp.sqrt(least) * (1 - rounding), jnp.sqrt(most + len(radii) * 1e-307) * (1 + rounding))
