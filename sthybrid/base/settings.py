"""The keys of [run], [sampling] and [bounds], and the values that each accepts.

Files, `--set` and Python keywords are all checked here. Nothing here imports JAX, so that bad input is
refused at once.
"""

import contextlib
import functools
import math
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sthybrid.base.errors import ModelError, suggestion

# Diffrax's adaptive ODE solvers, by the lower-case name that a model uses.
_HIGH_ORDER = ("Dopri8", "Tsit5", "Dopri5")
_LOW_ORDER = ("Bosh3", "Heun", "Midpoint", "Ralston", "ReversibleHeun")
_IMPLICIT = ("Kvaerno3", "Kvaerno4", "Kvaerno5", "KenCarp3", "KenCarp4", "KenCarp5", "Sil3", "ImplicitEuler")
SOLVERS = {name.lower(): name for name in (*_HIGH_ORDER, *_LOW_ORDER, *_IMPLICIT)}
IMPLICIT_SOLVERS = tuple(map(str.lower, _IMPLICIT))
COLLOCATING_SOLVERS = ("radau", "picard")  # our own, like "taylor"
LOW_ORDER_SOLVERS = (*map(str.lower, _LOW_ORDER), "sil3", "impliciteuler")


class TriggerEntry(NamedTuple):
    """What is known of a trigger without importing JAX, so that an incomplete file is refused at once."""

    home: str  # its module in tracking/triggers, and its class
    settings: tuple[str, ...]  # those that it cannot run without
    constants: tuple[str, ...] = ()  # those that must be asserted or derived
    encloses: bool = False  # whether each sample uses interval arithmetic
    within: str = ""  # the home of its variant for max_error. Without one, that is turned into an epsilon.


_GUARANTEE = ("alpha", "epsilon")
_THIRD = ("C_xxx", "C_xxt", "C_xtt")
TRIGGERS = {
    "second-order": TriggerEntry("polynomial.SecondOrder", _GUARANTEE, ("C_xx", "C_xt", *_THIRD)),
    "third-order": TriggerEntry("polynomial.ThirdOrder", _GUARANTEE, _THIRD),
    "tight": TriggerEntry("tight.Tight", _GUARANTEE, _THIRD),
    "local": TriggerEntry("local.Local", _GUARANTEE, encloses=True),
    "lookahead": TriggerEntry("lookahead.Lookahead", _GUARANTEE, (), True, "within.LookaheadWithin"),
    "event": TriggerEntry("event.Event", _GUARANTEE, within="within.EventWithin"),
    "periodic": TriggerEntry("baselines.Periodic", ("alpha", "period")),
    "correction-only": TriggerEntry("baselines.CorrectionOnly", ("period",)),
    "prediction-correction": TriggerEntry("baselines.PredictionCorrection", ("period",)),
}


RIVALS = {"epsilon": "max_error", "max_error": "epsilon"}  # giving one of these removes the other
BOTH_RIVALS = "max_error and epsilon are two ways to set the accuracy, so give only one of the two."
OR_MAX_ERROR = " In place of epsilon you may give max_error, the distance from the minimiser to stay within."
MEANINGS = {
    "alpha": "the rate at which the gradient should decay",
    "epsilon": "the level of V = |gradient|²/2 to reach and keep",
    "period": "the time between samples",
}
NEEDS_M = (
    "bounds the gradient, so it can guarantee a max_error only if it knows m, the least eigenvalue of the "
    'Hessian. Use trigger = "lookahead", which needs no constant. Alternatively, give m in [bounds] (bounds= '
    "in Python), or give a [region] with a range for each variable, from which m is derived."
)


def default_trigger(settings: Collection[str], has_bounds_or_region: bool) -> str:
    if "max_error" in settings:
        return "lookahead"
    return "third-order" if has_bounds_or_region else "local"


def walks(settings: Collection[str], trigger: str) -> bool:
    """Whether the trigger looks along each step before it takes it, and so heeds the objective's breaks."""
    entry = TRIGGERS[trigger]
    return entry.encloses or (bool(entry.within) and "max_error" in settings)


def goal_of(settings: Collection[str]) -> str:
    """The guarantee that these settings ask for, as messages write it."""
    return "|x - x*| <= max_error" if "max_error" in settings else "V <= epsilon"


