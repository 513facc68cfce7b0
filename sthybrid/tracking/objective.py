"""The objective and its derivatives, as functions of flat vectors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced, walks
from sthybrid.compiler.kernels import remembered
from sthybrid.core.model import traced_once
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array, Real
from sthybrid.numerics.tracing.features import Reading
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.tracing.held import Held
from sthybrid.numerics.tracing.idle import gated
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.tracing.terms import arguments
from sthybrid.numerics.unstable import jaxpr_as_fun
from sthybrid.tracking.breaks import BLUR, Breaks
from sthybrid.tracking.constraints import Constraints
from sthybrid.tracking.kinks import Kink, concave_kink, has_concave_kink
from sthybrid.tracking.problem import PointFunction, TrackingProblem

AnyArray = TypeVar("AnyArray", bound=Array)


class Objective:
    """f(x, t, p), where x and p are vectors. Build and use it in 64-bit mode.

    With constraints f is their Lagrangian, x ends with the multipliers, and p with the barrier's numbers.
    Inequalities enter through a barrier, or else the last `inequalities` entries of x are their multipliers.
    """

    def __init__(
        self,
        function: PointFunction,
        size: int,
        parameters: int,
        constraints: Constraints | None,
        inequalities: int = 0,
    ) -> None:
        self.size = size
        self.constraints = constraints
        self.inequalities = inequalities
        self.multipliers = len(constraints.equalities) + inequalities if constraints else 0
        self.variables = size - self.multipliers
        self.shapes = ((size,), (), (parameters,))
        self.traced = trace(function, "The objective", *self.shapes)
        self.closes_over_tracers = any(map(is_traced, self.traced.consts))
        self.key = fingerprint((self.traced, constraints.key.digest) if constraints else self.traced)
        self.written = self  # the objective as its user wrote it
        self.without_barrier: Objective | None = None  # if it has one

    @classmethod
    def of(cls, problem: TrackingProblem) -> "Objective":
        """The objective of `problem` as its trigger sees it, traced again only if it could have changed."""
        objective = traced_once(problem.spec, lambda: _objective_of(problem))
        if walks(problem.settings, problem.settings["trigger"]) and objective.breaks:
            return objective.breaks.right_continuous
        return objective

    def like(self, function: PointFunction, parameters: int) -> "Objective":
        """Another function of the same variables."""
        return Objective(function, self.size, parameters, self.constraints, self.inequalities)

    @property
    def kkt(self) -> "Objective":
        """The function whose stationary point is x*: the same, with multipliers in place of any barrier."""
        plain = self.written.without_barrier
        if plain is None:
            return self
        if self.stops_at_breaks and plain.breaks:
            return plain.breaks.right_continuous
        return plain

    def extended(self, x: AnyArray) -> AnyArray:
        """States, along the last axis, with multipliers of 0 after them."""
        xp: ModuleType = jnp if is_traced(x) else np
        return xp.concatenate([x, np.zeros((*x.shape[:-1], self.multipliers))], -1) if self.multipliers else x

    @cached_property
    def breaks(self) -> Breaks | None:
        """The times at which f switches formula, if it ever does."""
        switches = self.switches(timed_only=True)
        return Breaks(self, switches) if switches.count else None

    @property
    def held(self) -> "Objective":
        """f on a given branch, as in `Breaks`. Without breaks that is f itself."""
        return self.breaks.held if self.breaks else self

    @property
    def stops_at_breaks(self) -> bool:
        """Whether a step may end at a break."""
        return self.written is not self

    def claimed(self, t: Real, step: Real) -> Real:
        """How much of the step from t its bound is claimed for: all but a break's rounding at its end."""
        if not self.stops_at_breaks:
            return step
        short = step - 2 * BLUR * (abs(t) + abs(t + step))
        return short * (short > 0)

    def switches(self, *, timed_only: bool) -> Held:
        return Held(self.written.traced, [], timed_only)

    @property
    def has_kinks(self) -> bool:
        """Whether f has a switch that depends on x."""
        return remembered(
            ("has kinks", self.key), lambda: bool(self.switches(timed_only=False).traits.reads_state.any())
        )

    def concave_kink(self, x: np.ndarray, span: tuple[float, float], p: np.ndarray) -> Kink | None:
        if not self.has_kinks:
            return None
        return concave_kink(self.written.key, self._of_variables, x, span, p)

    def has_concave_kink(self, x: Array, span: Array, p: Array) -> Array:
        """The same search, for traced code."""
        if not self.has_kinks:
            return jnp.asarray(False)
        return has_concave_kink(self._of_variables, x[: self.variables], span, p)

    def _of_variables(self, x: Array, t: Array, p: Array) -> Array:
        return self.written.value(self.extended(x), t, p)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Objective) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def value(self, x: Array, t: Array, p: Array) -> Array:
        return jaxpr_as_fun(self.traced)(x, t, p)[0]

    def gradient(self, x: Array, t: Array, p: Array) -> Array:
        return self._value_and_gradient(x, t, p)[1]

    def defined_gradient(self, x: Array, t: Array, p: Array) -> Array:
        """The gradient, or NaN where f is not finite: -log(x) has a finite derivative at x < 0."""
        value, gradient = self._value_and_gradient(x, t, p)
        return gradient + jnp.where(jnp.isfinite(value), 0.0, jnp.nan)

    def hessian(self, x: Array, t: Array, p: Array) -> Array:
        return jax.jacfwd(self.gradient)(x, t, p)

    def mixed(self, x: Array, t: Array, p: Array) -> Array:
        """The partial derivative of the gradient in t."""
        return jax.jvp(lambda t: self.gradient(x, t, p), (t,), (jnp.ones_like(t),))[1]

    def along(self, x: Array, v: Array, t: Array, p: Array) -> tuple[Array, Array]:
        """The gradient g, and its rate of change g' while x' = v."""
        return jax.jvp(lambda x, t: self.defined_gradient(x, t, p), (x, t), (v, jnp.ones_like(t)))

    def features(self, x: Array, t: Array, p: Array, *, timed_only: bool = False) -> Reading:
        """The switches, pulses and waves of f at this point."""
        reading = Reading(timed_only=timed_only)
        reading.read(self.written.traced, arguments(Rounded(x), Rounded(t), Rounded(p)))
        return reading

    @cached_property
    def _value_and_gradient(self) -> Callable[[Array, Array, Array], Sequence[Array]]:
        # Differentiated once: every kernel replays the same equations.
        both = jax.value_and_grad(gated(self.traced))
        return jaxpr_as_fun(trace(both, "The objective's gradient", *self.shapes))


def _objective_of(problem: TrackingProblem) -> Objective:
    function = with_arguments(problem.objective, "The objective")
    states, parameters = problem.spec.layout, problem.spec.parameter_layout

    def flat(x: Array, t: Array, p: Array) -> Array:
        value = jnp.asarray(function(states.unflatten(x), t, parameters.unflatten(p)))
        if value.size != 1 or jnp.iscomplexobj(value):
            raise ModelError(f"The objective must return one real number, not {jax.typeof(value)}.")
        return value.reshape(()).astype(float)

    if not (problem.equalities or problem.inequalities):
        return Objective(flat, states.size, parameters.size, None)
    constraints = Constraints(problem)
    size = states.size + len(constraints.equalities)
    parameter_count = constraints.parameter_count
    objective = Objective(constraints.with_barrier(flat), size, parameter_count, constraints)
    if count := len(constraints.inequalities):
        plain = constraints.lagrangian(flat)
        objective.without_barrier = Objective(plain, size + count, parameter_count, constraints, count)
    return objective
