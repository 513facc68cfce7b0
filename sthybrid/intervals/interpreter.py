"""Running a jaxpr on intervals."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.atoms import derivative_range, refusal, row_range
from sthybrid.intervals.elementary import RANGES, variable_power
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES, walk
from sthybrid.numerics.tracing.switches import COMPARISONS
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, Primitive, apply, with_metadata, without_unused

# These are exact, and rise with each operand.
_RISING = {
    *("max", "min", "clamp", "reduce_max", "reduce_min", "sign", "floor", "ceil", "round"),
    *("and", "or", "reduce_and", "reduce_or", "stop_gradient"),
}
# Compiling into one native function takes a time that doubles with each of these in a chain of interval sums.
_BRANCHING = {"pad", "concatenate", "stack", "gather", "dynamic_update_slice"}
_MOST_BRANCHING = 4
_SUMS = {"cumsum", "scatter-add", "scatter_add"}

Signature = tuple[Primitive, str, tuple[Hashable, ...]]


def enclosure(function: Callable[..., object]) -> Callable[..., Any]:
    """From a function of float64 arrays, the one that takes an Interval or an exact array for each.

    It returns an Interval for each result, and can be compiled and vectorised. It encloses what `function`
    computes, and knows nothing of kinks: for derivatives, use `derivatives.enclosed_derivatives`.
    """

    def enclosed(*arguments: Interval | Array) -> object:
        boxes = [given if isinstance(given, Interval) else ia.exact(given) for given in arguments]
        shapes = [jax.ShapeDtypeStruct(jnp.shape(box.lo), np.float64) for box in boxes]
        traced, tree = jax.make_jaxpr(function, return_shape=True)(*shapes)
        results = _run(without_unused(traced), boxes)
        return jax.tree.unflatten(jax.tree.structure(tree), [result.map(jnp.asarray) for result in results])

    return enclosed


def constant(value: Array) -> Interval:
    """A number of the function's own. XLA would read a subnormal one as zero."""
    if is_traced(value):
        return ia.exact(value)
    value = np.asarray(value)
    if value.dtype == np.float64 and np.any((value != 0) & (np.abs(value) < ia.TINY)):
        return outwards(value, value)
    return ia.exact(float(value) if value.dtype == np.float64 and not value.shape else value)


def outwards(low: np.ndarray, high: np.ndarray) -> Interval:
    """A box on the host, with ends that are too small for XLA moved outwards."""
    low = np.where(np.abs(low) < ia.TINY, np.where(low < 0, -ia.TINY, 0.0), low)
    return Interval(low, np.where(np.abs(high) < ia.TINY, np.where(high > 0, ia.TINY, 0.0), high))


def is_supported(name: str) -> bool:
    special = ("convert_element_type", "select_n", "reduce_sum", "dot_general", "integer_pow", "iota")
    return any(name in table for table in (MOVES, _RISING, _SUMS, _OPERATIONS, special))


def signature(equation: JaxprEqn, operands: Sequence[Hashable]) -> Signature:
    """What two equations share if they compute the same. Operands are told apart by these keys."""
    return equation.primitive, repr(equation.params), tuple(operands)


