"""The error that a run can have in each variable, followed from step to step.

The solver's estimates, summed over the steps, give an error that never shrinks. That is right for a variable
that only integrates others, but x' = -x forgets its errors as fast as it decays, and a clock has none. So a
*trial error* takes in each step's estimate, and is carried along by the linearised flow and resets. Where it
shows that far less than the sum is left, it decides.

The trial error ignores how events move in time, and so may grow where the true error does not. That is why it
can only lower the sum. An error that an unstable flow has magnified beyond the sum is not followed.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.hybrid.engine.model.flows import choose
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import FLOWS, StepRow
from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics.precision import BAND, CLEAR, EPS, ROOT_EPS, TINY, Array
from sthybrid.numerics.tracing.jaxprs import walk
from sthybrid.numerics.tracing.rounding import Rounded, given, propagate
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun

# A quantity touches a bound if it comes this close, as a share of its size. A run at the default rtol is that
# accurate, and a rougher one that comes so close does not do so by chance.
_TOUCH, _TOUCHING_RTOL = 1e-10, 1e-11
_RESIDUE = CLEAR * EPS  # the share of its peak that rounding may leave in a variable
_TRIAL_SAFETY = (
    100  # the trial is one of many possible errors, and any one entry of it may be small by chance
)
_MOST_SUBSTEPS = (
    32  # for the trial in one step. A step that needs more is stiff, and leaves the trial as it is.
)


class Errors(NamedTuple):
    """How far the state and the time may be from their true values."""

    x: Array
    t: Array


class Tolerances(NamedTuple):
    """Those of one step."""

    wide: Errors  # all that the run can have
    narrow: Errors  # the part of that within which a quantity touches its bound
    is_exact: Array  # the variable is at rest, at a value that the model has given it
    is_rough: Array  # some variable may have lost more than half its digits
    longest: Array  # the longest step so far


class Accuracy(NamedTuple):
    """One entry for each variable, except in the last three."""

    trial: Array
    summed: Array  # the errors of all its steps
    errors: Array  # on the last step. A variable that comes to rest keeps them.
    low: Array  # its least and its greatest value so far
    high: Array
    is_moving: Array  # on the last step
    is_vague: Array  # it has faded into its last digits, or was reset from a variable that is not exact
    relative: Array  # the sum of the relative errors of the steps, which any variable may inherit
    lag: Array  # how far the run may be ahead of the solution, or behind it
    longest: Array

    @classmethod
    def start(cls, x: Array, errors: Array) -> "Accuracy":
        zero, never = np.zeros(()), np.zeros(np.shape(x), bool)
        return cls(errors, errors, errors, x, x, never, errors > 0, zero, zero, zero)

    def after_step(self, system: System, row: StepRow, options: Options) -> tuple["Accuracy", Tolerances]:
        """The row may also be an instant."""
        flow = _Linearised.of(system, row, options.p)
        least, most = jnp.min(row.values, axis=0), jnp.max(row.values, axis=0)
        new = self._replace(low=jnp.minimum(self.low, least), high=jnp.maximum(self.high, most))
        size, motion = jnp.maximum(-least, most), most - least
        # A small motion about a large offset keeps its digits, and so does a variable that has decayed.
        scale = jnp.minimum(size, new._span)

        substeps = flow.substeps(jnp.abs(self.trial) + row.errors + EPS * motion, new._span, row.length)
        # A stiff flow damps its rounding within the time of one substep.
        gathering = jnp.where(substeps > _MOST_SUBSTEPS, row.length / substeps, row.length)
        local = row.errors + EPS * jnp.maximum(motion, gathering * flow.magnitude)
        share = jnp.minimum(options.rtol, jnp.max(local / (scale + TINY)))
        new = new._replace(
            summed=self.summed + local,
            relative=self.relative + share,
            lag=self.lag + BAND * share * row.length,
            longest=jnp.maximum(self.longest, row.length),
        )

        first = _increased(self.trial, local)
        last = flow.carried(first, row.length, jnp.where(substeps > _MOST_SUBSTEPS, 0, substeps))
        total = BAND * (new.summed + new.relative * new._span) + _RESIDUE * new._peak
        left = jnp.minimum(total, _TRIAL_SAFETY * jnp.maximum(jnp.abs(first), jnp.abs(last)))

        speed = jnp.maximum(motion / (row.length + TINY), flow.speed)
        is_moving = (speed > 0) | (self.is_moving & (row.edge != FLOWS))
        # One that only tends to a value, as x' = 1 - x does to 1, shows by its last speed before it stops.
        has_faded = (speed * (row.end - options.t0) <= ROOT_EPS * scale) | (size < TINY / EPS)
        new = new._replace(
            trial=jnp.clip(last, -total, total),
            errors=jnp.where(is_moving, left + new.lag * speed, jnp.maximum(left, self.errors)),
            is_moving=is_moving,
            is_vague=jnp.where((speed > 0) & (row.edge == FLOWS), has_faded, self.is_vague),
        )
        return new, new._tolerances(system, row, options, size, scale)

    def after_jump(self, system: System, row: StepRow, options: Options) -> "Accuracy":
        """The row is the instant from which its edge fires."""
        x, is_inexact = row.values[0], self.is_moving | self.is_vague
        is_timed = jnp.asarray([bool(edge.timing) for edge in system.edges])[row.edge]
        trial = self.trial, jnp.where(is_timed, 0.0, self.lag / _TRIAL_SAFETY)
        # Weights in no simple ratio, so that the effects of two variables do not cancel.
        marks = is_inexact * np.sqrt(np.arange(2.0, len(x) + 2)), np.asarray(np.pi)
        counts = jnp.stack([options.seed, row.j])
        at = x, row.start, system.with_timers(options.p), counts
        after, magnitude, carried, marked = choose(row.edge, system.traces.resets, _reset, at, trial, marks)

        is_changed = after != x
        is_counted = (after == jnp.round(after)) & (marked == 0)  # whole numbers add up without rounding
        rounding = jnp.where(is_changed & ~is_counted, EPS * magnitude, 0.0)
        return self._replace(
            trial=jnp.where(is_changed, _increased(carried, rounding), self.trial),
            summed=self.summed + rounding,
            errors=jnp.where(is_changed, 0.0, self.errors),
            is_vague=jnp.where(is_changed, marked != 0, self.is_vague),
        )

    @property
    def _span(self) -> Array:
        return self.high - self.low

    @property
    def _peak(self) -> Array:
        return jnp.maximum(-self.low, self.high)

    def _tolerances(
        self, system: System, row: StepRow, options: Options, size: Array, scale: Array
    ) -> Tolerances:
        is_exact = ~self.is_moving & ~self.is_vague
        rounding = jnp.where(is_exact, 0.0, BAND * EPS * size)
        # What a run at the default rtol would have left of the errors made when the variable was larger.
        residue = jnp.minimum(self.errors * (_TOUCHING_RTOL / options.rtol), _RESIDUE * self._peak)
        touch = jnp.minimum(self.errors, _TOUCH * scale + residue)

        # A claim may compare t with the time of a jump that the state sets off.
        has_guards = any(not edge.timing for edge in system.edges)
        lag = self.lag if has_guards else np.zeros(())
        t_rounding = BAND * EPS * jnp.maximum(jnp.abs(row.start), jnp.abs(row.end))
        t_touch = jnp.minimum(lag, _TOUCH * (row.end - options.t0))
        return Tolerances(
            wide=Errors(self.errors + rounding, lag + t_rounding),
            narrow=Errors(touch + rounding, t_touch + t_rounding),
            is_exact=is_exact,
            is_rough=jnp.any(self.errors > ROOT_EPS * self._span + _RESIDUE * self._peak),
            longest=self.longest,
        )


class _Linearised(NamedTuple):
    """The flow as it was written, in the middle of a step."""

    speed: Array
    magnitude: Array
    times_jacobian: Callable[[Array], Array]

    @classmethod
    def of(cls, system: System, row: StepRow, p: Array) -> "_Linearised":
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


def _reset(reset: ClosedJaxpr, at: tuple[Array, ...], *tangents: tuple[Array, Array]) -> tuple[Array, ...]:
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


def _increased(trial: Array, errors: Array) -> Array:
    """In the worst case each new error adds to the old."""
    return trial + jnp.where(trial < 0, -errors, errors)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)
