"""The running error analysis of `rounding.py`, for the tangent that JAX computes beside a value."""

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import equations, opened, walk
from sthybrid.numerics.tracing.rounding import Rounded, given, propagate
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn


def tangent_magnitude(traced: ClosedJaxpr, *arguments: Array) -> Array:
    """Zeros like the first result of `traced`. Their tangent is the magnitude of that result's tangent."""
    function, extras = opened(traced)
    shape = traced.out_avals[0].shape
    has_loop = any(map(_is_opaque, equations(traced.jaxpr)))
    # The zeros read every argument, because jax.vmap expects them to be batched whenever their tangent is.
    zeros: jax.custom_jvp[Array] = jax.custom_jvp(lambda *at: jnp.zeros(shape) * sum(jnp.any(x) for x in at))

    def pushed(at: tuple[Array, ...], moves: dict[int, Array]) -> tuple[Array, ...]:
        of_moving = lambda moving: function(*(moving.get(k, x) for k, x in enumerate(at)))[0]
        return jax.jvp(of_moving, ({k: at[k] for k in moves},), (moves,))[::-1]

    def rule(at: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]) -> tuple[Array, Array]:
        moves = {k: own for k, own in enumerate(tangents) if not isinstance(own, SymbolicZero)}
        linearised = jax.make_jaxpr(pushed)(at, moves)
        leaves = jax.tree.leaves((at, moves))
        tangent, result = walk(linearised, [*map(given, jax.lax.stop_gradient(leaves))], propagate, Rounded)
        magnitude = tangent.bound
        if has_loop:
            # Terms may cancel unseen in there. We suppose that they change by the same share as an argument.
            shares = [jnp.where(at[k] == 0, 0.0, jnp.abs(own / at[k])).ravel() for k, own in moves.items()]
            magnitude += jax.lax.stop_gradient(jnp.abs(result.value) * jnp.concatenate(shares).max(initial=0))
        return zeros(*at), magnitude + tangent_magnitude(linearised, *leaves)

    zeros.defjvp(rule, symbolic_zeros=True)
    return zeros(*arguments, *extras)


def _is_opaque(equation: JaxprEqn) -> bool:
    """Whether it is a loop or a branch that computes real numbers. The analysis does not look inside one."""
    is_real = any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars)  # type: ignore[attr-defined]
    return is_real and equation.primitive.name in ("scan", "while", "cond")
