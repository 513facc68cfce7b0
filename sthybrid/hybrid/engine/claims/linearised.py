"""How the flows and resets of a model act on small errors."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.model.flows import choose
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.rows import StepRow
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import walk
from sthybrid.numerics.tracing.rounding import Rounded, given, propagate
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun


class Linearised(NamedTuple):
    """The flow as it was written, in the middle of a step."""

    speed: Array
    magnitude: Array
    times_jacobian: Callable[[Array], Array]

    @classmethod
    def of(cls, system: System, row: StepRow, p: Array) -> "Linearised":
        at = row.values[NODES // 2], (row.start + row.end) / 2, system.with_timers(p)
        value, magnitude = choose(row.mode, system.traces.flows, _with_magnitude, at)

        @jax.jit
        def times_jacobian(errors: Array) -> Array:
            return choose(row.mode, system.traces.flows, _slope, at, (errors, np.zeros(())))

        # While the state slides, this flow is not its velocity.
        return cls(jnp.where(row.slides > 0, 0.0, _finite(jnp.abs(value))), magnitude, times_jacobian)

    def substeps(self, errors: Array, spans: Array, length: Array) -> Array:
        """How many are needed over this length, by the rate at which the flow acts on such errors."""
        weights = jnp.where(spans > 0, 1 / spans, 0.0)

        def once(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            new = length * self.times_jacobian(state[0])
            return new, state[2], jnp.max(weights * jnp.abs(new))

        _, before, after = lax.fori_loop(0, 2, once, (errors, np.zeros(()), np.zeros(())))
        return jnp.floor(jnp.where(before > 0, _finite(after / before), 0.0)) + 1

    def carried(self, errors: Array, length: Array, substeps: Array) -> Array:
        """exp(length Jacobian) times the errors, by its series of order 4 in each substep."""

        def term(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, last = state
            order = lax.rem(k, 4) + 1
            new = self.times_jacobian(jnp.where(order == 1, total, last)) * (length / (substeps * order))
            return total + new, new

        carried = lax.fori_loop(0, 4 * substeps.astype(int), term, (errors, errors))[0]
        return jnp.where(jnp.isfinite(carried), carried, errors)


def linearised_reset(
    reset: ClosedJaxpr, at: tuple[Array, ...], *tangents: tuple[Array, Array]
) -> tuple[Array, ...]:
    """Its result, the magnitude of that, and its slope along each tangent."""
    # Which entries of a crossing have fired is not on record, so all of them count.
    at = (*at, *(np.ones(aval.shape) for aval in reset.in_avals[len(at) :]))
    return *_with_magnitude(reset, at), *map(partial(_slope, reset, at), tangents)


def _with_magnitude(traced: ClosedJaxpr, at: tuple[Array, ...]) -> tuple[Array, Array]:
    (result,) = walk(traced, [*map(given, at[:3]), *map(Rounded, at[3:])], propagate, Rounded)
    return result.value, _finite(result.bound)


def _slope(traced: ClosedJaxpr, at: tuple[Array, ...], tangent: tuple[Array, Array]) -> Array:
    """Along a tangent of (x, t)."""
    try:
        _, (slope,) = jax.jvp(lambda x, t: jaxpr_as_fun(traced)(x, t, *at[2:]), at[:2], tangent)
    except (NotImplementedError, TypeError, ValueError):  # it has no derivative, as a callback has none
        return jnp.zeros_like(at[0])
    return _finite(slope)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)
