"""By how much a condition holds.

The margin of a <= b is b - a. That of `and` is the smaller of two margins, that of `or` the larger, and `not`
changes the sign. So a condition holds where its margin is positive, and fails where it is negative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import TINY
from sthybrid.numerics.tracing.jaxprs import MOVES, walk
from sthybrid.numerics.tracing.rounding import Rounded, propagate
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply

FAR = 1e150  # the margin of a truth value that compares no numbers, such as a constant


class Margin(NamedTuple):
    value: Any
    low: Any  # the least and the most that it may be, given the errors of the numbers
    high: Any
    sides: Any = None  # a and b, if it is just a <= b


class _Term(NamedTuple):
    rounded: Rounded
    known: Margin | None = None

    @property
    def margin(self) -> Margin:
        far = jnp.where(self.rounded.value, FAR, -FAR)
        return self.known or Margin(far, far, far)


def margin_of(condition: ClosedJaxpr, at: Sequence[Rounded], unit: float) -> Margin:
    """That of all the entries of its result together. A number errs by `unit` times its magnitude."""

    def rule(equation: JaxprEqn, terms: list[_Term]) -> list[_Term]:
        results = propagate(equation, [term.rounded for term in terms])
        is_truth = len(results) == 1 and jnp.result_type(results[0].value) == np.bool_
        return [_Term(result, _margin(equation, terms, unit) if is_truth else None) for result in results]

    found = walk(condition, list(map(_Term, at)), rule, lambda value: _Term(Rounded(value)))[0].margin
    return Margin._make([*map(jnp.min, found[:3]), found.sides if jnp.size(found.value) == 1 else None])


def _margin(equation: JaxprEqn, terms: list[_Term], unit: float) -> Margin | None:
    name = equation.primitive.name
    if name in ("lt", "le", "gt", "ge", "eq", "ne"):
        small, large = (term.rounded for term in terms[:: -1 if name in ("gt", "ge") else 1])
        sides = jnp.asarray(small.value, float), jnp.asarray(large.value, float)
        gap = sides[1] - sides[0]
        gap = -jnp.abs(gap) if name in ("eq", "ne") else gap
        error = jnp.where(
            jnp.isfinite(gap), jnp.nan_to_num(unit * (small.bound + large.bound), posinf=0.0), 0.0
        )
        error += TINY  # below this, numbers underflow
        gap = jnp.clip(jnp.where(jnp.isnan(gap), -FAR, gap), -FAR, FAR)  # a comparison with NaN is false
        found = Margin(gap, gap - error, gap + error, sides)
        return _negated(found) if name == "ne" else found
    if any(jnp.result_type(term.rounded.value) != np.bool_ for term in terms):
        return None
    parts = list(zip(*(term.margin[:3] for term in terms), strict=True))
    if name in ("and", "or"):
        return Margin(*((jnp.minimum if name == "and" else jnp.maximum)(*pair) for pair in parts))
    if name in ("reduce_and", "reduce_or"):
        reduced = jnp.min if name == "reduce_and" else jnp.max
        return Margin(*(reduced(part, equation.params["axes"]) for (part,) in parts))
    if name == "select_n" and len(terms) == 3:  # (condition and second) or (not condition and first)
        rows = zip(terms[0].margin[:3], _negated(terms[0].margin)[:3], parts, strict=True)
        either = (jnp.maximum(jnp.minimum(yes, b), jnp.minimum(no, a)) for yes, no, (_, a, b) in rows)
        # Where both choices hold, the condition does not matter, even if it is in doubt.
        return Margin(
            *(jnp.maximum(own, jnp.minimum(a, b)) for own, (_, a, b) in zip(either, parts, strict=True))
        )
    if name in MOVES:
        return Margin(*(apply(equation, list(part))[0] for part in parts))
    if name in ("not", "convert_element_type"):
        return _negated(terms[0].margin) if name == "not" else terms[0].margin
    return None


def _negated(margin: Margin) -> Margin:
    return Margin(-margin.value, -margin.high, -margin.low, margin.sides and margin.sides[::-1])
