"""Moves along a flow that have length zero, but whose length has derivatives.

When a parameter changes, a jump comes a little later, and the state flows on for that delay. At the given
parameters the delay is 0, so no step need be taken. Its derivatives are not 0, and those of the state must
follow them.

Let z' = F(z) carry z for the time s. The tangent of the result is dz(s) + F(z(s)) ds, where dz(s) has been
carried for the same time by the linearised flow. That is again such a move, of the pair (z, dz). So each rule
here calls itself on a larger system, and is exact at every order. JAX unfolds only the orders that it needs:
a first derivative costs one evaluation of F, and a run that is not differentiated costs none.

Only forward derivatives are supported, which is all that `compiler/transformable.py` takes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from sthybrid.numerics.precision import Array
from sthybrid.numerics.products import effect
from sthybrid.numerics.tracing.jaxprs import opened

ARRIVED = 2  # the rank of a surface whose meeting has set the time of a jump
Point: TypeAlias = Any  # (x, t), or a pair of a point and its tangent
Constants: TypeAlias = tuple[Array, ...]  # all else that a function reads, which the flow does not change
Function: TypeAlias = Callable[[Point, Constants], Any]


def delayed(velocity: Callable[[Array, Array], Array], x: Array, t: Array, later: Array) -> Array:
    """x, with the derivatives of the state that flows from (x, t) until the time `later`.

    `later` counts as equal to t, so only its derivatives matter.
    """
    field, constants = _explicit(lambda x, t: (velocity(x, t), jnp.ones(())), x, t)
    return _read_after(lambda point, _: point[0], field, later - t, (x, t), constants)


def until_surface(
    velocity: Callable[[Array, Array], Array],
    heights: Callable[[Array, Array], Array],
    ranks: Array,
    x: Array,
    t: Array,
) -> tuple[Array, Array]:
    """(x, t), with the derivatives of the point at which the flow meets a surface that passes through it.

    On that surface one of the `heights` is constant: the one with the highest rank above 0, among those that
    the flow crosses. If there is none, the point keeps its own derivatives. But if one with the rank ARRIVED
    has been reached at the speed 0, its slope cannot say how the time moves, and the derivatives are NaN.
    """
    field, of_field = _explicit(lambda x, t: (velocity(x, t), jnp.ones(())), x, t)
    surfaces, of_surfaces = _explicit(lambda x, t: (heights(x, t), jnp.asarray(ranks)), x, t)
    count = len(of_field)
    return _met(
        lambda point, constants: field(point, constants[:count]),
        lambda point, constants: surfaces(point, constants[count:]),
        (x, t),
        of_field + of_surfaces,
    )


def _explicit(
    function: Callable[[Array, Array], tuple[Array, Array]], x: Array, t: Array
) -> tuple[Function, Constants]:
    """A rule runs after its caller has returned, so the tracers that a function reads become arguments."""
    closed, constants = opened(jax.make_jaxpr(function)(x, t))
    return lambda point, constants: tuple(closed(*point, *constants)), tuple(constants)


class _Linearised(NamedTuple):
    """A system with its tangents. Its constants are the `size` old ones, and then their tangents."""

    size: int
    moving: tuple[int, ...]  # the places of the constants that have a tangent

    @classmethod
    def of(cls, constants: Constants, tangents: Constants) -> tuple["_Linearised", Constants]:
        moving = tuple(k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        return cls(len(constants), moving), (*constants, *(tangents[k] for k in moving))

    def jvp(self, function: Function, pair: Point, constants: Constants) -> tuple[Any, Any]:
        """The value and the tangent of a function of the old system."""

        def of_moving(point: Point, moved: dict[int, Array]) -> Any:
            return function(point, tuple(moved.get(k, constants[k]) for k in range(self.size)))

        point, tangent = pair
        values = {k: constants[k] for k in self.moving}
        tangents = {k: constants[self.size + place] for place, k in enumerate(self.moving)}
        return jax.jvp(of_moving, (point, values), (tangent, tangents))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _read_after(read: Function, field: Function, delay: Array, point: Point, constants: Constants) -> Any:
    """What `read` gives once the point has followed the field for `delay`, whose value counts as 0."""
    # jax.vmap expects a result to be batched whenever its tangent is, so it must depend on every argument.
    nothing = sum(jnp.any(jnp.ravel(leaf)[:1]) for leaf in jax.tree.leaves((delay, point, constants))) * 0
    return jax.tree.map(lambda value: value + nothing, read(point, constants))


@partial(_read_after.defjvp, symbolic_zeros=True)
def _read_after_jvp(
    read: Function,
    field: Function,
    primals: tuple[Array, Point, Constants],
    tangents: tuple[Array, Point, Constants],
) -> tuple[Any, Any]:
    (delay, point, constants), (d_delay, d_point, d_constants) = primals, tangents
    linearised, extended = _Linearised.of(constants, d_constants)

    def read_tangent(pair: Point, extended: Constants) -> Any:
        point, tangent = pair
        rates = field(point, extended[: linearised.size])
        return linearised.jvp(read, (point, _moved(tangent, rates, extended[-1])), extended)[1]

    pair = point, _filled(d_point)
    extended = *extended, _filled(d_delay)
    tangent = _read_after(read_tangent, partial(linearised.jvp, field), delay, pair, extended)
    return _read_after(read, field, *primals), tangent


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _met(field: Function, surfaces: Function, point: Point, constants: Constants) -> Point:
    return point


@partial(_met.defjvp, symbolic_zeros=True)
def _met_jvp(
    field: Function, surfaces: Function, primals: tuple[Point, Constants], tangents: tuple[Point, Constants]
) -> tuple[Point, Point]:
    """The delay changes by minus the change of the height, divided by the rate of the height."""
    (point, constants), (d_point, d_constants) = primals, tangents
    linearised, extended = _Linearised.of(constants, d_constants)

    def tangent_on_surface(pair: Point, extended: Constants) -> Point:
        point, tangent = pair
        own = extended[: linearised.size]
        rates = field(point, own)
        _, slopes, ranks = jax.jvp(lambda point: surfaces(point, own), (point,), (rates,), has_aux=True)
        changes = linearised.jvp(lambda *at: surfaces(*at)[0], pair, extended)[1]
        is_crossed = (ranks > 0) & (jnp.abs(slopes) > 0) & jnp.isfinite(slopes)
        chosen = jnp.argmax(is_crossed * ranks)
        is_unknown = jnp.any((ranks >= ARRIVED) & (changes != 0))
        otherwise = jnp.where(is_unknown, jnp.nan, 0.0)
        d_delay = jnp.where(is_crossed[chosen], -changes[chosen] / slopes[chosen], otherwise)
        return _moved(tangent, rates, d_delay)

    met = _met(field, surfaces, point, constants)
    delay = met[1] - point[1]
    pair = point, _filled(d_point)
    return met, _read_after(tangent_on_surface, partial(linearised.jvp, field), delay, pair, extended)


def _moved(tangent: Point, rates: Point, d_delay: Array) -> Point:
    """Where the delay does not change, the flow need not even be defined."""
    return jax.tree.map(lambda own, rate: own + effect(rate, d_delay), tangent, rates)


def _filled(tangents: Any) -> Any:
    fill = lambda own: jnp.zeros(own.shape, own.dtype) if isinstance(own, SymbolicZero) else own
    return jax.tree.map(fill, tangents)
