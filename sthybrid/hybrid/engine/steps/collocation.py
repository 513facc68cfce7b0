"""Solving the equations of a Radau IIA step, by the simplified Newton method or by Picard iteration.

In the eigenvectors of the method's matrix, each of Newton's iterations falls apart into one complex system
for each pair of eigenvalues (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.steps import tableau
from sthybrid.hybrid.engine.steps.allowance import MINOR, Allowance
from sthybrid.hybrid.engine.steps.tableau import PAIRS, PROBES, SHARES, STAGES
from sthybrid.numerics.polynomials import nodes, times
from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.sparse.shifted import ShiftedSystems

MOST_ITERATIONS = 12
# Variables that start from rest come to life one iteration after another, so the first few need not shrink.
_FREE_ITERATIONS = 4
_MIDDLE = STAGES // 2
_USUAL_NOISE = 1 / 16  # of the bound on rounding

Field = Callable[[Array, Array], Array]  # the flow, of the share of the step and the increment of the state
# The ratio of error to tolerance of any derivatives, from the increments, their errors and `rate`.
OfTangents = Callable[[Array, Array, Array], Array]


class Posed(NamedTuple):
    """A step to be solved."""

    h: Array
    x_low: Array  # as in the carry
    t_low: Array
    guess: Array  # of the increments at the stages
    allowance: Allowance
    noise: Array  # the rounding error of the flow
    floor: Array  # of the tolerance


class Collocation(NamedTuple):
    increments: Array  # (NODES, n)
    errors: Array  # of each variable
    rounding: Array  # likewise, as the noise of the flow causes it
    ratio: Array  # of error to tolerance, at worst
    iterations: Array
    is_solved: Array
    rate: Array  # of the fastest motion that the flow is capable of, or 0 if that is not known


class Corrector(NamedTuple):
    """What an iteration knows of how the state answers to an error."""

    correction: Callable[[Array], Array]  # of the stages, from the residuals of their equations
    caused: Callable[[Array], Array]  # rows of errors in the state, from PAIRS rows of errors in the flow
    rounding: Array  # the error that the noise in its own flow causes in each variable
    rate: Array
    # Whether some disturbance grows far faster than the step can show. The method would damp it instead.
    is_outgrown: Array
    is_implicit: bool


def newton(field: Field, systems: ShiftedSystems, posed: Posed) -> Corrector:
    """The Jacobian is taken in the middle of the guess, where it is nearest to those of all the stages."""
    h, size = lax.stop_gradient(posed.h), len(posed.noise)
    in_middle = lambda increment: field(SHARES[_MIDDLE], increment)
    jacobian = lax.stop_gradient(systems.jacobian(in_middle, posed.guess[_MIDDLE]))
    solver, is_outgrown = systems.factorised(jacobian, tableau.SHIFTS / h)

    def solved(rows: Array) -> Array:
        """The real parts of the systems come first."""
        return solver(rows.T.reshape(size, 2, PAIRS)).reshape(size, STAGES).T

    def correction(residuals: Array) -> Array:
        return times(tableau.FROM_SYSTEMS, solved(times(tableau.TO_SYSTEMS, residuals * (1 / h))))

    def caused(defects: Array) -> Array:
        return solved(jnp.concatenate([defects, jnp.zeros_like(defects)]))

    rates = systems.rates(jacobian)
    # A variable's fastest feedback damps its noise, and keeps that of the stages from adding up.
    # `_gathered` finds what escapes it.
    rounding = posed.noise / (tableau.LEAST_SHIFT / h + STAGES / 2 * rates)
    return Corrector(correction, caused, rounding, jnp.max(rates), is_outgrown, True)


def picard(posed: Posed) -> Corrector:
    """Newton's method for a Jacobian of 0. It converges for any step that an explicit method could take."""
    lasting = lax.stop_gradient(posed.h) / tableau.LEAST_SHIFT
    caused = lambda defects: lasting * defects
    return Corrector(lambda rows: rows, caused, caused(posed.noise), np.zeros(()), np.asarray(False), False)


class _Iteration(NamedTuple):
    stages: Array  # the increments of the state there
    number: Array
    change: Array  # of each variable, by the last correction
    tangents: Array  # the size of that for any derivatives, in units of what is negligible
    size: Array  # likewise for all
    is_done: Array
    goes_on: Array


