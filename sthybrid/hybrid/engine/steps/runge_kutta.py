"""One attempt at a step: Diffrax advances the state, and the step comes back as a polynomial.

Steps are taken in local coordinates, from time 0 and increment 0, so that neither a late time nor a large
state costs them digits. The polynomial is given by its increments at NODES Chebyshev nodes. Events are
located on it, so its error is controlled along with that of the step.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import SOLVERS
from sthybrid.core.pieces import NODES
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.steps import tangents, tolerance
from sthybrid.hybrid.engine.steps.allowance import MINOR, STAGE_ROUNDINGS
from sthybrid.hybrid.engine.steps.base import Fit, Next, Step
from sthybrid.hybrid.engine.steps.control import Control, Controlled, rival_of_explicit
from sthybrid.hybrid.engine.steps.curves import Interpolant
from sthybrid.numerics import polynomials, unstable
from sthybrid.numerics.polynomials import times
from sthybrid.numerics.precision import BAND, EPS, Array

if TYPE_CHECKING:
    from sthybrid.hybrid.engine.carry import Carry

_AT = polynomials.nodes(NODES)
_ONE_SWEEP_ORDER = 6  # up to this order, one sweep brings a solver's interpolant to the order of its step
# A sweep integrates the error times the Jacobian. An error of degree 6 or 7 in the time so shrinks by h
# |Jacobian| divided by this number, and an accurate step has h |Jacobian| of about 1 at most.
_SWEEP_GAIN = 8

Field = Callable[[Any, Any], Any]  # the flow, of local time and increment


class RungeKutta(Controlled):
    """With `automatic` a run may have no atol, as its options say. A `traced` run may be differentiated."""

    def __init__(self, system: System, solver: Any, automatic: bool, traced: bool) -> None:
        self._integrator, self._automatic, self._traced = Integrator(solver), automatic, traced
        super().__init__(system, self._integrator.order)
        self.blank = Step.blank(Interpolant(np.zeros((NODES, system.sizes.state))))

    def attempt(self, c: "Carry", options: Options, h: Array, is_brief: Array) -> tuple[Step, Control]:
        system, at = self._system, c.at(options.p).for_flow

        def field(tau: Array, increment: Array) -> Array:
            return system.call(
                calls.velocity, at._replace(x=c.x + (c.x_low + increment), t=c.t + (c.t_low + tau))
            )

        increments, errors = self._integrator.attempt(field, h, tolerance.resolution(c, options))
        error = jnp.max(jnp.abs(errors), axis=0)
        magnitude: Array = np.zeros(system.sizes.state)
        if self._automatic or system.sizes.has_events:
            magnitude = system.call(calls.magnitude, lax.stop_gradient(at._replace(t=c.t + h)))
        finite = jnp.all(jnp.isfinite(c.x + increments)) & ~jnp.any(jnp.isnan(error))
        step = Step(h, Interpolant(increments), lax.stop_gradient(error), np.zeros(()), finite, magnitude)
        frozen = lax.stop_gradient((c, options, step))
        ratio, rounding = tolerance.error_ratio(system, self._integrator, self._automatic, *frozen, is_brief)
        if self._traced:
            of_tangents = tangents.error_ratio(system.flows, at, h, increments, errors, options.rtol)
            ratio = jnp.maximum(ratio, jnp.where(is_brief, 0.0, of_tangents))
        step = step._replace(ratio=jnp.where(finite & ~jnp.isnan(ratio), ratio, jnp.inf))
        rival = rival_of_explicit(c, options, step)
        return step, c.stepper._replace(rounding=rounding, rival=rival)

    def accepted(self, c: "Carry", options: Options, step: Step, fit: Fit) -> Next:
        # An estimate is a difference of two sums over the stages, and this much of it may be their rounding.
        rounding = BAND * STAGE_ROUNDINGS * EPS * jnp.abs(step.increments).max(axis=0)
        error = jnp.maximum(step.error - rounding, 0.0)
        return self._after(c, options, step, self._factor(step.ratio), error)


class Attempt(NamedTuple):
    increments: Array  # (NODES, n)
    errors: Array  # (estimates, n), with signs. They are infinite or NaN where the solver failed.


class Integrator:
    """A Diffrax solver, named or given."""

    def __init__(self, solver: Any) -> None:
        solver = getattr(diffrax, SOLVERS[solver])() if isinstance(solver, str) else solver
        solver = solver() if isinstance(solver, type) else solver
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(
                f"The solver {type(solver).__name__} has no error estimate; choose an adaptive one."
            )
        self._solver, self._core = unstable.differentiable_forwards(solver), unstable.innermost(solver)
        self.is_explicit = isinstance(self._core, diffrax.AbstractERK)
        self.order = int(self._solver.error_order(self._terms(lambda t, y: y)))

    def attempt(self, field: Field, h: Array, resolution: Array) -> Attempt:
        """A step of length h. An implicit solver solves its equations to within `resolution`."""
        if self.is_explicit:
            return self._interpolated(self._terms(field), field, h, jnp.zeros_like(resolution))
        return self._substepped(self._terms(lambda t, y: _with_finite_slopes(field(t, y))), h, resolution)

    def _terms(self, field: Field) -> Any:
        term = diffrax.ODETerm(lambda t, y, _: field(t, y))
        if isinstance(getattr(self._core, "tableau", None), diffrax.MultiButcherTableau):
            return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
        return term

    def _interpolated(self, terms: Any, field: Field, h: Array, zero: Any) -> Attempt:
        """The solver's dense output, improved by Picard iteration.

        Each sweep y <- integral of f(y) gains an order. Dopri8's interpolant is of order 5 and takes two.
        """
        solver, start = self._solver, jnp.zeros_like(h)
        state = solver.init(terms, start, h, zero, None)
        end, error, dense, _, _ = solver.step(terms, start, h, zero, None, state, False)

        def sweep(_: Any, carry: tuple[Any, Any, Any]) -> tuple[Array, Array, Array]:
            slopes = jnp.concatenate([dense["k"][:1], h * jax.vmap(field)(h * _AT[1:], carry[0][1:])])
            # Splitting off the first slope makes a clock exact.
            swept = _AT[:, None] * slopes[0] + times(polynomials.to_integral(NODES), slopes - slopes[0])
            # The integral has one more Chebyshev term than nine nodes can hold, of this size.
            dropped = times(polynomials.to_chebyshev(NODES)[-1], slopes - slopes[0]) / (4 * NODES)
            return swept, carry[0], dropped

        # Its stages k already hold the factor h. Over a span of 1, the weights at the nodes are constants.
        first = jax.vmap(solver.interpolation_cls(t0=0.0, t1=1.0, **dense).evaluate)(_AT)
        swept, previous, dropped = lax.fori_loop(
            0, 2 if self.order > _ONE_SWEEP_ORDER else 1, sweep, (first, first, zero)
        )
        gap = end - swept[-1]
        gap = jnp.where(jnp.abs(gap) <= 2 * STAGE_ROUNDINGS * EPS * jnp.max(jnp.abs(swept), axis=0), 0.0, gap)
        errors = jnp.vstack([error, (swept - previous) / _SWEEP_GAIN, gap / 2 + dropped, gap / 2 - dropped])
        # The polynomial is bent to end where the solver does, and its start stays as it is to third order.
        return Attempt(swept + _AT[:, None] ** 4 * gap, errors)

    def _substepped(self, terms: Any, h: Array, resolution: Array) -> Attempt:
        """One step from each node to the next: a stiff solver's cubic interpolant is far from its steps."""
        solver, zero = self._solver, jnp.zeros_like(resolution)
        if isinstance(self._core, diffrax.AbstractImplicitSolver):
            solver = unstable.with_root_finding(
                solver, 2 * BAND * STAGE_ROUNDINGS * EPS, lax.stop_gradient(resolution / h), _newton_norm
            )

        def substep(carry: tuple[Any, Any], span: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
            end, error, _, state, result = solver.step(
                terms, span[0], span[1], carry[0], None, carry[1], False
            )
            return (end, state), (end, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf))

        spans = h * np.column_stack([_AT[:-1], _AT[1:]])
        state = solver.init(terms, spans[0, 0], spans[0, 1], zero, None)
        _, (ends, errors) = lax.scan(substep, (zero, state), spans)
        increments = jnp.concatenate([zero[None], ends])
        tail = times(polynomials.to_chebyshev(NODES)[-1], increments)
        return Attempt(increments, jnp.vstack([errors, tail]))


@jax.custom_jvp
def _with_finite_slopes(flow: Array) -> Array:
    """An infinite slope, as of sqrt at 0, makes Newton's correction zero, which looks like convergence."""
    return flow


_with_finite_slopes.defjvps(lambda tangent, *_: jnp.where(jnp.isinf(tangent), 0.0, tangent))


def _newton_norm(correction: Array) -> Array:
    """The size of a Newton correction in units of the tolerance, or 0 if it is negligible.

    Corrections at the level of rounding do not shrink, which Diffrax would otherwise take for divergence.
    """
    size = jnp.max(jnp.abs(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(correction)])))
    return jnp.where(size < MINOR, 0.0, size)
