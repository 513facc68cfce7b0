"""Evaluating a piecewise function on every branch that it may take nearby.

With the outcome of each comparison fixed, a piecewise function is smooth, and Taylor's theorem applies to it.
So the values are computed on one box, and the comparisons on a second box around it. Where a comparison is
undecided there, the enclosure covers both of its outcomes.

A derivative uses one comparison in many places, and covering each on its own would mix the two sides. So a
value is carried as one case for each outcome, and the cases are merged as late as possible.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.intervals.atoms import ramp_power
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import is_elementwise, walk
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply

_STEPS = ("sign", "floor", "ceil", "round")
_MOST_CONDITIONS = 3  # that one value keeps apart
# Each comparison as a > b: whether its operands change places, and whether it is negated.
_AS_GREATER = {"gt": (False, False), "lt": (True, False), "le": (False, True), "ge": (True, True)}
_LOGIC = {"not": np.logical_not, "and": np.logical_and, "or": np.logical_or}

_Case = Array | bool | float


class _Branched(NamedTuple):
    """`cases` has a value for each outcome of the numbered `conditions`. A Python scalar fills an array."""

    around: Array
    cases: dict[tuple[bool, ...], _Case]
    conditions: tuple[int, ...] = ()

    def case(self, outcome: dict[int, bool]) -> _Case:
        return self.cases[tuple(outcome[number] for number in self.conditions)]

    def array(self, case: _Case) -> Array:
        return jnp.full_like(self.around, case) if type(case) in (bool, float) else cast(Array, case)


def on_branches(traced: ClosedJaxpr, arguments: Sequence[Array], around: Sequence[Array]) -> list[Array]:
    """The results of `traced` at `arguments`, with every switch set as it may be at `around`."""
    splitter = _Splitter()
    values = [_Branched(outer, {(): inner}) for inner, outer in zip(arguments, around, strict=True)]
    results = [splitter.merged(value, ()) for value in walk(traced, values, splitter.rule, _fixed)]
    return [result.array(result.case({})) for result in results]


def _fixed(value: Any) -> _Branched:
    is_zero = not is_traced(value) and jnp.result_type(value) == np.float64 and not np.any(value)
    return _Branched(value, {(): 0.0 if is_zero else value})


class _Splitter:
    """One walk over the equations, with the conditions that it has met."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[str | int, ...], int] = {}
        # Each with its operands, which keeps their ids in use.
        self._conditions: list[tuple[Array, _Branched, _Branched]] = []

    def rule(self, equation: JaxprEqn, operands: list[_Branched]) -> list[_Branched]:
        name = equation.primitive.name
        around = apply(equation, [operand.around for operand in operands])
        u = (operands or [_fixed(1.0)])[0]
        last = (operands or [_fixed(1.0)])[-1]
        is_filled = all(type(case) in (bool, float) for case in u.cases.values())
        if name == "broadcast_in_dim" and is_filled and not any(map(self._shape, u.conditions)):
            return [u._replace(around=around[0])]
        if all(not operand.conditions and operand.case({}) is operand.around for operand in operands):
            return list(map(_fixed, around))
        if name in _AS_GREATER:
            swapped, negated = _AS_GREATER[name]
            return [self._greater(*(last, u) if swapped else (u, last), negated)]
        if name in _STEPS or name in ("eq", "ne", "is_finite"):
            return list(map(_fixed, around))
        if ramp_power(equation) == 2:
            w = u.array(self.merged(u, ()).case({}))
            square = (w**2, 2 * w, 2.0, 0.0)[min(equation.params["order"], 3)]
            return [_Branched(around[0], {(): jnp.where(u.around > 0, square, 0.0)})]
        if name in ("abs", "max"):
            operands = [*operands, self._greater(*(_fixed(0.0), u) if name == "abs" else (u, last), False)]
        return self._by_case(equation, operands, around)

    def merged(self, value: _Branched, kept: Sequence[int]) -> _Branched:
        """`value` with only these conditions kept apart."""
        dropped = [number for number in value.conditions if number not in kept]
        for number in dropped:
            rest = tuple(other for other in value.conditions if other != number)
            cases = {}
            for key in itertools.product((False, True), repeat=len(rest)):
                no, yes = (
                    value.case(dict(zip(rest, key, strict=True)) | {number: side}) for side in (False, True)
                )
                cases[key] = (
                    no
                    if no is yes
                    else jnp.where(self._conditions[number][0], value.array(yes), value.array(no))
                )
            value = _Branched(value.around, cases, rest)
        return value

    def _greater(self, a: _Branched, b: _Branched, negated: bool) -> _Branched:
        key = tuple(
            repr(float(u.around)) if np.ndim(u.around) == 0 and not is_traced(u.around) else id(u.around)
            for u in (a, b)
        )
        if (number := self._numbers.setdefault(key, len(self._numbers))) == len(self._conditions):
            self._conditions.append((jnp.greater(a.around, b.around), a, b))
        holds = self._conditions[number][0]
        return _Branched(~holds if negated else holds, {(False,): negated, (True,): not negated}, (number,))

    def _shape(self, number: int) -> tuple[int, ...]:
        return jnp.shape(self._conditions[number][0])

    def _by_case(
        self, equation: JaxprEqn, operands: list[_Branched], around: Sequence[Array]
    ) -> list[_Branched]:
        """An array of conditions can be kept apart only while each entry stays in its place."""
        shapes = [(), jnp.shape(around[0])] if is_elementwise(equation) else [()]
        # In a sum the last operand is the newest term, and only it may still be incomplete.
        met = dict.fromkeys(number for operand in operands[::-1] for number in operand.conditions)
        kept = tuple(number for number in met if self._shape(number) in shapes)[:_MOST_CONDITIONS]
        operands = [self.merged(operand, kept) for operand in operands]
        done: dict[tuple[int, ...], Sequence[_Case]] = {}
        cases = {}
        for key in itertools.product((False, True), repeat=len(kept)):
            given = [operand.case(dict(zip(kept, key, strict=True))) for operand in operands]
            if (known := tuple(map(id, given))) not in done:
                done[known] = _applied(equation, operands, given)
            cases[key] = done[known]
        return [
            _Branched(outer, {key: found[k] for key, found in cases.items()}, kept)
            for k, outer in enumerate(around)
        ]


def _applied(equation: JaxprEqn, operands: list[_Branched], given: list[_Case]) -> Sequence[_Case]:
    """One case. A branch that is not taken adds nothing to a derivative, even where it is undefined."""
    name = equation.primitive.name
    is_zero = [type(case) is float and case == 0 for case in given]
    if name == "select_n" and type(given[0]) is bool:
        return [given[1 + given[0]]]
    if name in _LOGIC and all(type(case) is bool for case in given):
        return [bool(_LOGIC[name](*given))]
    if name in ("mul", "neg", "reduce_sum", "dot_general") and any(is_zero):
        return [0.0]
    if name == "div" and is_zero[0]:
        return [0.0]
    if name in ("add", "add_any", "sub", "broadcast_in_dim") and all(is_zero):
        return [0.0]
    arrays = [operand.array(case) for operand, case in zip(operands, given, strict=True)]
    if name in ("abs", "max"):
        yes, no = (-arrays[0], arrays[0]) if name == "abs" else jnp.broadcast_arrays(*arrays[:2])
        if isinstance(given[-1], bool):  # this case fixes the outcome of the comparison
            return [yes if given[-1] else no]
        return [jnp.where(arrays[-1], yes, no)]
    return apply(equation, arrays)