def lacking(trigger: str, settings: Collection[str]) -> list[str]:
    """The settings that the trigger needs besides these."""
    return [key for key in TRIGGERS[trigger].settings if not {key, RIVALS.get(key)} & set(settings)]


def _as_number(value: Any) -> float:
    """NaN for what is no number, even where float() would take it."""
    is_time = getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M")  # float() drops its unit
    if is_time or isinstance(value, bool | str):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


@dataclass(frozen=True)
class Number:
    """A finite number that passes `test`, which `meaning` puts in words."""

    meaning: str = "a finite number"
    test: Callable[[float], bool] = math.isfinite
    whole: bool = False

    def __call__(self, key: str, value: object) -> Any:
        if is_traced(value):
            return value
        number = _as_number(value)
        if not (math.isfinite(number) and self.test(number)) or (self.whole and not number.is_integer()):
            raise ModelError(f"{key} must be {self.meaning}, not {value!r}.")
        return int(number) if self.whole else number


class NumberOrFunction(Number):
    """A number, or a function of t that gives one."""

    def __call__(self, key: str, value: object) -> Any:
        return value if callable(value) else super().__call__(key, value)


class NumberOrEach(Number):
    """A number, or a tuple with one for each variable."""

    def __call__(self, key: str, value: object) -> Any:
        one = super().__call__
        return tuple(one(key, entry) for entry in value) if isinstance(value, tuple) else one(key, value)


@dataclass(frozen=True)
class Word:
    """One of `choices`, in any letter case and with a space or an underscore for a hyphen."""

    choices: tuple[str, ...]

    def __call__(self, key: str, value: object) -> str:
        word = str(value).strip().lower().replace("_", "-").replace(" ", "-")
        if word not in self.choices:
            raise ModelError(f"{key} cannot be {value!r}. {suggestion(word, self.choices)}")
        return word


def _name(key: str, value: object) -> str:
    if not isinstance(value, str):
        raise ModelError(f"{key} must be a name, not {value!r}.")
    return value


def _solver(key: str, value: object) -> object:
    is_diffrax_solver = hasattr(value, "step") and hasattr(value, "interpolation_cls")
    return value if is_diffrax_solver else Word(("taylor", *COLLOCATING_SOLVERS, *SOLVERS))(key, value)


MOST_TIMES = 10_000_000


def _times(key: str, value: Any) -> object:
    """A tuple of times, or {"every": step}. Text, as from --set, is read as in a file."""
    from sthybrid.base.times import as_floats

    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        value = tomllib.loads(f"value = {value}")["value"] if isinstance(value, str) else value
    if isinstance(value, Mapping) and list(value) == ["every"]:
        return {"every": POSITIVE(f"{key}.every", value["every"])}
    try:
        times = value if is_traced(value) else as_floats(key, value)
    except (TypeError, ValueError) as error:
        if isinstance(error, ModelError):
            raise
        times = None
    if times is None or times.ndim != 1 or not 0 < len(times) <= MOST_TIMES:
        raise ModelError(
            f"{key} must be a list of times, or {{ every = 0.1 }} for even steps "
            f'({{"every": 0.1}} in Python), not {value!r:.60}.'
        )
    if not (is_traced(times) or (abs(times) < math.inf).all()):
        raise ModelError(f"{key} has a time that is not finite.")
    return times if is_traced(times) else tuple(times.tolist())


Rule = Callable[[str, object], Any]
POSITIVE = Number("a positive number", lambda value: value > 0)
NOT_NEGATIVE = Number("zero or a positive number", lambda value: value >= 0)
COUNT = Number("a whole number from 1 to 1e15", lambda value: 1 <= value <= 1e15, whole=True)
SEED = Number("a whole number from 0 to 1e15", lambda value: 0 <= value <= 1e15, whole=True)
SCHEDULES = {
    "at": Number(),
    "every": POSITIVE,
    "after": NOT_NEGATIVE,
}  # these set off an edge by the time alone
TIMINGS = tuple(SCHEDULES)
EDGE_TIMES = {**SCHEDULES, "first": Number()}
ANY_MODE = "*"  # as the source of an edge, unless a mode has this name

