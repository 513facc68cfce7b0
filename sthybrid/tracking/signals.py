"""Parameters that are live signals: measured at each call of a `Stepper`, and unknown until the next.

From a sample, a signal is r + rate tau + d(tau). Its user bounds the deviation by |d| <= S tau + A tau²/2,
where S bounds the error of the rate and A the acceleration. By the mean value theorem the true gradient is
g + G d, where g is that for d = 0, and G lies in the enclosure of its derivative in d. The walk of
`lookahead` proves its claims for all such gradients at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.derivatives import enclosed_branches
from sthybrid.numerics.precision import EPS, Array
from sthybrid.numerics.tracing.functions import with_arguments
from sthybrid.tracking.breaks import Breaks
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.offset import Offset
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.proofs.duality import error_tube
from sthybrid.tracking.proofs.segments import Enclosed, along
from sthybrid.tracking.proofs.tube import Drift, Tube
from sthybrid.tracking.triggers.base import Envelope, Numbers
from sthybrid.tracking.triggers.lookahead import Lookahead
from sthybrid.tracking.triggers.within import LookaheadWithin


class Signals:
    """The signals of a problem, which are the parameters at `places` in p.

    `nominal` is the objective for d = 0. After p, its parameters are the rates and the time of the sample.
    `deviating` has the same parameters, and d among its variables, after x.
    """

    def __init__(self, problem: TrackingProblem, max_acceleration: object, max_rate_error: object) -> None:
        self._layout = layout = problem.spec.parameter_layout
        self._unknown = layout.unflatten(np.full(layout.size, np.nan))
        given = np.array(
            [self._bound(max_rate_error, "max_rate_error"), self._bound(max_acceleration, "max_acceleration")]
        )
        self._leaves = jax.tree.leaves(layout.unflatten(np.arange(layout.size)))
        self._live = [k for k, leaf in enumerate(self._leaves) if not np.isnan(given[:, leaf]).all()]
        if not self._live:
            raise ModelError(
                "max_acceleration and max_rate_error name no parameter of the problem. Give a bound for each "
                'parameter that moves, as in max_acceleration={"target": 2.0}.'
            )
        self.places = np.concatenate([np.ravel(self._leaves[k]) for k in self._live])
        self._needs_rate = ~np.isnan(given[1, self.places])
        self.bounds = np.nan_to_num(given[:, self.places])  # S and A
        if callable(barrier := problem.settings.get("barrier")):
            p = layout.unflatten(
                np.where(np.isin(np.arange(layout.size), self.places), np.nan, problem.spec.p)
            )
            if np.isnan(with_arguments(barrier, "barrier", most=2)(problem.settings["t0"], p)):
                raise ModelError(
                    "barrier reads a live signal, that is, a parameter with a max_acceleration or a "
                    "max_rate_error. It may depend only on t and on other parameters."
                )
        self.deviating = Objective.of(self._deviating(problem))
        self._size = problem.spec.layout.size
        plain = Objective.of(problem)
        self.nominal = self.undeviating(self.deviating, plain)
        if plain.kkt.inequalities:
            self.nominal.without_barrier = self.undeviating(self.deviating.kkt, plain.kkt)

    def undeviating(self, deviating: Objective, like: Objective) -> Objective:
        """`deviating` at d = 0, as a function of the variables of `like`."""
        value = lambda x, t, p: deviating.value(self.widened(x, 0 * self.bounds[0]), t, p)
        constraints = deviating.constraints if like.inequalities else like.constraints  # to read the slack
        return Objective(value, like.size, *deviating.shapes[2], constraints, like.inequalities)

    def widened(self, x: Array, d: Array, *, fill: float | None = None) -> Array:
        """The variables of `deviating`. With `fill`, all but d have that value."""
        x = x if fill is None else np.full(len(x) - len(d), fill)
        return jnp.concatenate([x[: self._size], d, x[self._size :]])

    def rates(self, given: object) -> np.ndarray:
        """The rates of a call, flat. A signal without a bound on its acceleration has the rate 0."""
        flat = self._flat(given, "rates")
        rates = flat[self.places]
        with_rate = np.flatnonzero(~np.isnan(flat))
        unusable = np.setdiff1d(with_rate, self.places[self._needs_rate], assume_unique=True)
        if len(unusable):
            place = unusable[0]
            raise ModelError(
                f"rates: {self._layout.names[place]} has no max_acceleration, so its rate cannot be used. "
                "Give the Stepper that bound, or leave this rate out."
            )
        lacking = self.places[np.isinf(rates) | (np.isnan(rates) & self._needs_rate)]
        if len(lacking):
            place = lacking[0]
            raise ModelError(
                f"rates must give a finite rate of {self._layout.names[place]}, since that parameter has a "
                "max_acceleration."
            )
        return np.where(np.isnan(rates), 0.0, rates)

    def _flat(self, given: object, what: str) -> np.ndarray:
        """One number for each parameter, and NaN where `given` has none."""
        return self._layout.flatten(self._unknown if given is None else given, what, self._unknown)

    def _bound(self, given: object, what: str) -> np.ndarray:
        def spread(value: object, like: object) -> object:
            if isinstance(value, Mapping) and isinstance(like, Mapping):
                return {key: spread(entry, like.get(key)) for key, entry in value.items()}
            if isinstance(like, np.ndarray) and np.isscalar(value):
                return np.full(like.shape, value)
            return value

        flat = self._flat(spread(given, self._unknown), what)
        invalid = np.flatnonzero((flat < 0) | np.isinf(flat))
        if len(invalid):
            raise ModelError(f"{what}: {self._layout.names[invalid[0]]} must be zero or a positive number.")
        return flat

    def _deviating(self, problem: TrackingProblem) -> TrackingProblem:
        def moved(function: Callable[..., object]) -> Callable[..., object]:
            def call(state: Any, t: Array, numbers: Any) -> object:
                leaves, tree = jax.tree.flatten(numbers["p"])
                for k, rate, d in zip(self._live, numbers["rates"], state["d"], strict=True):
                    leaves[k] = leaves[k] + rate * (t - numbers["t"]) + d
                return with_arguments(function, "The objective")(
                    state["x"], t, jax.tree.unflatten(tree, leaves)
                )

            return call

        zeros = tuple(np.zeros(np.shape(self._leaves[k])) for k in self._live)
        barrier = problem.settings.get("barrier")
        weight = lambda t, p: with_arguments(barrier, "barrier", most=2)(t, p["p"])  # type: ignore[arg-type]
        return TrackingProblem(
            objective=moved(problem.objective),
            equalities=list(map(moved, problem.equalities)),
            inequalities=list(map(moved, problem.inequalities)),
            state={"x": problem.state, "d": zeros},
            parameters={"p": problem.parameters, "rates": zeros, "t": 0.0},
            trigger="lookahead",
            barrier=weight if callable(barrier) else barrier,
        )


@dataclass(frozen=True)
class Live(Lookahead):
    """`Lookahead` for every signal within the bounds."""

    signals: Signals = field(kw_only=True)

    is_continuous = False  # the enclosure of G changes from piece to piece

    def envelope(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> Envelope:
        x, v = (self.signals.widened(vector, 0 * self.signals.bounds[0]) for vector in (x, v))
        return super().envelope(self.signals.deviating, x, v, t, s, numbers)

    def _along(self, objective: Objective, x: Array, v: Array, t: Array, p: Array) -> Enclosed:
        S, A = (self.signals.widened(x, bound, fill=0.0) for bound in self.signals.bounds)
        is_own = self.signals.widened(x, 0 * self.signals.bounds[0], fill=1.0) > 0
        change = lambda f, x, t, d, p: jax.jvp(lambda x: jax.grad(f)(x, t, d, p), (x,), (d,))[1]
        enclosed_change = enclosed_branches(lambda x, t, d, p: objective.value(x, t, p), change, varying=2)
        within = lambda a, room: ia.add(a, Interval(-room * (1 + 8 * EPS), room * (1 + 8 * EPS)))

        def enclosed(tau: Interval, piece: Interval) -> tuple[list[Interval], Array | bool]:
            d = (S + A * piece.hi / 2) * piece.hi * (1 + 8 * EPS)
            box = within(ia.add(ia.multiply(piece, ia.exact(v)), ia.exact(x)), d), ia.add(piece, ia.exact(t))
            size = lambda bound: ia.absolute(enclosed_change(box, *box, Interval(-bound, bound), p)[0]).hi
            GS, GA = jax.lax.map(size, jnp.stack([S, A]))
            nominal, smooth = along(objective, x, v, t, p, spread=d)(tau, piece)
            found = map(within, nominal, ((GS + GA * tau.hi / 2) * tau.hi, GS + GA * tau.hi, GA))
            own = [a.map(lambda end: jnp.where(is_own, end, 0.0)) for a in found]
            return own, True if smooth is None else smooth

        return enclosed


@dataclass(frozen=True)
class LiveWithin(LookaheadWithin):
    """`LookaheadWithin` for every signal within the bounds."""

    signals: Signals = field(kw_only=True)

    drifts = True

    def _branches(self, objective: Objective) -> tuple[Breaks | None, Objective]:
        """A switch on a signal is no break, although it is one of the nominal objective."""
        deviating = self.signals.deviating.kkt
        return deviating.breaks, self.signals.undeviating(deviating.held, objective)

    def _tube(
        self,
        objective: Objective,
        sample: tuple[Array, Array, Array],
        p: Array,
        radii: Array,
        piece: Interval,
        at: Offset,
        wanted: Array,
    ) -> Tube:
        S, A = self.signals.bounds
        tau = piece.hi
        places = self.signals.nominal.variables + np.arange(len(S))
        held = self.signals.deviating.kkt.held
        return error_tube(
            objective,
            sample,
            p,
            radii,
            piece,
            at,
            wanted,
            drift=Drift(held, places, (S + A * tau / 2) * tau * (1 + 8 * EPS)),
        )
