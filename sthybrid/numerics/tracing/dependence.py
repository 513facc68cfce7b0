"""Which results of a function are computed from certain entries of its arguments."""

from collections.abc import Sequence

import numpy as np

from sthybrid.numerics.tracing.jaxprs import Rule, is_elementwise, walk
from sthybrid.numerics.tracing.rearranging import REARRANGEMENTS, rearranged
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn

# These have branches although their results are real numbers, or may hold operations that do.
_BRANCHING = {"abs", "ceil", "clamp", "cond", "floor", "max", "min", "rem", "round", "scan", "sign", "while"}


def reached(traced: ClosedJaxpr, marked: np.ndarray) -> np.ndarray:
    """For each entry of the result, whether it may depend on the `marked` entries of the first argument.

    False is certain. True is not, since an operation without a rule here counts as mixing all its entries.
    """
    return _marks(traced, marked, _rule)


def reaches_a_switch(traced: ClosedJaxpr, marked: np.ndarray) -> bool:
    """Whether the `marked` entries may decide a comparison, an index, a remainder or the like."""
    switches = []

    def rule(equation: JaxprEqn, marks: list[np.ndarray]) -> Sequence[np.ndarray]:
        is_discrete = any(getattr(result.aval, "dtype", None) != np.float64 for result in equation.outvars)
        if is_discrete or equation.primitive.name in _BRANCHING:
            switches.append(any(mark.any() for mark in marks))
        return _rule(equation, marks)

    _marks(traced, marked, rule)
    return any(switches)


def _marks(traced: ClosedJaxpr, marked: np.ndarray, rule: Rule[np.ndarray]) -> np.ndarray:
    others = [np.zeros(aval.shape, bool) for aval in traced.in_avals[1:]]
    return walk(traced, [marked, *others], rule, lambda constant: np.zeros(np.shape(constant), bool))[0]


def _rule(equation: JaxprEqn, marks: list[np.ndarray]) -> Sequence[np.ndarray]:
    shapes = [getattr(result.aval, "shape", ()) for result in equation.outvars]
    if is_elementwise(equation):
        return [np.any([np.broadcast_to(mark, shapes[0]) for mark in marks], axis=0)]
    if equation.primitive.name in REARRANGEMENTS:
        return rearranged(equation, marks)
    is_marked = any(mark.any() for mark in marks)
    return [np.full(shape, is_marked) for shape in shapes]