def collocated(
    field: Field, corrector: Corrector, posed: Posed, of_tangents: OfTangents | None
) -> Collocation:
    """The step. Its error is estimated from the difference between its slope and the flow at the probes."""
    last = _iterated(field, corrector, posed, of_tangents)
    end = last.stages[-1]
    bends = last.stages[:-1] - SHARES[:-1, None] * end
    errors = corrector.caused(tableau.PROBE_WEIGHTS[:, None] * _defects(field, posed.h, end, bends, PROBES))

    rounding = corrector.rounding
    if corrector.is_implicit:
        rounding = jnp.maximum(rounding, lax.stop_gradient(_gathered(field, corrector, posed, end, bends)))
    ratio = _excess(
        posed, last.stages, _largest(errors), 1.0, rounding + BAND**2 * EPS * _motion(last.stages)
    )
    has_only_noise_left = _excess(posed, last.stages, last.change, MINOR, rounding) <= 1
    if of_tangents is not None:
        has_only_noise_left &= last.tangents <= 1
        ratio = jnp.maximum(ratio, of_tangents(last.stages, errors, corrector.rate))
    inner = nodes(NODES)[1:-1, None] * end + times(tableau.BENDS_TO_NODES, bends)
    return Collocation(
        increments=jnp.concatenate([jnp.zeros_like(end)[None], inner, end[None]]),
        errors=lax.stop_gradient(_largest(errors)),
        rounding=rounding,
        ratio=ratio,
        iterations=last.number,
        is_solved=(last.is_done | has_only_noise_left) & ~corrector.is_outgrown,
        rate=corrector.rate,
    )


def _iterated(field: Field, corrector: Corrector, posed: Posed, of_tangents: OfTangents | None) -> _Iteration:
    def iterate(last: _Iteration) -> _Iteration:
        slopes = jax.vmap(field)(SHARES, last.stages)
        # Splitting off one slope makes a clock exact.
        integrals = SHARES[:, None] * slopes[-1] + times(tableau.INTEGRALS, slopes - slopes[-1])
        correction = corrector.correction(posed.h * integrals - last.stages)
        stages, number = last.stages + correction, last.number + 1
        change = lax.stop_gradient(_largest(correction))
        size = _excess(posed, stages, change, MINOR, corrector.rounding)
        tangents: Array = np.zeros(())
        if of_tangents is not None:
            tangents = of_tangents(stages, correction, corrector.rate)
            size = jnp.maximum(size, tangents)
        # What is left is the sum of the corrections to come, if they go on shrinking as the last two did.
        shrinking = size / last.size
        is_done = (size <= 1) | ((number > 1) & (size * shrinking < 1 - shrinking))
        has_hope = (size < np.inf) & ((shrinking < 1) | (number <= _FREE_ITERATIONS))
        goes_on = ~is_done & has_hope & (number < MOST_ITERATIONS)
        return _Iteration(stages, number, change, tangents, size, is_done, goes_on)

    unknown = np.zeros(len(posed.noise)), np.zeros(()), np.asarray(np.inf)
    start = _Iteration(posed.guess, np.asarray(0), *unknown, np.asarray(False), np.asarray(True))
    return lax.while_loop(lambda last: last.goes_on, iterate, start)


def _defects(field: Field, h: Array, end: Array, bends: Array, points: tableau.DefectPoints) -> Array:
    """The flow less the slope of the step."""
    increments = points.shares[:, None] * end + times(points.to_values, bends)
    return jax.vmap(field)(points.shares, increments) - (end + times(points.to_slopes, bends)) * (1 / h)


def _gathered(field: Field, corrector: Corrector, posed: Posed, end: Array, bends: Array) -> Array:
    """The rounding error that a slow motion of several stiff variables gathers, such as the sum of two.

    The bound on the noise would be far too large here, since the errors of a fast exchange usually cancel in
    the sum. So the noise is measured, unless even the bound is of no account.
    """

    def measured() -> Array:
        # Fourth differences leave a fiftieth of the smooth part, and are about eight times the noise.
        noise = jnp.nan_to_num(jnp.diff(_defects(field, posed.h, end, bends, tableau.SAMPLES), 4, axis=0))
        return lax.stop_gradient(_largest(corrector.caused(jnp.clip(noise, -posed.noise, posed.noise))))

    may_matter = jnp.any(posed.h * posed.noise > MINOR * posed.allowance.of(jnp.abs(end)))
    return lax.cond(may_matter, measured, lambda: jnp.zeros(len(end)))


def _excess(posed: Posed, stages: Array, errors: Array, share: float, rounding: Array) -> Array:
    """The largest ratio of these errors to this share of the tolerance, with room for rounding."""
    motion = _motion(stages)
    rounding += BAND * EPS * (posed.allowance.size + motion)
    allowed = share * posed.allowance.of(motion) + posed.floor + rounding
    # Noise does not grow with the step, and must not keep the next one short.
    return lax.stop_gradient(jnp.max(jnp.maximum(errors - _USUAL_NOISE * rounding, 0.0) / allowed))


def _motion(stages: Array) -> Array:
    return jnp.maximum(jnp.abs(stages[_MIDDLE]), jnp.abs(stages[-1]))


def _largest(rows: Array) -> Array:
    return jnp.max(jnp.abs(rows), axis=0)
