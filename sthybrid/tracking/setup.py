"""From a problem to what a run needs: its derivatives, its trigger and its numbers."""

import functools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import MEANINGS, NEEDS_M, OR_MAX_ERROR, is_traced, lacking
from sthybrid.core.model import respecified
from sthybrid.numerics.precision import Array, Real
from sthybrid.numerics.unstable import eval_context
from sthybrid.tracking.admissible import check_constraints
from sthybrid.tracking.barrier import GRADIENT_SHARE, check_barrier, chosen_barrier
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.problem import TrackingProblem, radii_of
from sthybrid.tracking.proofs.constants import NOT_DERIVED, derive_bounds
from sthybrid.tracking.slack import parameters_of
from sthybrid.tracking.triggers.base import SCALARS, Numbers, Trigger, trigger_named


@dataclass(frozen=True, eq=False)
class Setup:
    """A problem that is ready to run. Compiled code depends on `key` alone, and receives `vector`."""

    problem: TrackingProblem
    objective: Objective
    trigger: Trigger
    constants: dict[str, Real]
    derived: tuple[str, ...]
    vector: Array  # of Numbers

    @classmethod
    def of(cls, problem: TrackingProblem, *, check_lag: bool = True) -> "Setup":
        """Refuse what is missing, and derive what can be. Call it in 64-bit mode."""
        trigger = trigger_of(problem)
        _check_settings(problem, trigger)
        objective = Objective.of(problem)
        not_asserted = [name for name in trigger.constants if name not in problem.bounds]
        derived = _derived(problem, objective, not_asserted)
        constants = dict(problem.bounds) | derived
        p = parameters_of(objective, problem)
        vector = _vector(problem, trigger, constants, p)
        if objective.multipliers and "m" in constants:
            raise ModelError(
                "The constant m bounds the distance to x* only in a problem with no equalities among its "
                "constraints. Remove m from [bounds]."
            )
        if not is_traced(vector):  # these checks need the values
            if objective.constraints and not objective.closes_over_tracers:
                check_constraints(objective.constraints, problem.spec.x0, problem.settings, p)
            if _has_own_barrier(objective, problem) and not is_traced(problem.spec.x0):
                check_barrier(objective, problem)
            if check_lag:
                _check_lag(Numbers.of(vector, trigger), trigger)
        return cls(problem, objective, trigger, constants, tuple(derived), vector)

    @property
    def numbers(self) -> Numbers:
        return Numbers.of(self.vector, self.trigger)

    @property
    def level(self) -> Real:
        """What the trigger keeps under: epsilon for V, or 1 for the error in units of max_error."""
        return 1.0 if self.trigger.bounds_error else self.numbers.epsilon

    def changed(self, **numbers: Any) -> "Setup":
        """The setup with other `Numbers`, on which nothing else may depend. Its problem stays as it is."""
        *scalars, radii, p = self.numbers._replace(**numbers)
        return replace(self, vector=np.concatenate([scalars, radii, p]))

    def with_numbers_of(self, problem: TrackingProblem) -> "Setup":
        """The setup for a variant of its problem. Derived constants and the slack stay as they are."""
        constants = self.constants | dict(problem.bounds)
        p = problem.spec.p
        if constraints := self.objective.constraints:
            kept = len(self.numbers.p) - len(constraints.inequalities)
            chosen = constraints.weight_in(self.numbers.p)
            if constraints.inequalities and "m" in self.trigger.constants:  # its guarantee rests on c
                chosen = chosen_barrier(self.objective, problem)
                if _has_own_barrier(self.objective, problem):
                    check_barrier(self.objective, problem)
            p = np.append(constraints.parameters(problem, chosen)[:kept], self.numbers.p[kept:])
        vector = _vector(problem, self.trigger, constants, p)
        _check_lag(Numbers.of(vector, self.trigger), self.trigger)
        return replace(self, problem=problem, constants=constants, vector=vector)

    def state_of(self, x: Array) -> Any:
        """x without its multipliers, shaped like the problem's state."""
        return self.problem.spec.layout.unflatten(x[..., : self.objective.variables])

    @property
    def key(self) -> tuple[Hashable, ...]:
        return self.objective.key, self.trigger.name, self.trigger.lagged, self.trigger.radii


def _check_settings(problem: TrackingProblem, trigger: Trigger) -> None:
    missing = lacking(trigger.name, problem.settings)
    if not missing:
        return
    name = missing[0]
    message = (
        f"The {problem.settings['trigger']} trigger needs {name}, {MEANINGS[name]}. Give it in "
        f"[sampling], with --set {name}=..., or as simulate(model, {name}=...)."
    )
    if name == "epsilon":
        message += OR_MAX_ERROR
    raise ModelError(message)


def _has_own_barrier(objective: Objective, problem: TrackingProblem) -> bool:
    """Whether the user has set a barrier that must suit a max_error."""
    is_set = {"barrier", "max_error"} <= problem.settings.keys()
    return is_set and objective.kkt.inequalities > 0 and not objective.closes_over_tracers


def _vector(problem: TrackingProblem, trigger: Trigger, constants: dict[str, Real], p: Array) -> Array:
    known: dict[str, object] = {"t_end": math.inf, **problem.settings}  # a stepper needs no t_end
    known |= {name: constants[name] for name in trigger.constants}
    known["epsilon"] = epsilon_of(problem, constants)
    radii = radii_of(problem)
    scalars = [known.get(name, 0.0) for name in SCALARS]
    xp: ModuleType = jnp if any(map(is_traced, [*scalars, radii, p])) else np
    return xp.concatenate([xp.asarray(scalars, float), radii, p])


