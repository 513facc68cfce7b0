"""The sudden features of a function of (x, t, p), which values at a few points could miss.

A condition is a boolean, which has no roots, and a pulse is zero almost everywhere. The jaxpr shows what
such a function is made of:

- Its *event functions* are the differences a - b of its comparisons, and the arguments at whose zeros it has
  the edge of its domain or a switch that is not held. The loop stops at each of their roots. The truth of a
  condition depends on their signs alone, so it can be asked for "on the surface" and "just after".
- Its *paces* are the scaled arguments of its oscillating and pulse-shaped functions. No step may change a
  pace by more than 1, so a period or a pulse cannot hide between two samples.
"""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.elementary import FUNCTIONS, those_with
from sthybrid.numerics.polynomials import hull
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.held import Held
from sthybrid.numerics.tracing.jaxprs import MOVES, called, equations, walk
from sthybrid.numerics.tracing.rounding import Rounded, is_real
from sthybrid.numerics.tracing.singular import CENTRAL_STEP
from sthybrid.numerics.tracing.switches import (
    KINKS,
    SIGN,
    STEPS,
    Reader,
    Switch,
    decisions,
    is_boolean,
    is_whole,
    operation_of,
)
from sthybrid.numerics.tracing.terms import STATE, TIME, Term, arguments, constant, reads_of, results_of
from sthybrid.numerics.unstable import ClosedJaxpr, Jaxpr, JaxprEqn

# Beyond this size a pulse-shaped function of its pace is flat to rounding, and sets no limit: exp(-40) < EPS.
PULSE_REACH = 10.0
PULSE_SCALE = 4.0  # the change in the argument of an exp or a tanh that makes one unit of pace
_WAVE_SCALE = 3.0  # likewise for a sine: just under half a period, in radians
_POLE_SCALE = 2.0  # likewise for the logarithm of a denominator
_PULSE_POWER = 8  # from this n on, u^n is a pulse, close to exp(n (u² - 1)/2)

_ENDS_AT_ZERO = {*those_with("ends_at_zero"), "rsqrt"}
_PULSES = {*those_with("is_pulse"), "logistic"}
_SUDDEN = (
    _PULSES | KINKS - {"reduce_max", "reduce_min"} | STEPS - {"argmax", "argmin", "searchsorted", "sort"}
)
# The radians in a unit of the argument.
_WAVES = dict.fromkeys(those_with("is_wave"), 1.0) | dict.fromkeys(("sinpi", "cospi", "tanpi"), np.pi)
# All else that is known to hide nothing. A look-up at a moving index, a loop or a callback is not.
_GENTLE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "square", "integer_pow", "one_minus_square"),
    *("reduce_sum", "reduce_prod", "cumsum", "dot_general", "convert_element_type", "and", "or", "not"),
    *("stop_gradient", "select_n", *MOVES, *FUNCTIONS),
}


