"""The error that a run can have in each variable, followed from step to step.

The solver's estimates, summed over the steps, give an error that never shrinks. That is right for a variable
that only integrates others, but x' = -x forgets its errors as fast as it decays, and a clock has none. So a
*trial error* takes in each step's estimate, and is carried along by the linearised flow and resets. Where it
shows that far less than the sum is left, it decides.

The trial error ignores how events move in time, and so may grow where the true error does not. That is why it
can only lower the sum. An error that an unstable flow has magnified beyond the sum is not followed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.claims.linearised import Linearised, linearised_reset
from sthybrid.hybrid.engine.model.flows import choose
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import FLOWS, StepRow
from sthybrid.hybrid.engine.steps.tolerance import ERROR_GROWTH
from sthybrid.numerics import polynomials
from sthybrid.numerics.precision import BAND, CLEAR, EPS, ROOT_EPS, TINY, Array

# A quantity touches a bound if it comes this close, as a share of its size. A run at the default rtol is that
# accurate, and a rougher one that comes so close does not do so by chance.
_TOUCH, _TOUCHING_RTOL = 1e-10, 1e-11
# The share of its peak that rounding may leave in a variable.
_RESIDUE = CLEAR * EPS
# The trial is one of many possible errors, and any one entry of it may be small by chance.
_TRIAL_SAFETY = 100
# For the trial in one step. A step that needs more is stiff, and leaves the trial as it is.
_MOST_SUBSTEPS = 32


class Errors(NamedTuple):
    """How far the state and the time may be from their true values."""

    x: Array
    t: Array


class Tolerances(NamedTuple):
    """Those of one step."""

    wide: Errors  # all that the run can have
    narrow: Errors  # the part of that within which a quantity touches its bound
    jitter: Array  # the rounding of the time of an event, which adds to both as far as the state moves in it
    speed: Array
    is_exact: Array  # the variable is at rest, at a value that the model has given it
    is_rough: Array  # some variable may have lost more than half its digits
    longest: Array  # the longest step so far


class _Motion(NamedTuple):
    """What each variable does in one step."""

    least: Array
    most: Array
    speed: Array  # about its largest
    velocities: Array  # at the start and at the end
    roughness: Array  # how far it is from a polynomial of lower degree

    @classmethod
    def of(cls, row: StepRow, flow: Linearised) -> "_Motion":
        least, most = jnp.min(row.values, axis=0), jnp.max(row.values, axis=0)
        # A change in the last digit says nothing of the speed in a very short step.
        moved = jnp.maximum(most - least - EPS * jnp.maximum(-least, most), 0.0)
        speed = jnp.maximum(moved / (row.length + TINY), flow.speed)
        slopes = polynomials.times(polynomials.to_derivative(NODES)[[0, -1]], row.values - row.values[0])
        velocities = jnp.clip(slopes / (row.length + TINY), -BAND * speed, BAND * speed)
        return cls(least, most, speed, velocities, polynomials.fit_error(row.values))

    @property
    def size(self) -> Array:
        return jnp.maximum(-self.least, self.most)

    @property
    def distance(self) -> Array:
        return self.most - self.least


class Accuracy(NamedTuple):
    """One entry for each variable, except in the last three."""

    trial: Array
    summed: Array  # the errors of all its steps
    errors: Array  # on the last step. A variable that comes to rest keeps them.
    low: Array  # its least and its greatest value so far
    high: Array
    velocity: Array  # at the end of the last step, or NaN before the first
    jolt: Array  # the largest error that the rounding of the time of one event has left in it
    is_moving: Array  # on the last step
    is_vague: Array  # it has faded into its last digits, or was reset from a variable that is not exact
    relative: Array  # the sum of the relative errors of the steps, which any variable may inherit
    lag: Array  # how far the run may be ahead of the solution, or behind it
    longest: Array

    @classmethod
    def start(cls, x: Array, errors: Array) -> "Accuracy":
        zero, zeros = np.zeros(()), np.zeros(np.shape(x))
        return cls(
            errors, errors, errors, x, x, zeros + np.nan, zeros, zeros > 0, errors > 0, zero, zero, zero
        )

    def after_step(self, system: System, row: StepRow, options: Options) -> tuple["Accuracy", Tolerances]:
        """The row may also be an instant."""
        flow = Linearised.of(system, row, options.p)
        motion = _Motion.of(row, flow)
        new = self._moved(row, motion, options)
        substeps = flow.substeps(
            jnp.abs(self.trial) + row.errors + EPS * motion.distance, new.span, row.length
        )
        is_stiff = substeps > _MOST_SUBSTEPS

        # A stiff flow damps its rounding within the time of one substep.
        gathering = jnp.where(is_stiff, row.length / substeps, row.length)
        local = row.errors + EPS * jnp.maximum(motion.distance, gathering * flow.magnitude)
        share = jnp.minimum(options.rtol, jnp.max(local / (new.scale(motion) + TINY)))
        # The solver does not follow a variable that is lost in the rounding of others, as is the far end of a
        # rod that heat has hardly reached. Its polynomial shows that, and none of its digits count.
        is_unresolved = motion.roughness > (ERROR_GROWTH * options.rtol + 1 / CLEAR) * motion.size
        is_lost = options.automatic & is_unresolved & (motion.size >= self.peak)
        lost = jnp.where(is_lost, motion.size, 0.0)
        # An event that comes a little late leaves the state on its old velocity for that long.
        change = jnp.nan_to_num(jnp.abs(motion.velocities[0] - self.velocity))
        jolt = jnp.where(row.edge == FLOWS, EPS * jnp.abs(row.start) * change, 0.0)
        new = new._replace(
            summed=self.summed + local + jolt,
            relative=self.relative + share,
            lag=self.lag + BAND * share * row.length,
            jolt=jnp.maximum(self.jolt, jolt),
        )

        first = _increased(self.trial, local + jolt)
        last = flow.carried(first, row.length, jnp.where(is_stiff, 0, substeps))
        total = BAND * (new.summed + new.relative * new.span) + _RESIDUE * new.peak
        left = jnp.minimum(total, _TRIAL_SAFETY * jnp.maximum(jnp.abs(first), jnp.abs(last)))
        errors = jnp.where(new.is_moving, left + new.lag * motion.speed, jnp.maximum(left, self.errors))
        new = new._replace(trial=jnp.clip(last, -total, total), errors=errors)

        # What a run at the default rtol has left of the errors that it made when the variable was larger. In
        # a stiff step the trial cannot tell, and the flow has most likely forgotten them.
        old = jnp.where(is_stiff, 0.0, errors * (_TOUCHING_RTOL / options.rtol))
        # Without an atol, the solver accepts an error beyond rtol only where it is as small as rounding.
        floor = jnp.where(options.automatic & (local > options.rtol * motion.size), 2 * local, 0.0)
        touch = _TOUCH * new.scale(motion) + jnp.minimum(old, _RESIDUE * new.peak) + floor + BAND * new.jolt
        return new, new.tolerances(system, row, options, motion, jnp.minimum(errors, touch), lost)

    def after_jump(self, system: System, row: StepRow, options: Options) -> "Accuracy":
        """The row is the instant from which its edge fires."""
        x = row.values[0]
        is_inexact = self.is_moving | self.is_vague
        is_scheduled = jnp.asarray([edge.is_scheduled for edge in system.edges])[row.edge]
        trial = self.trial, jnp.where(is_scheduled, 0.0, self.lag / _TRIAL_SAFETY)
        # Weights in no simple ratio, so that the effects of two variables do not cancel.
        marks = is_inexact * np.sqrt(np.arange(2.0, len(x) + 2)), np.asarray(np.pi)
        at = x, row.start, system.with_timers(options.p), jnp.stack([options.seed, row.j])
        found = choose(row.edge, system.traces.resets, linearised_reset, at, trial, marks)
        after, magnitude, carried, marked = found

        is_reset = (after != x) | (carried != self.trial)
        is_counted = (after == jnp.round(after)) & (marked == 0)  # whole numbers add up without rounding
        rounding = jnp.where(is_reset & ~is_counted, EPS * magnitude, 0.0)
        return self._replace(
            trial=_increased(carried, rounding),
            summed=self.summed + rounding,
            errors=jnp.where(is_reset, 0.0, self.errors),
            velocity=jnp.where(is_reset & (marked == 0), 0.0, self.velocity),
            is_vague=jnp.where(is_reset, marked != 0, self.is_vague),
        )

    @property
    def span(self) -> Array:
        return self.high - self.low

    @property
    def peak(self) -> Array:
        return jnp.maximum(-self.low, self.high)

    def scale(self, motion: _Motion) -> Array:
        """A small motion about a large offset keeps its digits, and so does a variable that has decayed."""
        return jnp.minimum(motion.size, self.span)

    def _moved(self, row: StepRow, motion: _Motion, options: Options) -> "Accuracy":
        """With the fields that say how the variables move."""
        new = self._replace(low=jnp.minimum(self.low, motion.least), high=jnp.maximum(self.high, motion.most))
        flows = row.edge == FLOWS
        moves = (motion.speed > 0) | (motion.distance > 0)
        # One that only tends to a value, as x' = 1 - x does to 1, shows by its last speed before it stops.
        is_slow = motion.speed * (row.end - options.t0) <= ROOT_EPS * new.scale(motion)
        has_faded = is_slow | (motion.size < TINY / EPS)
        return new._replace(
            velocity=jnp.where(flows, motion.velocities[1], self.velocity),
            is_moving=moves | (self.is_moving & ~flows),
            is_vague=jnp.where(moves & flows, has_faded, self.is_vague),
            longest=jnp.maximum(self.longest, row.length),
        )

    def tolerances(
        self, system: System, row: StepRow, options: Options, motion: _Motion, touch: Array, lost: Array
    ) -> Tolerances:
        is_exact = ~self.is_moving & ~self.is_vague
        rounding = lost + jnp.where(is_exact, 0.0, BAND * EPS * motion.size)
        t_rounding = BAND * EPS * jnp.maximum(jnp.abs(row.start), jnp.abs(row.end))
        # A claim may compare t with the time of a jump that the state sets off.
        has_guards = any(not edge.is_scheduled for edge in system.edges)
        lag = self.lag if has_guards else np.zeros(())
        t_touch = jnp.minimum(lag, _TOUCH * (row.end - options.t0))
        return Tolerances(
            wide=Errors(self.errors + rounding, lag + t_rounding),
            narrow=Errors(touch + rounding, t_touch + t_rounding),
            jitter=t_rounding / 2 if system.sizes.has_events else np.zeros(()),
            speed=motion.speed,
            is_exact=is_exact,
            is_rough=jnp.any(self.errors > ROOT_EPS * self.span + _RESIDUE * self.peak),
            longest=self.longest,
        )


def _increased(trial: Array, errors: Array) -> Array:
    """In the worst case each new error adds to the old."""
    return trial + jnp.where(trial < 0, -errors, errors)
