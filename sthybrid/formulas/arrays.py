"""Vectors and matrices in formulas: the shape of each operation's result, and the operations of their own."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sthybrid.formulas.operations import Operator

Shape = tuple[int, ...]
MOST_ENTRIES = 1_000_000  # of one array


class ShapeError(Exception):
    """Why an operation does not take operands of these shapes."""


def described(shape: Shape) -> str:
    if not shape:
        return "a single number"
    kind = "vector" if len(shape) == 1 else "matrix"
    return f"a {kind} of shape {shape}"


@dataclass(frozen=True)
class Index:
    """x[key]. Each part of the key is a whole number, or the two ends of a slice.

    With a second operand, the result is x with that in place of x[key].
    """

    key: tuple[int | tuple[int | None, int | None], ...]

    @property
    def _parts(self) -> tuple[int | slice, ...]:
        return tuple(part if isinstance(part, int) else slice(*part) for part in self.key)

    def shape(self, whole: Shape) -> Shape:
        if len(self.key) > len(whole):
            takes = ("no index", "one index", "one or two indices")[len(whole)]
            raise ShapeError(f"This is {described(whole)}, so it takes {takes}.")
        lengths = []
        for part, size in zip(self._parts, whole, strict=False):
            ends = [part] if isinstance(part, int) else [part.start or 0, (part.stop or size) - 1]
            is_inside = all(-size <= end < size for end in ends)
            is_empty = isinstance(part, slice) and not range(size)[part]
            if is_empty or not is_inside:
                raise ShapeError(
                    f"This index is outside {described(whole)}. Indices run from 0 to {size - 1}."
                )
            if isinstance(part, slice):
                lengths.append(len(range(size)[part]))
        return (*lengths, *whole[len(self.key) :])

    def __call__(self, whole: Any, *new: Any) -> Any:
        if not new:
            return whole[self._parts]
        if hasattr(whole, "at") or hasattr(new[0], "at"):
            import jax.numpy as jnp

            return jnp.asarray(whole).at[self._parts].set(new[0])
        changed = whole.copy()
        changed[self._parts] = new[0]
        return changed


def own_operations(xp: ModuleType) -> dict[str, Callable[..., Any]]:
    """Those that do not work entry by entry, for NumPy or for its twin in JAX."""
    return {
        "@": operator.matmul,
        "stack": lambda *rows: xp.stack([xp.asarray(row, float) for row in rows]),
        "norm": lambda u: xp.sqrt(xp.sum(u**2)),
        "sum": xp.sum,
        "transpose": xp.transpose,
        "least": xp.min,
        "greatest": xp.max,
    }


NAMED = ("norm", "sum", "transpose")  # those that a formula calls by these names
OWN = ("@", "stack", "least", "greatest", *NAMED)


def shape_of(operation: "Operator", shapes: Sequence[Shape], is_dotted: bool = False) -> Shape:
    """That of the result. `is_dotted` says that the operator was written as .*, ./ or .^."""
    if isinstance(operation, Index):
        return operation.shape(shapes[0])
    if operation == "@":
        return _product(*shapes)
    if operation == "stack":
        return _stacked(shapes)
    if operation == "norm" and len(shapes[0]) > 1:
        raise ShapeError(
            "norm does not take a matrix, since MATLAB and NumPy mean different norms by it. For the "
            "Frobenius norm, write sqrt(sum(A^2))."
        )
    if operation in OWN:
        return shapes[0][::-1] if operation == "transpose" else ()
    arrays = [shape for shape in shapes if shape]
    joins_matrix = len(arrays) == 2 and max(map(len, arrays)) == 2  # with another array
    if operation in ("*", "/", "pow") and joins_matrix and not is_dotted:
        sign = "^" if operation == "pow" else operation
        raise ShapeError(
            f"MATLAB and NumPy read {sign} differently between {described(arrays[0])} and "
            f"{described(arrays[1])}. Write @ for a matrix product, or .{sign} to go entry by entry."
        )
    if others := [shape for shape in arrays if shape != arrays[0]]:
        raise ShapeError(
            f"This operation works entry by entry, so it cannot combine {described(arrays[0])} with "
            f"{described(others[0])}."
        )
    return arrays[0] if arrays else ()


def _product(left: Shape, right: Shape) -> Shape:
    if not (left and right) or left[-1] != right[0]:
        advice = "The inner sizes must agree." if left and right else "For a product with a number, write *."
        raise ShapeError(f"@ cannot multiply {described(left)} by {described(right)}. {advice}")
    return _limited((*left[:-1], *right[1:]))


def _stacked(shapes: Sequence[Shape]) -> Shape:
    if others := [shape for shape in shapes if shape != shapes[0]]:
        raise ShapeError(
            f"The entries of an array must be alike in shape, but one is {described(shapes[0])} and another "
            f"is {described(others[0])}."
        )
    if len(shapes[0]) > 1:
        raise ShapeError("An array can have only one or two axes, so it must be a vector or a matrix.")
    return _limited((len(shapes), *shapes[0]))


def _limited(shape: Shape) -> Shape:
    if math.prod(shape) > MOST_ENTRIES:
        raise ShapeError(f"This is {described(shape)}, and the limit is {MOST_ENTRIES:,} entries.")
    return shape


def frozen(value: Any) -> Any:
    """A number as it is, and an array as nested tuples, which is how a step holds a constant."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def is_defined(value: Any) -> bool:
    """Whether a number or an array is free of NaN."""
    same = value == value
    return bool(same.all() if hasattr(same, "all") else same)