def trigger_of(problem: TrackingProblem) -> Trigger:
    settings = problem.settings
    radii = problem.spec.layout.size if "max_error" in settings else 0
    return trigger_named(settings["trigger"], lagged="lag" in settings, radii=radii)


def unit_of(problem: TrackingProblem) -> Real:
    """The value that stands for max_error in results: itself, or 1 if each variable has its own."""
    given = problem.settings["max_error"]
    return 1.0 if isinstance(given, tuple) else given


def epsilon_of(problem: TrackingProblem, constants: Mapping[str, Real]) -> Real:
    """The level for V, or 0. Since |x - x*| <= |g|/m, a trigger that bounds V keeps max_error by this one."""
    if "m" not in trigger_of(problem).constants:
        return problem.settings.get("epsilon", 0.0)
    share = GRADIENT_SHARE if problem.inequalities else 1.0
    return (constants["m"] * share * radii_of(problem).min()) ** 2 / 2


def _derived(problem: TrackingProblem, objective: Objective, names: list[str]) -> dict[str, float]:
    """The constants `names`, certified on the region for every time at which the run reads f."""
    if not names:
        return {}
    settings = problem.settings
    listed = ", ".join(names)
    if "m" in names and (objective.constraints or problem.region is None):
        raise ModelError(f"The {settings['trigger']} trigger {NEEDS_M}")
    if objective.constraints:
        raise ModelError(f"The {settings['trigger']} trigger needs {listed}. {NOT_DERIVED}")
    if problem.region is None:
        raise ModelError(
            f"The {settings['trigger']} trigger needs {listed}. Such constants bound the derivatives of the "
            "objective. Give their values in [bounds] (bounds= in Python), or give a [region] with a range "
            'for each variable, from which they are derived. Alternatively, use trigger = "local", which '
            "needs neither."
        )
    if "t_end" not in settings:
        raise ModelError(f"Deriving {listed} needs t_end, since a constant holds over a span of time.")
    reach = radii_of(problem).min() if "m" in names else 0.0  # x* may lie this far outside the region
    inputs = [problem.spec.p, settings["t0"], settings["t_end"], settings.get("lag"), reach]
    if objective.closes_over_tracers or any(map(is_traced, inputs)):
        raise ModelError(
            f"{listed} cannot be derived from numbers that are traced by jit, vmap or grad. Give the values "
            "with bounds=."
        )
    span = (settings["t0"] - settings.get("lag", 0.0), settings["t_end"])
    derivation = (
        objective.written.key,
        *names,
        *span,
        reach,
        problem.spec.p.tobytes(),
        np.asarray(problem.spec.box).tobytes(),
    )
    return dict(_certified(_Derivation(derivation, problem, tuple(names), span[0], reach)))


@dataclass(frozen=True)
class _Derivation:
    """Constants to derive. The answer depends on `key` alone, so runs that differ otherwise share it."""

    key: tuple[Hashable, ...]
    problem: TrackingProblem = field(compare=False)
    names: tuple[str, ...] = field(compare=False)
    t0: float = field(compare=False)
    reach: float = field(compare=False)  # by which the region is widened for m


@functools.lru_cache(maxsize=16)
def _certified(derivation: _Derivation) -> dict[str, float]:
    spec = derivation.problem.spec
    x0 = np.zeros(spec.layout.size) if is_traced(spec.x0) else spec.x0
    plain = respecified(derivation.problem, x0=x0, given={**spec.given, "t0": derivation.t0})
    widened = respecified(plain, box=np.asarray(spec.box) + derivation.reach * np.array([[-1.0], [1.0]]))
    with eval_context():
        found = {
            name: derive_bounds(widened if name == "m" else plain, names=name)[name]
            for name in derivation.names
        }
    if "m" in found and not found["m"].certified > 0:
        raise ModelError(
            "m, the least eigenvalue of the Hessian, is not proved to be positive on the region. Shrink the "
            'region, give m in [bounds], or use trigger = "lookahead".'
        )
    for name in derivation.names:
        if not math.isfinite(found[name].certified):
            raise ModelError(
                f"{name} has no finite bound on the region. Shrink the region, or give {name} in [bounds]."
            )
    return {name: float(found[name].certified) for name in derivation.names}


def lag_fits(numbers: Numbers, trigger: Trigger) -> np.ndarray | bool:
    """Whether the lag is long enough for the rounding of t, and short enough for the guarantee."""
    if not trigger.lagged:
        return True
    error = numbers.C_xtt * numbers.lag / 2
    decay = numbers.alpha * np.sqrt(2 * numbers.epsilon)
    return (numbers.lag >= _shortest_lag(numbers)) & ((error < decay) | (error == 0))


def _shortest_lag(numbers: Numbers) -> np.ndarray:
    return 1000 * np.spacing(np.maximum(abs(numbers.t0), np.nan_to_num(abs(numbers.t_end), posinf=0)))


def _check_lag(numbers: Numbers, trigger: Trigger) -> None:
    if lag_fits(numbers, trigger):
        return
    if numbers.lag < _shortest_lag(numbers):
        raise ModelError(
            f"lag = {numbers.lag:g} is so short that it is lost in the rounding of t. Give at least "
            f"{_shortest_lag(numbers):.2g}."
        )
    most = 2 * numbers.alpha * math.sqrt(2 * numbers.epsilon) / numbers.C_xtt
    raise ModelError(
        f"lag = {numbers.lag:g} is too long for V to reach epsilon = {numbers.epsilon:g}. The guarantee "
        f"needs lag < 2 alpha sqrt(2 epsilon) / C_xtt = {most:.6g}."
    )
