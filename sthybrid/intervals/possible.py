"""The branches that a function's switches in t may take over a span of time, on the real numbers.

The switches are taken in the order in which they are computed. The enclosure of each one's argument gives a
range of branches, provided that the earlier switches are on the branches that have been chosen for them. By
induction, the true branches at any time of the span are among the choices that `Choice.following` goes
through.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.atoms import refusal
from sthybrid.intervals.interpreter import constant, enclosed_equation, enclosure, is_supported
from sthybrid.intervals.rewriting import rewritten
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.held import BRANCH_RANGE, Held
from sthybrid.numerics.tracing.jaxprs import is_elementwise, name_of, walk
from sthybrid.numerics.tracing.rounding import is_real
from sthybrid.numerics.tracing.switches import is_whole
from sthybrid.numerics.unstable import JaxprEqn, apply

MOST_CHOICES = 64  # for one span of time. With more, nothing is proved on it.


class Choice(NamedTuple):
    """One branch for each switch, which is NaN for an idle switch whose argument may be undefined."""

    k: Array
    highest: Array  # that each switch may take, given the branches before it
    is_defined: Array  # False if the function needs a switch whose argument may be undefined

    @property
    def is_last(self) -> Array | np.bool_:
        return ~(self.k < self.highest).any(-1)

    def following(self, strides: Array, xp: ModuleType = jnp) -> tuple[Array, Array]:
        """The k and `free` of the next choice. As in an odometer, the last switch that can move does so."""
        places = np.arange(len(strides))
        moving = xp.max(xp.where(self.k < self.highest, places, -1), axis=-1, keepdims=True)
        return xp.where(places == moving, xp.minimum(self.k + strides, self.highest), self.k), places > moving


class _Possible(NamedTuple):
    interval: Interval | None  # None if it depends on x
    is_lost: Array | bool = False  # it depends on a switch whose argument may be undefined


def possible(switches: Held, times: Interval, p: Array, k: Array, free: Array) -> Choice:
    """The branches k, with each that is `free` replaced by the lowest that it may take at these times."""
    arguments = [_Possible(None), _Possible(times), *(_Possible(ia.exact(part)) for part in (p, k, free))]
    value, k_found, highest = walk(
        switches.ranges, arguments, _rule, lambda c: _Possible(constant(c)), is_whole
    )
    assert k_found.interval is not None and highest.interval is not None  # switches in t do not read x
    return Choice(k_found.interval.lo, highest.interval.lo, ~jnp.any(value.is_lost))


def _rule(equation: JaxprEqn, operands: list[_Possible]) -> list[_Possible]:
    name = equation.primitive.name
    intervals = [operand.interval for operand in operands if operand.interval is not None]
    lost = _lost(equation, operands)
    if len(intervals) < len(operands):  # one of them depends on x
        return [_Possible(None, lost)] * len(equation.outvars)
    if equation.primitive is BRANCH_RANGE:
        u, other = intervals
        branch_of = equation.params["branch_of"]
        ends = branch_of(u.lo, other.hi), branch_of(u.hi, other.lo)
        lost = lost | ~jnp.less_equal(*u) | ~jnp.isfinite(ends[1] - ends[0])
        if not other.is_exact:
            unknown = ~jnp.less_equal(*other)
            lost |= unknown if equation.params["entry_by_entry"] else jnp.any(unknown)
        return [_Possible(ia.exact(jnp.where(lost, np.nan, end)), lost) for end in ends]
    if not is_supported(name):
        found = _enclosed_call(equation, intervals)
    elif name in ("add", "sub", "mul") and equation.outvars[0].aval.dtype == np.float64:  # type: ignore[attr-defined]
        found = [
            _with_exact_zeros(name, intervals[0], intervals[1], enclosed_equation(equation, intervals)[0])
        ]
    else:
        found = enclosed_equation(equation, intervals)
    return [_Possible(interval, lost) for interval in found]


def _enclosed_call(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    """Enclosures take real arguments. A whole number here is one on which the branches agree."""
    real = [place for place, operand in enumerate(operands) if is_real(operand.lo)]

    def call(*values: Array) -> list[Array]:
        given = dict(zip(real, values, strict=True))
        return apply(equation, [given.get(place, operand.lo) for place, operand in enumerate(operands)])

    if not all(operand.is_exact or is_real(operand.lo) for operand in operands):
        raise refusal(f"{name_of(equation)} of a whole number that rounding may change")
    return enclosure(rewritten(call, varying=0))(*(operands[place] for place in real))


def _lost(equation: JaxprEqn, operands: list[_Possible]) -> Array | bool:
    flags = [operand.is_lost for operand in operands]
    keeps_places = is_elementwise(equation) or equation.params.get("entry_by_entry")
    if all(flag is False for flag in flags):
        return False
    choice = operands[0].interval
    if (
        equation.primitive.name == "select_n"
        and choice is not None
        and jnp.result_type(choice.lo) == np.bool_
    ):
        return flags[0] | (~choice.lo & flags[1]) | (choice.hi & flags[2])
    lost: Array | bool = False
    for flag in flags:
        lost = lost | (flag if keeps_places else jnp.any(flag))
    return lost


def _with_exact_zeros(name: str, a: Interval, b: Interval, found: Interval) -> Interval:
    """A flat piece of a table is 0 t + c. Once widened, that could never be told from the threshold c."""
    is_zero = lambda u: jnp.equal(u.lo, 0) & jnp.equal(u.hi, 0)
    where = lambda condition, u, other: Interval(
        *(jnp.where(condition, *ends) for ends in zip(u, other, strict=True))
    )
    if name == "mul":
        return where((is_zero(a) | is_zero(b)) & jnp.isfinite(found.hi - found.lo), ia.exact(0.0), found)
    b = ia.negative(b) if name == "sub" else b
    cancels = jnp.equal(a.lo, -b.hi) & jnp.equal(a.hi, -b.lo) & jnp.equal(a.lo, a.hi) & jnp.isfinite(a.lo)
    return where(cancels, ia.exact(0.0), where(is_zero(a), b, where(is_zero(b), a, found)))
