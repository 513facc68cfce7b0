"""The sampled loop: a plant, a controller and a rule for sampling."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import ONE_RULE, check_sampling
from sthybrid.core.model import Model
from sthybrid.core.scenes import controls, held
from sthybrid.hybrid.automaton import Function, checked_claims
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.functions import with_arguments

if TYPE_CHECKING:
    from sthybrid.loops.driver import LoopDriver


class SampledLoop(Model):
    """A plant under a controller that is computed only at samples, and held between them.

    Exactly one of `period`, `when` and `after` says when samples are taken. The first is at t0. All functions
    but the plant take (x), (x, t) or (x, t, p), and may call `held`. A rule, a claim or an output may also
    call `der`.

    Args:
        plant: The derivative of the state, as a function of (x, u), (x, u, t) or (x, u, t, p). It may also be
            a state-space system of python-control or SciPy, in continuous time. Its output is then named y.
        control: u, which is a number, an array or a dictionary of those.
        when: A condition. A sample is taken as soon as it holds.
        after: The time to the next sample, which is computed at each sample.
        state: The start: a number, a list or array, or a dictionary of those.
        parameters: Numbers of the same kinds, which the functions receive as p.
        claims: Conditions by name, which should hold along the whole run.
        outputs: Functions by name. Their values are shown in figures and the CSV.
        name, description: Text for figures and reports.
        **settings: Any of those of `simulate`, such as t_end, period or shortest. A period that is set later,
            in `simulate` or `replace`, takes the place of `when` or `after`.

    Example:
        >>> loop = sthybrid.SampledLoop(plant=lambda x, u: u, control=lambda x: -x, period=0.5, state=1.0)
        >>> result = sthybrid.simulate(loop, t_end=1)
        >>> result.samples, round(float(result.state), 6), round(float(result.ideal_state), 6)
        (2, 0.25, 0.367879)
    """

    kind = "loop"

    def __init__(
        self,
        *,
        plant: Any,
        control: Function,
        state: Any,
        when: Function | None = None,
        after: Function | None = None,
        parameters: Any = None,
        claims: Mapping[str, Function] | None = None,
        outputs: Mapping[str, Function] | None = None,
        name: str = "",
        description: str = "",
        **settings: Any,
    ) -> None:
        if sum(rule is not None for rule in (when, after, settings.get("period"))) > 1:
            raise ModelError(ONE_RULE)
        if hasattr(plant, "den"):
            raise ModelError(
                "The plant is a transfer function, which has no state. Convert it to state space, for "
                "example with control.ss(plant)."
            )
        if settings.get("period") is not None and settings.get("check_every") is not None:
            raise ModelError(
                "check_every says how often the sampling condition is tested, so it goes only with when=. "
                "Give that condition, or remove check_every."
            )
        if all(hasattr(plant, matrix) for matrix in "ABCD"):
            plant = StateSpace.of(plant, state)
            outputs = {"y": Output(plant, control), **(outputs or {})}
        with_arguments(plant, "The plant", most=4)
        with_arguments(control, "The control")
        for what, function in (("when", when), ("after", after)):
            if function is not None:
                with_arguments(function, what)
        self.plant: Callable[..., Any] = plant
        self.control = control
        self.when = when
        self.after = after
        self.claims = checked_claims(claims)
        super().__init__(state, parameters, name, description, outputs, **settings)

    @property
    def rule(self) -> str:
        """Which of "period", "when" and "after" is in force. It refuses a loop that has none."""
        own = (key for key, function in (("when", self.when), ("after", self.after)) if function)
        return check_sampling(self.spec.given, next(own, None))

    @property
    def driver(self) -> "LoopDriver":
        from sthybrid.loops.driver import LoopDriver

        return LoopDriver()


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The plant x' = A x + B u, with the output y = C x + D u."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    text = "A @ x + B @ u"

    @classmethod
    def of(cls, system: object, state: Any) -> "StateSpace":
        if getattr(system, "dt", None):
            raise ModelError(
                "The plant is in discrete time. Give the continuous one, since the loop samples it."
            )
        plant = cls(*(np.array(getattr(system, matrix), float, ndmin=2) for matrix in "ABCD"))
        if isinstance(state, Mapping) or np.size(state) != len(plant.A):
            raise ModelError(
                f"The plant has {len(plant.A)} variables, so the state must be a vector with that many "
                "entries."
            )
        return plant

    def __call__(self, x: Array, u: Array) -> Array:
        return (self.A @ jnp.ravel(x) + self.B @ self.inputs(u)).reshape(jnp.shape(x))

    def inputs(self, u: Array) -> Array:
        if isinstance(u, Mapping) or jnp.size(u) != self.B.shape[1]:
            raise ModelError(
                f"The plant has {self.B.shape[1]} inputs, so the control must return that many numbers."
            )
        return jnp.ravel(u)


@dataclass(frozen=True, eq=False)
class Output:
    """y, for a plant in state space."""

    plant: StateSpace
    control: Function
    text = "C @ x + D @ u"

    def __call__(self, x: Array) -> Array:
        applied = controls()
        u = held(self.control) if applied is None else applied["u"]  # the ideal loop holds none
        return jnp.squeeze(self.plant.C @ jnp.ravel(x) + self.plant.D @ self.plant.inputs(jnp.asarray(u)))
