"""Points at which a formula fails, although the function that it stands for is fine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.numerics.elementary import those_with
from sthybrid.numerics.precision import CLEAR, EPS, ROOT_EPS, Array
from sthybrid.numerics.tracing.jaxprs import MOVES, equations, name_of, walk
from sthybrid.numerics.tracing.switches import is_whole
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, jaxpr_as_fun

_STEEP = set(those_with("is_steep"))
# The relative step of a central difference that balances truncation against rounding (Nocedal and Wright,
# Numerical Optimization, section 8.1).
CENTRAL_STEP = EPS ** (1 / 3)
_WIDER = 16  # a limit is confirmed from this many times as far away


def safely(traced: ClosedJaxpr, marks: bool = False) -> Callable[..., Array]:
    """The function, with derivatives in which a zero tangent stays zero, as through |v| v at v = 0.

    With `marks`, a quotient is NaN where its denominator is a difference that has lost half its digits.
    """
    if not marks and _STEEP.isdisjoint(equation.primitive.name for equation in equations(traced)):
        return lambda *arguments: jaxpr_as_fun(traced)(*arguments)[0]

    def function(*arguments: Array) -> Array:
        sums: dict[int, tuple[Array, Array]] = {}  # by the id of each: itself, and its first term

        def rule(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            name = name_of(equation)
            if not all(jax.typeof(operand).dtype == np.float64 for operand in operands):
                return apply(equation, operands)
            if name in _STEEP or name == "hypot":
                return [_keeping_zeros(equation)(*operands)]
            results = apply(equation, operands)
            if name in ("add", "sub"):
                sums[id(results[0])] = results[0], operands[0]
            if marks and name == "div" and id(operands[1]) in sums:
                total, term = sums[id(operands[1])]
                return [jnp.where(jnp.abs(total) <= ROOT_EPS * jnp.abs(term), np.nan, results[0])]
            return results

        return walk(traced, arguments, rule, lambda value: value, is_whole)[0]

    return function


def _keeping_zeros(equation: JaxprEqn) -> Callable[..., Array]:
    plain = lambda *operands: apply(equation, operands)[0]

    def derivative(operands: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        total: Any = 0.0
        for place, tangent in enumerate(tangents):
            of_one = lambda u, place=place: plain(*operands[:place], u, *operands[place + 1 :])
            slope = jax.jvp(of_one, (operands[place],), (jnp.ones_like(operands[place]),))[1]
            # A norm has no slope at 0, but 0 is among its subgradients.
            is_flat = (tangent == 0) | (name_of(equation) == "hypot")
            total += jnp.where(is_flat, jnp.nan_to_num(slope, posinf=0.0, neginf=0.0), slope) * tangent
        return kept(*operands), total

    kept = jax.custom_jvp(plain)
    kept.defjvp(derivative)
    return kept


def may_cancel(traced: ClosedJaxpr) -> bool:
    """Whether a function of (x, t, p) may read 0/0. A denominator that is just a parameter does not count."""
    found = []

    def rule(equation: JaxprEqn, operands: list[int]) -> list[int]:
        """0 stands for a constant, 1 for a parameter and 2 for anything else."""
        name = equation.primitive.name
        if name == "div" or (name == "integer_pow" and equation.params["y"] < 0):
            found.append(operands[-1] == 2)
        is_computed = name not in (*MOVES, "convert_element_type", "neg") and any(operands)
        return [2 if is_computed else max(operands, default=0)] * len(equation.outvars)

    walk(traced, [2, 2, 1, 0, 0][: len(traced.in_avals)], rule, lambda _: 0)
    return any(found)


def with_limits(value: Array, function: Callable[..., Array], *arguments: Array) -> Array:
    """`value`, with each NaN replaced by the function's limit here, or else by the function's own value.

    The function is evaluated on both sides of the point in two directions, at two distances. It has a limit
    if the nearer values lie much closer together than the farther ones, or if all agree but for their
    rounding. So sin(x)/x at 0 is 1, while x/|x| and x/y stay undefined.
    """
    random = np.random.default_rng(0)
    ways = [random.uniform(0.5, 1, (2, *jnp.shape(argument))) for argument in arguments]
    distances = CENTRAL_STEP * np.array([1, -1, 1, -1, _WIDER, -_WIDER, _WIDER, -_WIDER, 0])

    def probe(state: tuple[int, Array]) -> tuple[int, Array]:
        count, values = state
        row = partial(lax.dynamic_index_in_dim, keepdims=False)
        # A number that is zero but for rounding has no size of its own.
        shift = lambda u, way: (
            row(distances, count) * row(way, count // 2 % 2) * jnp.where(jnp.abs(u) < ROOT_EPS, 1.0, u)
        )
        found = function(
            *(u + lax.stop_gradient(shift(u, way)) for u, way in zip(arguments, ways, strict=True))
        )
        return count + 1, lax.dynamic_update_index_in_dim(values, found, count, 0)

    def limit() -> Array:
        going = lambda state: (state[0] < len(distances)) & jnp.any(jnp.isnan(value))
        start: tuple[int, Array] = (0, jnp.zeros((len(distances), *value.shape)))
        values = lax.while_loop(going, probe, start)[1]
        near, far = (jnp.mean(part, axis=0) for part in (values[:4], values[4:8]))
        close, wide = (jnp.ptp(part, axis=0) for part in (values[:4], values[4:8]))
        # The error of a mean grows with the square of the distance, which Richardson's extrapolation removes.
        correction = (near - far) / (_WIDER**2 - 1)
        converges = (close <= wide / _WIDER**0.5) & (
            jnp.abs(correction) <= CENTRAL_STEP * (jnp.abs(near) + wide)
        )
        agrees = jnp.ptp(values[:8], axis=0) <= jnp.abs(far) / CLEAR
        found = jnp.where(converges, near + correction, jnp.where(agrees, far, values[-1]))
        return jnp.where(jnp.isnan(value), found, value)

    return lax.cond(jnp.any(jnp.isnan(value)), limit, lambda: value)