_RUN: dict[str, Rule] = {
    "t_end": Number(),
    "t0": Number(),
    "solver": _solver,
    "rtol": Number("a number from 1e-15 to 0.1", lambda value: 1e-15 <= value <= 0.1),
    "atol": NOT_NEGATIVE,
    "max_step": POSITIVE,
    "max_steps": COUNT,
    "max_jumps": Number("a whole number from 0 to 1e15", lambda value: 0 <= value <= 1e15, whole=True),
    "keep": Word(("arc", "jumps", "summary")),
    "t_eval": _times,
}

# For each kind of model, its tables of settings. No key stands in two tables of one kind.
TABLES: dict[str, dict[str, dict[str, Rule]]] = {
    "automaton": {"run": {**_RUN, "mode": _name, "priority": Word(("jump", "flow")), "seed": SEED}},
    "loop": {
        "run": _RUN,
        "sampling": dict.fromkeys(("period", "check_every", "shortest", "longest"), POSITIVE),
    },
    "tracking": {
        "run": {**_RUN, "route": Word(("events", "closed-form"))},
        "sampling": {
            "trigger": Word(tuple(TRIGGERS)),
            "alpha": POSITIVE,
            "epsilon": NOT_NEGATIVE,
            "max_error": NumberOrEach(POSITIVE.meaning, POSITIVE.test),
            "period": POSITIVE,
            "lag": POSITIVE,
            "barrier": NumberOrFunction("a positive number or a function of t", POSITIVE.test),
        },
        "bounds": {**dict.fromkeys(("C_xx", "C_xt", "C_xxx", "C_xxt", "C_xtt"), NOT_NEGATIVE), "m": POSITIVE},
    },
}

# A setting that is missing here has no default; atol then follows the size of each variable.
DEFAULTS: dict[str, float | str] = {
    "t0": 0.0,
    "solver": "taylor",
    "rtol": 1e-11,
    "max_steps": 20_000_000,
    "max_jumps": 1_000_000,
    "keep": "arc",
    "priority": "jump",
    "seed": 0,
}


def without_series(solver: Any) -> Any:
    """The solver that stands in for this one where there is no Taylor series."""
    return "dopri8" if solver == "taylor" else solver


def is_traced(value: object) -> bool:
    """Whether `value` is a JAX tracer, decided without importing JAX."""
    return _is_tracer(type(value))  # type: ignore[arg-type]


@functools.lru_cache(256)
def _is_tracer(kind: type) -> bool:
    return any(base.__name__ == "Tracer" for base in kind.__mro__)


def checked(rules: Mapping[str, Rule], given: Mapping[str, object], what: str = "setting") -> dict[str, Any]:
    """`given` in its normal form. None, which stands for "not set", passes through."""
    for key in given:
        if key not in rules:
            raise ModelError(f"Unknown {what} {key!r}. {suggestion(key, rules)}")
    return {key: None if value is None else rules[key](key, value) for key, value in given.items()}


ONE_RULE = (
    "A loop needs exactly one rule for sampling: period (a fixed time between samples), when (a condition "
    "that triggers a sample) or after (a formula for the time until the next sample)."
)


def check_sampling(settings: Mapping[str, Any], rule: str | None) -> str:
    """The rule of a loop with these settings, whose own is "when", "after" or None. A period comes first."""
    if (rule := "period" if "period" in settings else rule) is None:
        raise ModelError(ONE_RULE)
    if rule == "after" and "check_every" in settings:
        raise ModelError(
            'check_every says how often the sampling condition is tested, so it goes only with when = "...". '
            "Give that condition, or remove check_every."
        )
    limits = settings.get("shortest", 0.0), settings.get("longest", math.inf)
    if not any(map(is_traced, limits)) and limits[0] > limits[1]:
        raise ModelError(f"shortest = {limits[0]:g} is more than longest = {limits[1]:g}.")
    return rule


def check_span(settings: Mapping[str, Any]) -> None:
    """Refuse a run that has no end, or that ends before it starts."""
    if "t_end" not in settings:
        raise ModelError("t_end is not set. Give it in [run], or as simulate(model, t_end=...).")
    t0, t_end = settings.get("t0", DEFAULTS["t0"]), settings["t_end"]
    if not (is_traced(t0) or is_traced(t_end)) and t_end < t0:
        raise ModelError(
            f"t_end = {t_end:g} lies before t0 = {t0:g}. A run goes only forwards, since a jump cannot be "
            "undone. To follow a flow backwards, change the sign of its formulas and write -t for t."
        )
