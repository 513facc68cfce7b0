"""Which entries of its arguments each entry of a result has a derivative by, read from the trace.

A set of entries is an integer, with a bit for each. A set may be too large, since an operation without a rule
here counts as mixing all its entries, but it is never too small.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import is_elementwise, walk
from sthybrid.numerics.tracing.rearranging import REARRANGEMENTS, rearranged
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, eval_context

# The operands that these move about. The others say where to.
_MOVED = {"dynamic_slice": 1, "gather": 1, "dynamic_update_slice": 2, "pad": 2}
_LONGEST_KERNEL = 256  # entries of a convolution
_STEPS = {"ceil", "floor", "round", "sign", "stop_gradient"}


class _Sets(NamedTuple):
    """An array in the trace."""

    bits: np.ndarray  # of Python integers
    value: np.ndarray | None = None  # if it is a constant


def dependences(traced: ClosedJaxpr, arguments: Sequence[np.ndarray], discrete: int) -> np.ndarray:
    """The sets of the first result, given those of the arguments.

    Only the bits of `discrete` pass through a comparison or another step, whose derivative is zero.
    """
    with eval_context():
        return _results(traced, list(map(_Sets, arguments)), discrete)[0].bits


def union(bits: np.ndarray) -> int:
    return functools.reduce(operator.or_, np.ravel(bits).tolist(), 0)


def _results(traced: ClosedJaxpr, arguments: Sequence[_Sets], discrete: int) -> list[_Sets]:
    return walk(traced, arguments, functools.partial(_rule, discrete), _constant)


def _constant(value: Array) -> _Sets:
    known = None if is_traced(value) else np.asarray(value)
    return _Sets(np.broadcast_to(np.array(0, object), np.shape(value)), known)


def _rule(discrete: int, equation: JaxprEqn, operands: list[_Sets]) -> list[_Sets]:
    name = equation.primitive.name
    values = [own.value for own in operands if own.value is not None]
    if len(values) == len(operands) and _is_worth_computing(equation):
        known = rearranged(equation, values) if name in REARRANGEMENTS else apply(equation, values)
        return list(map(_constant, known))
    found = _followed(equation, operands, discrete)
    if found is None:
        everything = functools.reduce(operator.or_, (union(own.bits) for own in operands), 0)
        found = [np.array(everything, object)] * len(equation.outvars)
    if name in _STEPS or not _is_inexact(equation):
        found = [bits & discrete for bits in found]
    pairs = zip(found, _shapes(equation), strict=True)
    return [_Sets(np.broadcast_to(np.asarray(bits, object), shape)) for bits, shape in pairs]


def _shapes(equation: JaxprEqn) -> list[tuple[int, ...]]:
    return [getattr(result.aval, "shape", ()) for result in equation.outvars]


def _is_inexact(equation: JaxprEqn) -> bool:
    """Whether some result can have a derivative."""
    return any(
        jax.dtypes.issubdtype(getattr(own.aval, "dtype", bool), np.inexact) for own in equation.outvars
    )


def _is_double(equation: JaxprEqn) -> bool:
    """The numbers of the entries, by which a move is followed, need that type."""
    return getattr(equation.outvars[0].aval, "dtype", None) == np.float64


def _is_worth_computing(equation: JaxprEqn) -> bool:
    """Constants matter as indices, and as matrices whose zeros cut a dependence."""
    if equation.effects or "random" in equation.primitive.name or "callback" in equation.primitive.name:
        return False
    is_matrix = any(len(shape) > 1 for shape in _shapes(equation))
    return equation.primitive.name in REARRANGEMENTS or is_matrix or not _is_inexact(equation)


def _followed(equation: JaxprEqn, operands: list[_Sets], discrete: int) -> Sequence[np.ndarray] | None:
    """The sets of the results, or None if there is no rule."""
    name, params, bits = equation.primitive.name, equation.params, [own.bits for own in operands]
    if is_elementwise(equation):
        return [functools.reduce(_joined, bits)]
    if name in REARRANGEMENTS:
        return rearranged(equation, bits)
    if name in _MOVED:
        return _moved(equation, operands)
    if name.startswith("scatter"):
        return _scattered(equation, *operands)
    if name.startswith("reduce_") and "axes" in params:
        return [np.bitwise_or.reduce(bits[0], tuple(params["axes"]), initial=0)]
    if name == "dot_general":
        return [_product(operands[0], operands[1], params["dimension_numbers"]).reshape(_shapes(equation)[0])]
    if name.startswith("cum"):
        backwards = (params["axis"],) if params["reverse"] else ()
        return [np.flip(np.bitwise_or.accumulate(np.flip(bits[0], backwards), params["axis"]), backwards)]
    if name == "conv_general_dilated":
        return _convolved(equation, *operands)
    if name == "cond":
        branches = [_results(branch, operands[1:], discrete) for branch in params["branches"]]
        return [
            functools.reduce(_joined, [own.bits for own in same], bits[0])
            for same in zip(*branches, strict=True)
        ]
    return None


def _joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a | b, object)


def _moved(equation: JaxprEqn, operands: list[_Sets]) -> list[np.ndarray] | None:
    """The operation itself shows where each entry goes, when it is applied to their numbers."""
    count = _MOVED[equation.primitive.name]
    moved, indices = operands[:count], [own.value for own in operands[count:]]
    if any(index is None for index in indices) or not _is_double(equation):
        return None
    firsts = np.cumsum([1, *(own.bits.size for own in moved)])
    numbers = [first + _numbered(own.bits) for first, own in zip(firsts, moved, strict=False)]
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": 0.0})
    sources = np.asarray(apply(equation, [*numbers, *indices])[0]).astype(int)
    return [np.concatenate([np.zeros(1, object), *(own.bits.ravel() for own in moved)])[sources]]


def _scattered(equation: JaxprEqn, base: _Sets, indices: _Sets, updates: _Sets) -> list[np.ndarray] | None:
    """Where an update lands is found by gathering, which is the transpose of a scatter that adds."""
    if indices.value is None:
        return None
    how = {key: equation.params[key] for key in ("dimension_numbers", "mode")}
    added = lambda updates: jax.lax.scatter_add(np.zeros(base.bits.shape), indices.value, updates, **how)
    (targets,) = jax.linear_transpose(added, np.zeros(updates.bits.shape))(1 + _numbered(base.bits))
    found = np.append(np.zeros(1, object), base.bits)  # the first entry takes the updates that are dropped
    np.bitwise_or.at(found, np.asarray(targets).astype(int).ravel(), updates.bits.ravel())
    return [found[1:].reshape(base.bits.shape)]


def _convolved(equation: JaxprEqn, signal: _Sets, kernel: _Sets) -> list[np.ndarray] | None:
    """A kernel with a single 1 only moves the entries of the signal."""
    if kernel.bits.size > _LONGEST_KERNEL or not _is_double(equation):
        return None
    bits = np.append(np.zeros(1, object), signal.bits)
    found = np.array(union(kernel.bits), object)
    for tap in np.eye(kernel.bits.size):
        (sources,) = apply(equation, [1 + _numbered(signal.bits), tap.reshape(kernel.bits.shape)])
        found = _joined(found, bits[np.rint(sources).astype(int)])
    return [found]


def _numbered(array: np.ndarray) -> np.ndarray:
    return np.arange(array.size, dtype=float).reshape(array.shape)


def _product(a: _Sets, b: _Sets, dimensions: Sequence[Sequence[Sequence[int]]]) -> np.ndarray:
    """With the axes (batch, row, column)."""
    left, right = (_as_matrices(*own) for own in zip((a, b), *dimensions, strict=True))
    if left.value is not None:
        return _times_constant(left.value, right.bits)
    if right.value is not None:
        return _times_constant(right.value, left.bits).swapaxes(1, 2)
    rows, columns = (np.bitwise_or.reduce(own.bits, 2, initial=0) for own in (left, right))
    return rows[:, :, None] | columns[:, None]


def _as_matrices(a: _Sets, summed: Sequence[int], batch: Sequence[int]) -> _Sets:
    """With the axes (batch, free, summed)."""
    free = [axis for axis in range(a.bits.ndim) if axis not in (*summed, *batch)]
    sizes = [int(np.prod([a.bits.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
    arranged = lambda array: array.transpose(*batch, *free, *summed).reshape(sizes)
    return _Sets(arranged(a.bits), None if a.value is None else arranged(a.value))


def _times_constant(matrices: np.ndarray, bits: np.ndarray) -> np.ndarray:
    found = np.zeros((*matrices.shape[:2], bits.shape[1]), object)
    for batch, row in np.ndindex(matrices.shape[:2]):
        found[batch, row] = np.bitwise_or.reduce(bits[batch][:, matrices[batch, row] != 0], 1, initial=0)
    return found
