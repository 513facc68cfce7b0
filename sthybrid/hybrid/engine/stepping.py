"""One attempt at a step: Diffrax advances the state, and the step comes back as a polynomial.

Steps are taken in local coordinates, from time 0 and increment 0, so that neither a late time nor a large
state costs them digits. The polynomial is given by its increments at NODES Chebyshev nodes. Events are
located on it, so its error is controlled along with that of the step.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.errors import ModelError
from sthybrid.hybrid.pieces import NODES
from sthybrid.numerics import polynomials
from sthybrid.numerics.polynomials import times
from sthybrid.numerics.precision import EPS
from sthybrid.settings import SOLVERS

_AT = polynomials.nodes(NODES)
_CONTROLLER = diffrax.PIDController(rtol=0.0, atol=1.0, safety=0.95, factormax=4.0, norm=jnp.abs)

Field = Callable[[Any, Any], Any]  # the flow, of local time and increment


class Attempt(NamedTuple):
    increments: Any  # (NODES, n)
    error: Any  # (n,), infinite or NaN where the solver failed


class Stepper:
    """A Diffrax solver, named or given."""

    def __init__(self, solver: Any) -> None:
        solver = getattr(diffrax, SOLVERS[solver])() if isinstance(solver, str) else solver
        solver = solver() if isinstance(solver, type) else solver
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ModelError(
                f"The solver {type(solver).__name__} has no error estimate; choose an adaptive one."
            )
        if isinstance(_innermost(solver), diffrax.AbstractRungeKutta):
            # Diffrax's default loop over stages cannot be differentiated in forward mode.
            solver = eqx.tree_at(
                lambda s: _innermost(s).scan_kind, solver, "lax", is_leaf=lambda n: n is None
            )
        self._solver = solver
        self.is_explicit = isinstance(_innermost(solver), diffrax.AbstractERK)
        self.order = int(solver.error_order(self._terms(lambda t, y: y)))

    def attempt(self, field: Field, h: Any, resolution: Any) -> Attempt:
        """A step of length h. An implicit solver solves its equations to within `resolution`."""
        terms = self._terms(field)
        if self.is_explicit:
            return self._interpolated(terms, field, h, jnp.zeros_like(resolution))
        return self._substepped(terms, h, resolution)

    def factor(self, ratio: Any) -> Any:
        """By how much to change a step whose error was `ratio` times the tolerance."""
        # The controller never shortens a step that it accepts, so it is held to a quarter of the tolerance.
        one, ratio = np.float64(1), 4 * ratio
        state = one, one, False
        _, start, end, *_ = _CONTROLLER.adapt_step_size(0.0, one, one, one, None, ratio, self.order, state)
        return end - start

    def _terms(self, field: Field) -> Any:
        term = diffrax.ODETerm(lambda t, y, _: field(t, y))
        if isinstance(getattr(_innermost(self._solver), "tableau", None), diffrax.MultiButcherTableau):
            return diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.zeros_like(y)), term)
        return term

    def _interpolated(self, terms: Any, field: Field, h: Any, zero: Any) -> Attempt:
        """The solver's dense output, improved by Picard iteration.

        Each sweep y <- integral of f(y) gains an order. Dopri8's interpolant is of order 5 and takes two.
        """
        solver, start = self._solver, jnp.zeros_like(h)
        state = solver.init(terms, start, h, zero, None)
        end, error, dense, _, _ = solver.step(terms, start, h, zero, None, state, False)

        def sweep(_: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            slopes = h * jax.vmap(field)(h * _AT, carry[0])
            # Splitting off the first slope makes a clock exact.
            swept = _AT[:, None] * slopes[0] + times(polynomials.to_integral(NODES), slopes - slopes[0])
            return (
                swept,
                carry[0],
                times(polynomials.to_chebyshev(NODES)[-1], slopes - slopes[0]) / (4 * NODES),
            )

        first = jax.vmap(solver.interpolation_cls(t0=start, t1=h, **dense).evaluate)(h * _AT)
        swept, previous, dropped = lax.fori_loop(0, 2 if self.order > 6 else 1, sweep, (first, first, zero))
        gap = end - swept[-1]
        gap = jnp.where(jnp.abs(gap) <= 64 * EPS * jnp.max(jnp.abs(swept), axis=0), 0.0, gap)
        change = jnp.max(jnp.abs(swept - previous), axis=0) / 8
        worst = jnp.maximum(jnp.maximum(jnp.abs(error), change), jnp.abs(gap) / 2 + jnp.abs(dropped))
        return Attempt(swept + _AT[:, None] ** 4 * gap, worst)

    def _substepped(self, terms: Any, h: Any, resolution: Any) -> Attempt:
        """One step from each node to the next: a stiff solver's cubic interpolant is far from its steps."""
        solver, zero = self._solver, jnp.zeros_like(resolution)
        if isinstance(_innermost(solver), diffrax.AbstractImplicitSolver):
            places = lambda s: operator.attrgetter("rtol", "atol", "norm")(_innermost(s).root_finder)
            solver = eqx.tree_at(places, solver, (1e-13, lax.stop_gradient(resolution / h), _newton_norm))

        def substep(carry: tuple[Any, Any], span: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
            end, error, _, state, result = solver.step(
                terms, span[0], span[1], carry[0], None, carry[1], False
            )
            return (end, state), (
                end,
                jnp.where(result == diffrax.RESULTS.successful, jnp.abs(error), jnp.inf),
            )

        spans = h * np.column_stack([_AT[:-1], _AT[1:]])
        state = solver.init(terms, spans[0, 0], spans[0, 1], zero, None)
        _, (ends, errors) = lax.scan(substep, (zero, state), spans)
        increments = jnp.concatenate([zero[None], ends])
        tail = jnp.abs(times(polynomials.to_chebyshev(NODES)[-1], increments))
        return Attempt(increments, jnp.maximum(jnp.max(errors, axis=0), tail))


def _innermost(solver: Any) -> Any:
    """The solver itself, or the one inside a wrapper such as HalfSolver, which passes for its kind."""
    return _innermost(solver.solver) if isinstance(solver, diffrax.AbstractWrappedSolver) else solver


def _newton_norm(correction: Any) -> Any:
    """The size of a Newton correction in units of the tolerance, or 0 if it is negligible.

    Corrections at the level of rounding do not shrink, which Diffrax would otherwise take for divergence.
    """
    size = jnp.max(jnp.abs(jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(correction)])))
    return jnp.where(size < 0.01, 0.0, size)
