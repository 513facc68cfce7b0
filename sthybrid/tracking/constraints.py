"""Constraints as part of the objective: equalities through the Lagrangian, inequalities through a barrier.

With e = 0 and h <= 0, the function whose gradient is driven to zero is

    f(x, t) + multipliers · e(x, t) - sum(log(slack(t) - h(x, t))) / c(t).

Its variables z are x and then the multipliers. The slack is 0 for an inequality that the start satisfies
strictly, and otherwise decays from the value that `slack.py` gives. This follows Fazlyab, Paternain, Preciado
and Ribeiro,
"Prediction-Correction Interior-Point Method for Time-Varying Convex Optimization".
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.compiler.kernels import kernel
from sthybrid.core.unsaved import text_of
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array, Real
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun
from sthybrid.tracking.problem import PointFunction, TrackingProblem

A = TypeVar("A", bound=Array)


class Values(NamedTuple, Generic[A]):
    """The constraints at one point."""

    e: A
    h: A
    slack: A
    c: A


class Constraints:
    """The constraints of a problem. Functions here take q, which is p followed by the barrier's numbers.

    Those are c, t0, the rate at which the slack decays, and the slack of each inequality at t0.
    """

    def __init__(self, problem: TrackingProblem) -> None:
        self.size = problem.spec.layout.size
        self._count = len(problem.spec.p)
        self._equalities, self.equalities = _traced(problem, problem.equalities, "equality")
        self._inequalities, self.inequalities = _traced(problem, problem.inequalities, "inequality")
        self._weight = None
        if callable(barrier := problem.settings.get("barrier")):
            weight = with_arguments(barrier, "barrier", most=2)
            layout = problem.spec.parameter_layout
            flat = lambda t, p: jnp.asarray(weight(t, layout.unflatten(p)), float).reshape(())
            self._weight = trace(flat, "barrier, a function of t,", (), (self._count,))
        self.key = fingerprint((*self._equalities, "and", *self._inequalities, self._weight))
        self.parameter_count = self._count + 3 + len(self.inequalities)

    def weight_in(self, q: Array) -> Array:
        """The c that q holds."""
        return q[self._count]

    def parameters(self, problem: TrackingProblem, chosen: Real = 1.0) -> np.ndarray:
        """q, with no slack. The weight `chosen` serves if the problem sets no barrier."""
        settings = problem.settings
        barrier = problem.settings.get("barrier", chosen)
        rate = settings["alpha"] if "alpha" in settings else 0.1 / settings["period"]
        numbers = [1.0 if callable(barrier) else barrier, settings["t0"], rate]
        xp: ModuleType = jnp if any(map(is_traced, [*numbers, problem.spec.p])) else np
        return xp.concatenate([problem.spec.p, xp.asarray(numbers, float), np.zeros(len(self.inequalities))])

    def lagrangian(self, objective: PointFunction) -> PointFunction:
        """From f(x, t, p), the function of (z, t, q) in which the inequalities too have multipliers."""

        def function(z: Array, t: Array, q: Array) -> Array:
            x, multipliers, p = z[: self.size], z[self.size :], q[: self._count]
            total = objective(x, t, p)
            for value, own in _with_shares([*self._equalities, *self._inequalities], x, t, p, multipliers):
                total += jnp.sum(own * value)
            return total

        return function

    def with_barrier(self, objective: PointFunction) -> PointFunction:
        """From f(x, t, p), the function of (z, t, q). Each constraint stays a term of its own."""

        def function(z: Array, t: Array, q: Array) -> Array:
            x, multipliers, p = z[: self.size], z[self.size :], q[: self._count]
            total = objective(x, t, p)
            for e, own in _with_shares(self._equalities, x, t, p, multipliers):
                total += jnp.sum(own * e)
            c, decay = self._barrier(t, q)
            for h, slack in _with_shares(self._inequalities, x, t, p, q[self._count + 3 :]):
                total -= jnp.sum(jnp.log(slack * decay - h)) / c
            return total

        return function

    def values(self, z: Array, t: Array, q: Array) -> Values[Array]:
        at = (z[: self.size], t, q[: self._count])
        c = self._barrier(t, q)[0]
        e, h = (
            jnp.concatenate([np.zeros(0), *(jaxpr_as_fun(part)(*at)[0].ravel() for part in parts)])
            for parts in (self._equalities, self._inequalities)
        )
        return Values(e, h, self.slack(t, q), c)

    def slack(self, t: Array, q: Array) -> Array:
        """That of each inequality at time t."""
        t0, rate = q[self._count + 1], q[self._count + 2]
        return q[self._count + 3 : self.parameter_count] * jnp.exp(rate * (t0 - t))

    def at(self, z: np.ndarray, t: float, q: np.ndarray) -> tuple[Values[np.ndarray], Values[np.ndarray]]:
        """The values and their Jacobians in x, for the host."""
        build = lambda: lambda *point: (self.values(*point), jax.jacfwd(self.values)(*point))
        found = kernel(("constraints", self.key), build)(z[: self.size], np.float64(t), q)
        return jax.tree.map(np.asarray, found)

    def _barrier(self, t: Array, q: Array) -> tuple[Array, Array]:
        """c, and the share of the slack that is left."""
        c, t0, rate = (q[self._count + k] for k in range(3))
        if self._weight is not None:
            c = jaxpr_as_fun(self._weight)(t, q[: self._count])[0]
        return c, jnp.exp(rate * (t0 - t))


def _with_shares(
    parts: Sequence[ClosedJaxpr], x: Array, t: Array, p: Array, vector: Array
) -> list[tuple[Array, Array]]:
    """The value of each function, and its own entries of `vector`."""
    values = [jaxpr_as_fun(part)(x, t, p)[0] for part in parts]
    starts = np.cumsum([0, *(value.size for value in values)]).tolist()
    return [(u, vector[a : a + u.size].reshape(u.shape)) for u, a in zip(values, starts, strict=False)]


def _traced(
    problem: TrackingProblem, functions: Sequence[Callable[..., object]], kind: str
) -> tuple[list[ClosedJaxpr], list[str]]:
    """The trace of each function, and a name for each number that they return."""
    traces: list[ClosedJaxpr] = []
    names: list[str] = []
    for function in functions:
        traces.append(_trace_of(problem, function, f"The {kind} {len(names) + 1}"))
        count = traces[-1].out_avals[0].size
        is_formula = hasattr(function, "text")
        if not is_formula:
            names += [f"{kind} {len(names) + k + 1}" for k in range(count)]
        elif count == 1:
            names.append(f"{text_of(function)}")
        else:
            names += [f"{text_of(function)}, entry {k}" for k in range(count)]
    return traces, names


def _trace_of(problem: TrackingProblem, function: Callable[..., object], what: str) -> ClosedJaxpr:
    states = problem.spec.layout
    parameters = problem.spec.parameter_layout
    call = with_arguments(function, what)

    def flat(x: Array, t: Array, p: Array) -> Array:
        value = jnp.asarray(call(states.unflatten(x), t, parameters.unflatten(p)))
        if value.dtype.kind not in "fiu":
            raise ModelError(
                f"{what} must return numbers, not {value.dtype}. For a <= b or a = b, return a - b."
            )
        return value.astype(float)

    return trace(flat, what, (states.size,), (), (parameters.size,))
