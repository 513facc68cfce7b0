"""The logic of a condition, applied to the values of its comparisons.

The margin of a <= b is b - a. That of `and` is the smaller of two margins, that of `or` the larger, and `not`
changes the sign. So a condition holds where its margin is positive, and fails where it is negative.

If each comparison that is too close to call is given as 0, the sign of the margin is the truth of the
condition in Kleene's logic, where 0 means unknown. A *tie* is a comparison whose sides are known to be equal.
It means what it says, and so has an infinite margin.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES
from sthybrid.numerics.tracing.rounding import Rounded
from sthybrid.numerics.tracing.switches import COMPARISONS, Reader, Switch, decisions, is_boolean
from sthybrid.numerics.tracing.terms import Term, arguments, results_of
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply

_SAME_TRUTH = ("convert_element_type", "stop_gradient")


class Gaps(NamedTuple):
    """The event functions of a condition. Those of its comparisons are left side less right side."""

    places: dict[Hashable, slice]  # by the key of a switch
    values: Array
    is_tie: Array


def margin_of(condition: ClosedJaxpr, gaps: Gaps, *at: Array) -> Array:
    """That of all the entries of its result together."""
    logic = _Logic(gaps)
    result = logic.read(condition, arguments(*map(Rounded, at)))
    return jnp.min(logic.margin(result), initial=np.inf)


def reported(without_ties: Array, with_ties: Array) -> Array:
    """A tie that is false has the margin 0, which must not hide by how much the other side of `or` fails."""
    return jnp.where((with_ties < 0) & (with_ties > -np.inf), with_ties, without_ties)


def sides_of(condition: ClosedJaxpr, *at: Array) -> tuple[Array, Array]:
    """The smaller and the larger side of a condition that is one comparison of two numbers, or else NaN."""
    logic = _Logic(Gaps({}, np.zeros(0), np.zeros(0, bool)))
    result = logic.read(condition, arguments(*map(Rounded, at)))
    if result.name not in logic.sides or result.value.size != 1:
        return np.asarray(np.nan), np.asarray(np.nan)
    small, large = (jnp.reshape(side, ()).astype(float) for side in logic.sides[result.name])
    return small, large


class _Logic(Reader):
    """A walk that gives each boolean a margin. The numbers that it computes on the way are seldom used."""

    def __init__(self, gaps: Gaps) -> None:
        self._gaps = gaps
        self._margins: dict[bytes, Array] = {}  # by the name of a term
        self.sides: dict[bytes, tuple[Array, Array]] = {}

    def margin(self, term: Term) -> Array:
        """It is infinite for a truth value that compares nothing, such as a constant."""
        if term.name in self._margins:
            return self._margins[term.name]
        return jnp.where(term.value, np.inf, -np.inf)

    def rule(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        results = results_of(
            equation, terms, [*map(Rounded, apply(equation, [term.value for term in terms]))]
        )
        if not any(is_boolean(result.value) for result in results):
            return results
        margins = dict(enumerate(self._from_operands(equation, terms)))
        for place, switch in decisions(equation, terms, results).items():
            if (found := switch.among(self._gaps.places)) is not None:
                margins[place] = self._from_gaps(switch, *found)
        for place, margin in margins.items():
            self._margins[results[place].name] = margin
        self._note_sides(equation.primitive.name, terms, results[0])
        return results

    def _from_gaps(self, switch: Switch, place: slice, order: float) -> Array:
        gap = order * self._gaps.values[place].reshape(switch.shape)
        return _compared(switch.operation, gap, self._gaps.is_tie[place].reshape(switch.shape))

    def _from_operands(self, equation: JaxprEqn, terms: list[Term]) -> Sequence[Array]:
        """The margins of the results, or none if the equation is no part of the logic."""
        name = equation.primitive.name
        if name in MOVES:
            operands = [self.margin(term) if is_boolean(term.value) else term.value for term in terms]
            return apply(equation, operands)
        if all(is_boolean(term.value) for term in terms):
            return _combined(equation, [self.margin(term) for term in terms])
        if name in COMPARISONS and equation.invars[0] is not equation.invars[1]:
            left, right = (term.value for term in terms)
            gap = jnp.asarray(left, float) - jnp.asarray(right, float)
            return [_compared(name, gap, left == right)]
        return []

    def _note_sides(self, name: str, terms: list[Term], result: Term) -> None:
        if name in ("lt", "le", "eq"):
            self.sides[result.name] = terms[0].value, terms[1].value
        elif name in ("gt", "ge"):
            self.sides[result.name] = terms[1].value, terms[0].value
        elif name == "not" and terms[0].name in self.sides:
            self.sides[result.name] = self.sides[terms[0].name][::-1]


def _compared(operation: str, gap: Array, is_tie: Array) -> Array:
    if operation == "ne":
        return -_compared("eq", gap, is_tie)
    margin: Array
    if operation == "eq":
        margin = -jnp.abs(gap)
    elif operation in ("lt", "le"):
        margin = -gap
    else:
        margin = gap
    margin = jnp.where(jnp.isnan(gap), -np.inf, margin)  # a comparison with NaN is false
    return jnp.where(is_tie, -np.inf if operation in ("lt", "gt") else np.inf, margin)


def _combined(equation: JaxprEqn, margins: list[Array]) -> list[Array]:
    """The margin of an operation on booleans, if it is known."""
    name = equation.primitive.name
    if name in _SAME_TRUTH:
        return margins
    if name == "not":
        return [-margins[0]]
    if name in ("and", "min"):
        return [jnp.minimum(*margins)]
    if name in ("or", "max"):
        return [jnp.maximum(*margins)]
    if name in ("reduce_and", "reduce_min"):
        return [jnp.min(margins[0], equation.params["axes"], initial=np.inf)]
    if name in ("reduce_or", "reduce_max"):
        return [jnp.max(margins[0], equation.params["axes"], initial=-np.inf)]
    if name in ("xor", "ne"):
        return [_chosen(margins[0], margins[1], -margins[1])]
    if name == "eq":
        return [_chosen(margins[0], -margins[1], margins[1])]
    if name == "select_n" and len(margins) == 3:
        return [_chosen(*margins)]
    return []


def _chosen(condition: Array, if_false: Array, if_true: Array) -> Array:
    either = jnp.maximum(jnp.minimum(condition, if_true), jnp.minimum(-condition, if_false))
    # Where both choices hold, the condition does not matter, even if it is unknown.
    return jnp.maximum(either, jnp.minimum(if_false, if_true))