def _run(traced: ClosedJaxpr, boxes: list[Interval]) -> list[Interval]:
    """Differentiation repeats many equations. Doing each once saves work, and shows u * u to be a square."""
    # Beside the results it keeps the operands, whose ids are in its keys.
    done: dict[Signature, tuple[list[Interval], list[Interval]]] = {}
    numbers: dict[str, Interval] = {}

    def given(value: Array) -> Interval:
        new = constant(value)
        return numbers.setdefault(repr(new.lo), new) if isinstance(new.lo, float) else new

    def once(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
        if (key := signature(equation, list(map(id, operands)))) not in done:
            done[key] = enclosed_equation(equation, operands), operands
        return done[key][0]

    found = walk(traced, [Interval(*box) for box in boxes], once, given)
    if sum(key[0].name in _BRANCHING for key in done) > _MOST_BRANCHING:
        # `compile_for` leaves alone whatever carries metadata.
        return [interval.map(lambda end: with_metadata(end, sthybrid="branching")) for interval in found]
    return found


def enclosed_equation(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    name, params = equation.primitive.name, equation.params
    given, made = ([v.aval.dtype for v in side] for side in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    is_real = [jnp.issubdtype(dtype, jnp.inexact) for dtype in (*given, *made)]
    is_exact = all(operand.is_exact for operand in operands)
    if name == "convert_element_type" and given == made:
        return operands
    if name in ("gather", "scatter", "dynamic_slice", "dynamic_update_slice"):
        indices = [operand for operand, real in zip(operands[1:], is_real[1:], strict=False) if not real]
        if not all(index.is_exact for index in indices):
            raise refusal(f"{name} at an index that rounding may change")
    is_monotone = name in MOVES or name in _RISING or name == "iota"
    is_on_exact_integers = is_exact and not any(is_real)
    if is_monotone or is_on_exact_integers:
        return _at_both_ends(equation, operands)
    if is_exact and name in COMPARISONS:
        return _at_both_ends(equation, operands)
    if any(real and dtype != np.float64 for real, dtype in zip(is_real[len(given) :], made, strict=True)):
        raise refusal(f"{name} in {made[0]}")
    if name == "convert_element_type" and (made[0] == np.float64 or is_exact):
        return _at_both_ends(equation, operands)
    if name == "select_n":
        return _select(equation, *operands)
    if not all(is_real[: len(given)]) and name not in (*_SUMS, "not", "eq", "ne"):
        raise refusal(f"{name} of {given[0]}")
    if name in _SUMS:
        return [_sum(equation, operands)]
    if name in _WITH_PARAMETERS:
        return [_WITH_PARAMETERS[name](*operands, **params)]
    if name not in _OPERATIONS:
        raise refusal(name)
    return [_OPERATIONS[name](*operands)]


def _at_both_ends(equation: JaxprEqn, operands: list[Interval]) -> list[Interval]:
    lows = apply(equation, [operand.lo for operand in operands])
    if all(operand.is_exact for operand in operands):
        return [ia.exact(low) for low in lows]
    return [Interval(*ends) for ends in zip(lows, apply(equation, [a.hi for a in operands]), strict=True)]


def _select(equation: JaxprEqn, choice: Interval, *cases: Interval) -> list[Interval]:
    if choice.is_exact:
        return _at_both_ends(equation, [choice, *cases])
    first, last = (_at_both_ends(equation, [ia.exact(end), *cases])[0] for end in choice)
    return [Interval(jnp.minimum(first.lo, last.lo), jnp.maximum(first.hi, last.hi))]


def _sum(equation: JaxprEqn, operands: list[Interval]) -> Interval:
    """A cumulative sum, or a scatter that adds."""
    count = 1 + jnp.size(operands[-1].lo)
    if len(operands) == 1:
        return ia.linear(lambda end: apply(equation, [end])[0], operands[0], count)
    start, places, updates = operands
    spread = lambda end: apply(equation, [jnp.zeros_like(start.lo), places.lo, end])[0]
    return ia.add(start, ia.linear(spread, updates, count))


def _less(a: Interval, b: Interval) -> Interval:
    return Interval(jnp.less(a.hi, b.lo), ~jnp.greater_equal(a.lo, b.hi))


def _not(a: Interval) -> Interval:
    return Interval(jnp.logical_not(a.hi), jnp.logical_not(a.lo))


def _unequal(a: Interval, b: Interval) -> Interval:
    if a is b:  # a test for NaN
        return Interval(jnp.zeros(jnp.shape(a.lo), bool), ~jnp.less_equal(a.lo, a.hi))
    return Interval(*map(jnp.logical_or, _less(a, b), _less(b, a)))


def _is_finite(a: Interval) -> Interval:
    return Interval(jnp.isfinite(a.lo) & jnp.isfinite(a.hi), jnp.ones(jnp.shape(a.lo), bool))


_OPERATIONS: dict[str, Callable[..., Interval]] = {
    **RANGES,
    **{"add": ia.add, "add_any": ia.add, "sub": ia.subtract, "mul": ia.multiply, "div": ia.divide},
    **{"neg": ia.negative, "abs": ia.absolute, "pow": variable_power, "not": _not, "is_finite": _is_finite},
    "square": functools.partial(ia.integer_power, power=2),
    "one_minus_square": lambda a: ia.subtract(ia.exact(1.0), ia.integer_power(a, 2)),
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": lambda a, b: _not(_less(b, a)),
    "ge": lambda a, b: _not(_less(a, b)),
    "ne": _unequal,
    "eq": lambda a, b: _not(_unequal(a, b)),
}
_WITH_PARAMETERS: dict[str, Callable[..., Interval]] = {
    "atom": derivative_range,
    "row_atom": row_range,
    "integer_pow": lambda a, y: ia.integer_power(a, y),
    "reduce_sum": lambda a, axes, **_: ia.total(a, axes),
    "dot_general": lambda a, b, dimension_numbers, **_: ia.dot(a, b, dimension_numbers),
}
