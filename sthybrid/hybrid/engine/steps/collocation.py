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
    rounding: Array  # the error that the noise of the flow causes
    rate: Array
    # Whether some disturbance grows far faster than the step can show. The method would damp it instead.
    is_outgrown: Array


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

    # The rounding errors of two variables may cancel in a third, but hardly under all these signs.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PAIRS, size))
    signs[0] = 1.0
    rounding = _largest(caused(signs * posed.noise))
    return Corrector(correction, caused, rounding, systems.fastest_rate(jacobian), is_outgrown)


def picard(posed: Posed) -> Corrector:
    """Newton's method for a Jacobian of 0. It converges for any step that an explicit method could take."""
    lasting = lax.stop_gradient(posed.h) / tableau.LEAST_SHIFT
    caused = lambda defects: lasting * defects
    return Corrector(lambda rows: rows, caused, caused(posed.noise), np.zeros(()), np.asarray(False))


class _Iteration(NamedTuple):
    stages: Array  # the increments of the state there
    number: Array
    correction: Array  # the size of the last, in units of what is negligible
    is_done: Array
    goes_on: Array


def collocated(
    field: Field, corrector: Corrector, posed: Posed, of_tangents: OfTangents | None
) -> Collocation:
    """The step. Its error is estimated from the difference between its slope and the flow at the probes."""
    h, allowance, flows = posed.h, posed.allowance, jax.vmap(field)

    def excess(stages: Array, errors: Array, share: float, roundings: float) -> Array:
        """The errors over this share of the tolerance, and this many roundings of a sum over the stages."""
        motion = jnp.maximum(jnp.abs(stages[_MIDDLE]), jnp.abs(stages[-1]))
        rounding = corrector.rounding + BAND * EPS * (allowance.size + roundings * motion)
        allowed = share * allowance.of(motion) + posed.floor + rounding
        # Noise does not grow with the step, and must not keep the next one short.
        ratio = lax.stop_gradient(
            jnp.max(jnp.maximum(_largest(errors) - _USUAL_NOISE * rounding, 0.0) / allowed)
        )
        if of_tangents is None:
            return ratio
        return jnp.maximum(ratio, of_tangents(stages, errors, corrector.rate))

    def iterate(last: _Iteration) -> _Iteration:
        slopes = flows(SHARES, last.stages)
        # Splitting off one slope makes a clock exact.
        integrals = SHARES[:, None] * slopes[-1] + times(tableau.INTEGRALS, slopes - slopes[-1])
        change = corrector.correction(h * integrals - last.stages)
        stages, number = last.stages + change, last.number + 1
        size = excess(stages, change, MINOR, 1)
        # What is left is the sum of the corrections to come, if they go on shrinking as the last two did.
        shrinking = size / last.correction
        is_done = (size <= 1) | ((number > 1) & (size * shrinking < 1 - shrinking))
        has_hope = (size < np.inf) & ((shrinking < 1) | (number <= _FREE_ITERATIONS))
        return _Iteration(stages, number, size, is_done, ~is_done & has_hope & (number < MOST_ITERATIONS))

    start = _Iteration(posed.guess, np.asarray(0), np.asarray(np.inf), np.asarray(False), np.asarray(True))
    last = lax.while_loop(lambda last: last.goes_on, iterate, start)

    end = last.stages[-1]
    bends = last.stages[:-1] - SHARES[:-1, None] * end
    probed = jnp.pad(PROBES[1:, None] * end + times(tableau.BENDS_TO_PROBES, bends), ((1, 0), (0, 0)))
    slopes = (end + times(tableau.BENDS_TO_SLOPES, bends)) * (1 / h)
    errors = corrector.caused(tableau.PROBE_WEIGHTS[:, None] * (flows(PROBES, probed) - slopes))
    inner = nodes(NODES)[1:-1, None] * end + times(tableau.BENDS_TO_NODES, bends)
    return Collocation(
        increments=jnp.concatenate([jnp.zeros_like(end)[None], inner, end[None]]),
        errors=lax.stop_gradient(_largest(errors)),
        rounding=corrector.rounding,
        ratio=excess(last.stages, errors, 1, BAND),
        iterations=last.number,
        is_solved=last.is_done & ~corrector.is_outgrown,
        rate=corrector.rate,
    )


def _largest(rows: Array) -> Array:
    return jnp.max(jnp.abs(rows), axis=0)
