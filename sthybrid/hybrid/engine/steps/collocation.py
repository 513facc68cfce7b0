"""The equations of a Radau IIA step, and their solution by the simplified Newton method.

The step is the polynomial whose slope equals the flow at STAGES points, of which the last is the end. In the
eigenvectors of the method's matrix, each iteration falls apart into one complex system for each pair of
eigenvalues (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, legendre

from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.steps.allowance import MINOR, Allowance
from sthybrid.numerics.polynomials import nodes, times
from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.sparse.shifted import ShiftedSystems

STAGES = NODES - 1  # so that the step is a polynomial of the arc's own degree
MOST_ITERATIONS = 12
_PAIRS = STAGES // 2
STAGE_SHARES = np.append((1 + legendre.legroots([*[0] * (STAGES - 1), -1, 1]).real[:-1]) / 2, 1.0)
# The flow is compared with the slope at the start, which shows a fast transient that the step has passed
# over, and between stages, where a stiff variable is furthest from the polynomial.
_PROBES = np.append(0.0, (STAGE_SHARES[[1, 3, 6]] + STAGE_SHARES[[2, 4, 7]]) / 2)


def _fitted(points: np.ndarray) -> np.ndarray:
    """The matrix from values at these points of [0, 1] to the coefficients of a Chebyshev series."""
    return np.linalg.inv(chebyshev.chebvander(2 * points - 1, len(points) - 1))


def _read(series: np.ndarray, points: np.ndarray) -> np.ndarray:
    return chebyshev.chebval(2 * points - 1, series).T


_INTEGRALS = _read(chebyshev.chebint(_fitted(STAGE_SHARES), lbnd=-1, scl=0.5), STAGE_SHARES)
_THROUGH = _fitted(np.append(0.0, STAGE_SHARES))[
    :, 1:-1
]  # from the bends at the stages, which are 0 at both ends
_TO_NODES, _TO_PROBES = _read(_THROUGH, nodes(NODES)[1:-1]), _read(_THROUGH, _PROBES[1:])
_TO_SLOPES = _read(chebyshev.chebder(_THROUGH, scl=2), _PROBES)


def _diagonalised() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One eigenvalue of each pair, and the real matrices to the right-hand sides and from the solutions."""
    values, vectors = np.linalg.eig(np.linalg.inv(_INTEGRALS))
    upper = np.argsort(values.imag)[_PAIRS:]
    there, back = values[upper, None] * np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]
    parts = np.array([values[upper].real, values[upper].imag])
    return parts, np.vstack([there.real, there.imag]), np.hstack([back.real, -back.imag])


_SHIFTS, _TO_SYSTEMS, _FROM_SYSTEMS = _diagonalised()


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
    ratio: Array  # of error to tolerance, at worst
    iterations: Array
    has_converged: Array
    rate: Array  # of the fastest motion that the flow is capable of


class _Newton(NamedTuple):
    stages: Array  # the increments of the state there
    count: Array
    correction: Array  # the size of the last, in units of what is negligible
    is_done: Array
    goes_on: Array


def collocated(
    field: Callable[[Array, Array], Array],
    systems: ShiftedSystems,
    posed: Posed,
    of_tangents: OfTangents | None = None,
) -> Collocation:
    """`field` is the flow, of the share of the step and the increment of the state.

    `of_tangents` gives the ratio of error to tolerance of any derivatives, from the increments, their errors
    and the rate.
    """
    h, guess, allowance = posed.h, posed.guess, posed.allowance
    middle = STAGES // 2
    frozen = lambda increment: field(STAGE_SHARES[middle], increment)
    jacobian = lax.stop_gradient(systems.jacobian(frozen, guess[middle]))
    rate = systems.fastest_rate(jacobian)
    solved = systems.solver(jacobian, _SHIFTS / lax.stop_gradient(h))
    flows = lambda shares, increments: jax.vmap(field)(shares, increments)

    def filtered(defects: Array) -> Array:
        """The errors that these errors in the flow cause within a step: one for each part of each system."""
        return solved(jnp.stack([defects.T, jnp.zeros_like(defects.T)], axis=1)).reshape(-1, STAGES).T

    floor = posed.floor + _largest(filtered(_signs(len(posed.noise)) * posed.noise))

    def iterate(last: _Newton) -> _Newton:
        slopes = flows(STAGE_SHARES, last.stages)
        # Splitting off one slope makes a clock exact.
        integrals = STAGE_SHARES[:, None] * slopes[-1] + times(_INTEGRALS, slopes - slopes[-1])
        right = times(_TO_SYSTEMS, (h * integrals - last.stages) * (1 / lax.stop_gradient(h)))
        change = times(_FROM_SYSTEMS, solved(right.T.reshape(-1, 2, _PAIRS)).reshape(-1, STAGES).T)
        stages = last.stages + change
        motion = _motion(stages)
        negligible = MINOR * allowance.of(motion) + floor + BAND * EPS * (allowance.size + motion)
        size = lax.stop_gradient(jnp.max(_largest(change) / negligible))
        if of_tangents is not None:
            size = jnp.maximum(size, of_tangents(stages, change, rate))
        # What is left is the sum of the corrections to come, if they go on shrinking as the last two did.
        shrinking = size / last.correction
        is_done = (size <= 1) | ((last.count > 0) & (size * shrinking < 1 - shrinking))
        # Variables that start from rest come to life one iteration after another, so it is not given up early.
        has_hope = (size < np.inf) & ((shrinking < 1) | (last.count < MOST_ITERATIONS // 3))
        return _Newton(
            stages, last.count + 1, size, is_done, ~is_done & has_hope & (last.count + 1 < MOST_ITERATIONS)
        )

    start = _Newton(guess, np.asarray(0), np.asarray(np.inf), np.asarray(False), np.asarray(True))
    newton = lax.while_loop(lambda last: last.goes_on, iterate, start)

    end = newton.stages[-1]
    bends = newton.stages[:-1] - STAGE_SHARES[:-1, None] * end
    probed = jnp.pad(_PROBES[1:, None] * end + times(_TO_PROBES, bends), ((1, 0), (0, 0)))
    errors = filtered(flows(_PROBES, probed) - (end + times(_TO_SLOPES, bends)) / h)
    motion = _motion(newton.stages)
    allowed = allowance.of(motion) + floor + BAND * EPS * (allowance.size + BAND * motion)
    ratio = lax.stop_gradient(jnp.max(_largest(errors) / allowed))
    if of_tangents is not None:
        ratio = jnp.maximum(ratio, of_tangents(newton.stages, errors, rate))
    inner = nodes(NODES)[1:-1, None] * end + times(_TO_NODES, bends)
    increments = jnp.concatenate([jnp.zeros_like(end)[None], inner, end[None]])
    return Collocation(
        increments, lax.stop_gradient(_largest(errors)), ratio, newton.count, newton.is_done, rate
    )


def _largest(rows: Array) -> Array:
    return jnp.max(jnp.abs(rows), axis=0)


def _motion(stages: Array) -> Array:
    return lax.stop_gradient(jnp.maximum(jnp.abs(stages[STAGES // 2]), jnp.abs(stages[-1])))


def _signs(size: int) -> np.ndarray:
    """For rounding errors. Those of two variables may cancel in a third, but hardly under all these signs."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PAIRS, size))
    signs[0] = 1.0
    return signs
