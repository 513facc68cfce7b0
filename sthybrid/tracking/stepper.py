"""The method one sample at a time, for a real-time loop of the user's own."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError, ModelWarning
from sthybrid.base.settings import TRIGGERS, Number, is_traced
from sthybrid.compiler.kernels import kernel
from sthybrid.core.model import finite_vector, pinned
from sthybrid.core.status import Status
from sthybrid.numerics.precision import Array, float64
from sthybrid.tracking.messages import concavity, reason
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.sampling.sample import RUNNING, advance
from sthybrid.tracking.setup import Setup, trigger_of
from sthybrid.tracking.triggers.base import SCALARS, Numbers

if TYPE_CHECKING:
    from sthybrid.tracking.signals import Live, LiveWithin, Signals

_PLAIN = "A Stepper takes plain numbers. Under jit, vmap or grad, use simulate."


class _Promise(NamedTuple):
    """What a call with the parameters p promised: `bound` from t to `until`, on |g| or on the error."""

    t: float
    until: float
    size: float  # at t
    bound: float
    p: np.ndarray


class Stepper:
    """The method one sample at a time, for a real-time loop of your own.

    `velocity, t_next = stepper(x, t)`: hold the velocity until t_next at the latest, and then call again.
    t_next is infinite if no further sample is needed. No call depends on an earlier one. Derived constants
    hold from t0 to t_end, so with them t must lie in that span.

    A call may bring new `parameters`, such as a measured target, and compiles nothing for them. Its guarantee
    assumes that they stay constant until t_next. For one that moves, give a bound below and its `rates`.

    Args:
        problem: A `TrackingProblem`. It is compiled now, so that no call has to wait.
        max_acceleration: For some parameters, a bound on the size of their second derivative in t.
        max_rate_error: For some parameters, a bound on the error of the rate at a call. One without
            max_acceleration takes no rate, and this bounds its speed at all times. With either bound the
            trigger must be "local" or "lookahead".

    Raises:
        ModelError: From a call that can promise nothing, as at a Hessian that is not positive definite.

    Example:
        >>> velocity, t_next = sthybrid.Stepper(sthybrid.load("paper"))({"x": 0.0}, 0.0)
        >>> round(float(velocity["x"]), 6)
        2.5
    """

    @float64
    def __init__(
        self, problem: TrackingProblem, *, max_acceleration: Any = None, max_rate_error: Any = None
    ) -> None:
        if not isinstance(problem, TrackingProblem):
            raise ModelError(f"Stepper takes a tracking problem, not {problem!r}.")
        trigger = trigger_of(problem)
        if trigger.corrects or not trigger.predicts:
            why = "moves the state at each sample" if trigger.corrects else "watches V all the time"
            raise ModelError(f"A Stepper cannot run the {problem.settings['trigger']} trigger, which {why}.")
        self._setup = setup = Setup.of(pinned(problem))
        self._parameters = problem.parameters
        self._has_formulas = bool(getattr(problem.spec.origin, "following", ()))
        if fault := concavity(setup):
            raise ModelError(fault)
        self._signals: Signals | None = None
        self._promise: _Promise | None = None
        self._may_warn = trigger.promises
        objective = setup.objective
        key = setup.key
        if max_acceleration is not None or max_rate_error is not None:
            trigger = self._live(max_acceleration, max_rate_error)
            self._signals = signals = trigger.signals
            objective = signals.nominal
            key = (key, signals.deviating.key, signals.bounds.tobytes())

        def build() -> Callable[[Array, Array], Array]:
            def step(point: Array, vector: Array) -> Array:
                x = objective.extended(point[1:])
                numbers = Numbers.of(vector, trigger)
                sample, following = advance(objective, trigger, x, point[0], numbers)
                size, bound = sample.envelope.s, jnp.maximum(sample.envelope.s, sample.envelope.radius)
                if trigger.bounds_error:
                    size, bound = sample.envelope.error, sample.envelope.ceiling
                # At a break that ends the step, the objective itself may jump.
                bound = jnp.where(sample.envelope.until < np.inf, np.inf, bound)
                return jnp.concatenate([jnp.stack([following, sample.status, size, bound]), sample.v])

            return step

        self._step = kernel(("stepper", key), build)
        rates = np.zeros(len(self._signals.places) + 1 if self._signals else 0)
        self._step(np.append(problem.settings["t0"], problem.spec.x0), _with_rates(setup, rates))

    @float64
    def __call__(self, x: Any, t: float, parameters: Any = None, rates: Any = None) -> tuple[Any, float]:
        """The velocity, shaped like the state, and the next sampling time.

        `parameters` apply to this call, and a dictionary needs only those that differ from the problem's.
        Whatever a file gives as a formula of them follows, as in `replace`.
        `rates` are the derivatives in t of those that have a bound.
        """
        setup = self._setup_for(parameters)
        layout = self._setup.problem.spec.layout
        point = finite_vector(layout, x, "x")
        t = Number()("t", t)
        vector = setup.vector
        if is_traced(point) or is_traced(t):
            raise ModelError(_PLAIN)
        if self._signals:
            vector = _with_rates(setup, np.append(self._signals.rates(rates), t))
        elif rates is not None:
            raise ModelError(
                "rates need a bound on how fast they can change between calls. Give one with "
                "Stepper(problem, max_acceleration=...)."
            )
        output = np.array(self._step(np.append(t, point), vector))
        following = float(output[0])
        status = int(output[1])
        v = output[4 : 4 + len(point)]
        if status != RUNNING:
            raise ModelError(self._reason(setup, status, point, t))
        if setup.derived:
            following = min(following, self._valid_until(point, v, t, following))
        if parameters is not None and self._may_warn:
            self._compare(_Promise(t, following, output[2], output[3], setup.numbers.p))
        return layout.unflatten(v), following

    def _live(self, max_acceleration: object, max_rate_error: object) -> "Live | LiveWithin":
        from sthybrid.tracking.signals import Live, LiveWithin, Signals

        problem = self._setup.problem
        trigger = self._setup.trigger
        if not TRIGGERS[trigger.name].encloses:
            raise ModelError(
                'max_acceleration and max_rate_error need trigger = "local" or "lookahead", not '
                f"{trigger.name!r}."
            )
        signals = Signals(problem, max_acceleration, max_rate_error)
        if self._has_formulas and problem.spec.origin:
            live = {problem.spec.parameter_layout.names[k]: problem.spec.p[k] for k in signals.places}
            changes = problem.spec.origin.updated({"parameters": live})[1]
            if dependents := _following(changes) | (changes["parameters"].keys() - live.keys()):
                name = next(iter(dependents))
                subject = f"The parameter {name}" if name in self._parameters else name
                raise ModelError(
                    f"{subject} is a formula of a signal, that is, of a parameter with a max_acceleration or "
                    "a max_rate_error. But it must stay constant during a step. Make it a number, or write "
                    "its formula directly in the objective."
                )
        kind = LiveWithin if trigger.bounds_error else Live
        return kind("lookahead", trigger.lagged, trigger.radii, signals=signals)

    def _setup_for(self, parameters: Any) -> Setup:
        """That of the problem, with these parameters and all that follows from them. The slack stays."""
        setup = self._setup
        problem = self._setup.problem
        if parameters is None:
            return setup
        changes = {"parameters": parameters}
        if self._has_formulas and problem.spec.origin:
            changes = problem.spec.origin.updated(changes)[1]
        p = finite_vector(
            problem.spec.parameter_layout, changes["parameters"], "parameters", self._parameters
        )
        if is_traced(p):
            raise ModelError(_PLAIN)
        if setup.derived and not np.array_equal(p, problem.spec.p):
            raise ModelError(
                f"The derived constants {', '.join(setup.derived)} hold only for the problem's own "
                "parameters. To pass other values, give constants that hold for all of them with bounds=, or "
                'use trigger = "local".'
            )
        if _following(changes):
            return setup.with_numbers_of(problem.replace(parameters=parameters))
        return setup.changed(p=np.append(p, setup.numbers.p[len(p) :]))

    def _reason(self, setup: Setup, status: int, x: np.ndarray, t: float) -> str:
        text = reason(setup, Status(status).name.lower(), setup.objective.extended(x), t)
        if status == Status.STEP_FAILURE and self._signals and self._signals.bounds[0].any():
            if setup.trigger.radii:
                fast = "x* move faster than alpha max_error"
            else:
                fast = "the gradient change faster than alpha sqrt(2 epsilon)"
            text += (
                f" It may also be that max_rate_error lets {fast}. In that case, raise one of the two "
                "settings in that product."
            )
        return text

    def _compare(self, new: _Promise) -> None:
        """Warn once if V or the error has risen as the last call ruled out, and the parameters may be why."""
        old, self._promise = self._promise, new
        if old is None or not old.t < new.t <= old.until:  # nothing was promised for this time
            return
        is_broken = new.size > 1.001 * old.bound
        if not (is_broken and np.any(new.p != old.p)):
            return
        self._may_warn = False
        if self._signals:
            cause = (
                "They moved more than their bounds allow, or x did not move with the velocity that the "
                "last call returned."
            )
        else:
            cause = (
                "A step assumes that they stay constant. Bound their motion with "
                "Stepper(problem, max_acceleration=...), and give their rates."
            )
        if self._setup.trigger.bounds_error:
            found = f"The error is {new.size:.3g} times max_error"
            bound = old.bound
        else:
            found = f"V = {new.size**2 / 2:.3g}"
            bound = old.bound**2 / 2
        warnings.warn(
            f"{found} at t = {new.t:.6g}, where the last step promised at most {bound:.3g}. The "
            f"parameters have changed. {cause}",
            ModelWarning,
            stacklevel=4,
        )

    def _valid_until(self, x: np.ndarray, v: np.ndarray, t: float, following: float) -> float:
        """t_end, provided that the step stays where the constants hold."""
        setup = self._setup
        numbers = self._setup.numbers
        if not numbers.t0 <= t < numbers.t_end:
            raise ModelError(
                f"t = {t:.10g} is outside the span [t0, t_end) on which the constants were derived."
            )
        if setup.problem.spec.box is not None:
            low, high = setup.problem.spec.box
            ends = np.array([x, x + v * (min(following, numbers.t_end) - t)])
            outside = np.flatnonzero(np.any((ends < low) | (ends > high), axis=0))
            if len(outside):
                name = setup.problem.spec.layout.names[outside[0]]
                raise ModelError(
                    f"During the step from t = {t:.10g}, {name} is outside the region on which the constants "
                    "were derived. Widen the region."
                )
        return float(numbers.t_end)


def _with_rates(setup: Setup, rates: np.ndarray) -> np.ndarray:
    """The setup's vector, with the rates of the signals and their time after the problem's parameters."""
    return np.insert(setup.vector, len(SCALARS) + setup.trigger.radii + len(setup.problem.spec.p), rates)


def _following(changes: dict[str, Any]) -> set[str]:
    """The settings and constants among these changes on which a step depends."""
    return (changes.keys() - {"parameters", "state", "region", "bounds"}) | set(changes.get("bounds", ()))