class Reading(Reader):
    """The event functions and paces found so far, each a flat array.

    The switches of `held` take the branches k, unless they are `free` or there is no k. With `timed_only`,
    all that depends on time only through the state is left out. The places of the event functions start at
    `first`.
    """

    def __init__(
        self,
        held: Held | None = None,
        k: Array | None = None,
        free: Array | None = None,
        *,
        timed_only: bool = False,
        first: int = 0,
    ) -> None:
        self._held = held
        self._k = k
        self._free = free
        self._timed_only = timed_only
        self._in_flow = False
        self.is_complete = True  # False once an operation was met whose features cannot be read
        self.events: list[Array] = []
        self.magnitudes: list[Array] = []
        self.paces: list[Array] = []
        self.is_pulse: list[np.ndarray] = []
        self.places: dict[Hashable, slice] = {}  # of each event function, by its key
        self.met: list[slice] = []  # the places of those that were met, with repeats
        self.met_held: list[Hashable] = []  # the keys of the held switches that were met
        self.size = first

    def read_flow(self, traced: ClosedJaxpr, at: Sequence[Rounded], most: int) -> None:
        """Take in a flow's pulses, and any switches that are not held, since a solver can step over them.

        If there are more than `most`, only those that depend on time alone are taken.
        """
        self._held = None
        self._in_flow = True
        self._with_state = 0 < sudden_count(traced) <= most
        self.read(traced, arguments(*at))

    def moves(self, equation: JaxprEqn, terms: Sequence[Term]) -> bool:
        if self._in_flow and reads_of(terms) & STATE and operation_of(equation) not in _SUDDEN:
            return False
        return super().moves(equation, terms) and bool(reads_of(terms) & TIME or not self._timed_only)

    def rule(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        if self._in_flow and not self._with_state and reads_of(terms) & STATE:
            return [Term(None, b"", STATE)] * len(equation.outvars)
        if (body := called(equation)) is not None and operation_of(equation) not in STEPS:
            results = self._entered(equation, body, terms)
        else:
            results = super().rule(equation, terms)
            self.is_complete &= not self._is_watched(terms) or _is_readable(equation, terms)
        if not self.moves(equation, terms):
            return results
        for switch in decisions(equation, terms, results).values():
            if self._held is None or switch.key in self._held.decisive:
                self._add_event(switch, switch.u, switch.magnitude)
        if is_real(terms[0].value):
            if equation.primitive.name in _ENDS_AT_ZERO and terms[0].reads:
                self._add_event(edge := Switch("sign", SIGN, terms[0]), edge.u, edge.magnitude)
            self._add_paces(equation, terms)
        return results

    def branch(self, switch: Switch) -> Array:
        if self._held is not None:
            # What it does not hold is a comparison that decides, or is constant on the held branches.
            found = switch.among(self._held.places)
            if found and self._k is not None and self._free is not None:
                self.met_held += [switch.key, switch.key[::-1]]
                k, free = (row[found[0]].reshape(switch.shape) for row in (self._k, self._free))
                return (
                    found[1] * k
                    if switch.rows
                    else jnp.where(free, switch.kind.branch_of(switch.u), found[1] * k)
                )
        elif switch.kind is SIGN:
            self._add_event(switch, switch.u, switch.magnitude)
        elif switch.kind.phase is not None:
            angle = np.pi * (switch.u + switch.kind.phase)
            self._add_event(switch, jnp.sin(angle), jnp.abs(angle) + np.pi * switch.magnitude)
            self._add_pace(angle / _WAVE_SCALE)
        return switch.kind.branch_of(switch.u)

    def _is_watched(self, terms: list[Term]) -> bool:
        return bool(reads_of(terms) & (TIME if self._timed_only else STATE | TIME))

    def _entered(self, equation: JaxprEqn, body: ClosedJaxpr | Jaxpr, terms: list[Term]) -> list[Term]:
        """The results of a call in which no switch is held, because it has a derivative of its own."""
        held, self._held = self._held, None
        results = walk(body, terms, self.rule, constant, is_whole)
        self._held = held
        return results_of(equation, terms, [result.rounded for result in results])

    def _add_event(self, switch: Switch, value: Array, magnitude: Array) -> None:
        if switch.among(self.places) is None:
            self.places[switch.key] = slice(self.size, self.size + value.size)
            self.events.append(jnp.ravel(value).astype(float))
            self.magnitudes.append(jnp.ravel(magnitude).astype(float))
            self.size += value.size
        self.met.append(switch.among(self.places)[0])  # type: ignore[index]

    def _add_pace(self, pace: Array, *, pulse: bool = False) -> None:
        self.paces.append(jnp.ravel(pace).astype(float))
        self.is_pulse.append(np.full(jnp.size(pace), pulse))

    def _add_paces(self, equation: JaxprEqn, terms: list[Term]) -> None:
        name = equation.primitive.name
        first = terms[0].value
        last = terms[-1]
        power = equation.params["y"] if name == "integer_pow" else 1
        if name in _PULSES:
            self._add_pace(first / PULSE_SCALE, pulse=True)
        elif name in _WAVES and not self._in_flow:
            self._add_pace(_WAVES[name] * first / _WAVE_SCALE)
        elif name == "pow":
            self._add_pace(last.value * _log_size(first) / PULSE_SCALE, pulse=True)
        elif power >= _PULSE_POWER:
            self._add_pace(power * (first**2 - 1) / (2 * PULSE_SCALE), pulse=True)
        elif (name in ("div", "rsqrt") or power < 0) and last.reads:
            # So near to its zero, a pole is plain to the solver, and a removable 0/0 begins to lose digits.
            self._add_pace(_log_size(jnp.abs(last.value) + CENTRAL_STEP * last.rounded.bound) / _POLE_SCALE)


def sudden_count(traced: ClosedJaxpr) -> int:
    """The number of its pulses and switches."""
    return sum(
        getattr(e.outvars[0].aval, "size", 1) for e in equations(traced) if e.primitive.name in _SUDDEN
    )


def is_sudden(equation: JaxprEqn) -> bool:
    """Whether it could be a switch, a pulse or a pole of real numbers."""
    name = equation.primitive.name
    is_pole = name in ("div", "rsqrt") or equation.params.get("y", 0) < 0
    reads_reals = any(jnp.issubdtype(operand.aval.dtype, jnp.floating) for operand in equation.invars)  # type: ignore[attr-defined]
    return reads_reals and (is_pole or name in _PULSES | KINKS | STEPS)


def keeps_pace(paces: Array, is_pulse: Array) -> Array:
    """Whether no wave or pulse can hide between the Chebyshev nodes at which these paces were taken."""
    coefficients = hull(paces)
    low, high = jnp.min(coefficients, axis=0), jnp.max(coefficients, axis=0)
    too_fast = (high - low > 1) & ~(is_pulse & ((low > PULSE_REACH) | (high < -PULSE_REACH)))
    return ~jnp.any(too_fast)


def _is_readable(equation: JaxprEqn, terms: list[Term]) -> bool:
    counts = any(term.reads and not (is_real(term.value) or is_boolean(term.value)) for term in terms)
    return not counts and any(
        operation_of(equation) in table for table in (_GENTLE, _SUDDEN, _ENDS_AT_ZERO, _WAVES)
    )


def _log_size(value: Array) -> Array:
    return jnp.log(jnp.abs(value) + 1e-300)
