"""The paper's constants, derived from the objective over a region."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import check_span
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import enclosed_derivatives
from sthybrid.intervals.interpreter import outwards
from sthybrid.intervals.norms import length, spectral_norm, top_eigenvalue
from sthybrid.intervals.search import supremum
from sthybrid.numerics.precision import Array, float64
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.verify.values import at_points

NOT_DERIVED = (
    "For a problem with constraints, no constant is derived automatically. Give the constants in [bounds] "
    '(bounds= in Python), or use trigger = "lookahead" or "local".'
)

_TOLERANCE = 1e-3
# The work limit for one constant: this many boxes in one variable, and fewer in more.
_MOST_BOXES = 300_000
_MOST_ENTRIES = 2_000_000
# What outward rounding leaves of a derivative that is zero.
_NOTHING = 1e-250


@dataclass(frozen=True)
class Bound:
    """A constant over a region. Its best possible value lies between `attained` and `certified`.

    `certified` is proved to be valid: an upper bound, or for m a lower bound, and infinite where none was
    found. `attained` is the value at `state` and `t`, and None if the derivative was nowhere found finite.
    """

    certified: float
    attained: float | None
    state: dict[str, float]
    t: float


def _largest_slice(tensors: Interval) -> Interval:
    """The largest over i of the 2-norm of the Hessian's derivative in x_i."""
    return Interval(*(end.max(axis=-1) for end in spectral_norm(tensors)))


def _lowest_negated(matrices: Interval) -> Interval:
    return top_eigenvalue(Interval(-matrices.hi, -matrices.lo))


# For each constant, the variables in which the gradient is differentiated, and what is then maximised.
_CONSTANTS: dict[str, tuple[str, Callable[[Interval], Interval]]] = {
    "C_xx": ("x", spectral_norm),
    "C_xt": ("t", length),
    "C_xxx": ("xx", _largest_slice),
    "C_xxt": ("xt", spectral_norm),
    "C_xtt": ("tt", length),
    "m": ("x", _lowest_negated),
}


@float64
def derive_bounds(
    problem: TrackingProblem, *, names: Iterable[str] | None = None, **changes: Any
) -> dict[str, Bound]:
    """Bound the constants of a tracking problem over its region, and all t from t0 to t_end.

    Each search ends when the proved and the attained value are within 0.1%, or at a work limit, which leaves
    a wider gap and a valid bound.

    Args:
        problem: A `TrackingProblem` with a region.
        names: Some of C_xx, C_xt, C_xxx, C_xxt, C_xtt and m; by default all.
        **changes: As in `replace`, such as region= or t_end=.

    Returns:
        For each name, the `certified` bound and the value `attained` at some `state` and `t`.

    Example:
        >>> bound = sthybrid.derive_bounds(sthybrid.load("paper"), names=["C_xtt"])["C_xtt"]
        >>> round(bound.certified, 2)
        3.67
    """
    if not isinstance(problem, TrackingProblem):
        raise ModelError(f"Constants are derived for a tracking problem, not for {problem!r}.")
    if names is None:
        names = _CONSTANTS
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in _CONSTANTS:
            raise ModelError(f"Unknown constant {name!r}. {suggestion(name, _CONSTANTS)}")
    if changes:
        problem = problem.replace(**changes)
    low, high = _domain(problem)
    objective = Objective.of(problem).written
    return {name: _derive(problem, objective, name, low, high) for name in names}


def _domain(problem: TrackingProblem) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the box in (x, t)."""
    settings = problem.settings
    if problem.equalities or problem.inequalities:
        raise ModelError(NOT_DERIVED)
    if problem.spec.box is None:
        raise ModelError(
            "Deriving constants needs a [region] (region= in Python): a range for each variable."
        )
    unbounded = np.flatnonzero(~np.isfinite(problem.spec.box[0]))
    if len(unbounded):
        name = problem.spec.layout.names[unbounded[0]]
        raise ModelError(f"Deriving constants needs a range for {name} in [region] too.")
    check_span(settings)
    return np.append(problem.spec.box[0], settings["t0"]), np.append(problem.spec.box[1], settings["t_end"])


def _derive(
    problem: TrackingProblem, objective: Objective, name: str, low: np.ndarray, high: np.ndarray
) -> Bound:
    variables, measure = _CONSTANTS[name]
    entries = objective.size ** (1 + variables.count("x"))
    if entries > _MOST_ENTRIES:
        raise ModelError(
            f"{name} cannot be derived for {objective.size} variables: it bounds {entries:,} derivatives, "
            f'and the limit is {_MOST_ENTRIES:,}. Give its value in [bounds], or use trigger = "local".'
        )
    derivative = _enclosed(objective, variables)

    def bounds(lows: np.ndarray, highs: np.ndarray) -> Interval:
        ends = at_points(
            ("enclosed", variables), objective, derivative, outwards(lows, highs), problem.spec.p, costly=True
        )
        with np.errstate(all="ignore"):
            found = measure(Interval(*ends))
        return found.map(lambda end: np.where(np.abs(end) < _NOTHING, 0.0, end))

    work = min(_MOST_ENTRIES // entries, _MOST_BOXES // objective.size)
    found = supremum(bounds, low, high, _TOLERANCE, work)
    sign = -1 if name == "m" else 1
    return Bound(
        certified=sign * found.certified + 0.0,
        attained=sign * found.attained + 0.0 if np.isfinite(found.attained) else None,
        state=dict(zip(problem.spec.layout.names, found.place[:-1].tolist(), strict=True)),
        t=float(found.place[-1]),
    )


def _enclosed(objective: Objective, variables: str) -> Callable[..., Interval]:
    """The enclosure of a derivative of the gradient over a box in (x, t), with one more axis for each x.

    Directions are taken one by one: a formula in named variables then stays scalar, and compiles quickly.
    """

    def differentiate(f: Callable[..., Array], x: Array, t: Array, p: Array, *directions: Array) -> Array:
        function = lambda x, t: jax.grad(f)(x, t, p, *directions)
        remaining = iter(directions)
        for variable in variables:
            function = _differentiated(function, next(remaining) if variable == "x" else None)
        return function(x, t)

    enclosed = enclosed_derivatives(
        lambda x, t, p, *_: objective.value(x, t, p),
        differentiate,
        varying=2,
        smooth_in=(0, 1) if "t" in variables else (0,),
        of_gradient=True,
    )

    def over(low: Array, high: Array, p: Array, *directions: Array) -> Interval:
        if len(directions) < variables.count("x"):
            return jax.lax.map(lambda unit: over(low, high, p, *directions, unit), np.eye(objective.size))
        return enclosed(Interval(low[:-1], high[:-1]), Interval(low[-1], high[-1]), p, *directions)

    return over


def _differentiated(
    function: Callable[[Array, Array], Array], direction: Array | None
) -> Callable[[Array, Array], Array]:
    """The derivative of a function of (x, t) along `direction` in x, or else in t."""
    if direction is None:
        return lambda x, t: jax.jvp(lambda t: function(x, t), (t,), (np.float64(1),))[1]
    return lambda x, t: jax.jvp(lambda x: function(x, t), (x,), (direction,))[1]
