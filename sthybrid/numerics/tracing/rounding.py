"""Running error analysis: how much of a computed value may be rounding.

Beside each value goes a magnitude, such that EPS * magnitude bounds its rounding error to first order. An
input has its own size as its magnitude; an operation adds the size of its result to the magnitudes of its
operands, each weighted by the size of the partial derivative. So 1e8 + x - 1e8 has magnitude about 3e8.
Where errors arrive by very many paths, that bound can be far too large, and `history.py` limits it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import BAND, CLEAR, EPS, TINY, Array
from sthybrid.numerics.tracing.history import History
from sthybrid.numerics.tracing.jaxprs import MOVES, walk
from sthybrid.numerics.unstable import JaxprEqn, apply

_PICKS = {*MOVES, "select_n"}  # magnitudes go where the values go
_SUMS = {"add", "add_any", "sub"}
_SAME_SIZE = {"neg", "abs"}
_STEPS = {"sign", "floor", "ceil", "round"}
_SLOPE_AT_MOST_ONE = {"sin", "cos"}
_FACTORISATIONS = {"eig", "eigh", "svd", "qr", "geqrf", "householder_product", "schur"}
_PASSING_ON = {*_PICKS, *_SUMS, *_SAME_SIZE, "real", "imag", "conj", "complex", "convert_element_type"}
_ROOTS = {"sqrt": jnp.sqrt, "cbrt": jnp.cbrt}

R = TypeVar("R")


class Rounded(NamedTuple):
    """A value with its magnitude, which is None where the value is exact or not a real number."""

    value: Any  # an array or a Python number, and None where a walk skips it
    magnitude: Any = None
    history: History | None = None

    @property
    def bound(self) -> Array:
        return jnp.zeros_like(self.value) if self.magnitude is None else self.magnitude


def is_real(value: object) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def given(value: Array) -> Rounded:
    """An input, which was rounded once."""
    return Rounded(value, jnp.abs(value) if is_real(value) else None)


def propagate(equation: JaxprEqn, operands: list[Rounded], rounds: bool = True) -> list[Rounded]:
    """The results of one equation, with their magnitudes.

    Without `rounds`, the equation adds no error of its own, and only passes on those of its operands.
    """
    name = equation.primitive.name
    values = [operand.value for operand in operands]
    results = apply(equation, values)
    inexact = [place for place, operand in enumerate(operands) if operand.magnitude is not None]
    if not inexact or name in _STEPS or not any(map(is_real, results)):
        return [Rounded(result) for result in results]
    if name in _PICKS:
        moved = apply(
            equation, [operand.bound if is_real(operand.value) else operand.value for operand in operands]
        )
        return [
            Rounded(result, moved[place], _history(equation, operands, place, None))
            for place, result in enumerate(results)
        ]
    if name == "stop_gradient":
        return [operands[0]._replace(value=results[0])]
    if name in _SAME_SIZE:
        return [Rounded(results[0], operands[0].magnitude, _history(equation, operands, 0, None))]
    own = jnp.abs if rounds else jnp.zeros_like
    totals = owns = [own(result) if is_real(result) else None for result in results]
    for place in inexact:
        shares = _shares(equation, values, place, operands[place].magnitude)
        cap = _cap(equation, values, place, operands[place].magnitude, results[0]) if rounds else None
        if cap is not None:
            shares = [jnp.minimum(shares[0], cap / EPS)]
        totals = [
            None if total is None else total + share for total, share in zip(totals, shares, strict=True)
        ]
    return [
        Rounded(result)
        if total is None
        else _limited(result, total, _history(equation, operands, place, own))
        for place, (result, total, own) in enumerate(zip(results, totals, owns, strict=True))
    ]


def normwise(equation: JaxprEqn, operands: list[Rounded]) -> list[Rounded] | None:
    """The results of a factorisation or of complex arithmetic, or None for any other equation.

    These mix their entries with signs that `propagate` cannot follow. So every entry gets the largest error.
    """
    name = equation.primitive.name
    variables = (*equation.invars, *equation.outvars)
    is_complex = any(jnp.issubdtype(variable.aval.dtype, jnp.complexfloating) for variable in variables)  # type: ignore[attr-defined]
    if not is_complex and name not in _FACTORISATIONS:
        return None
    results = apply(equation, [operand.value for operand in operands])
    largest = lambda values: jnp.max(jnp.abs(values), initial=0.0)
    inexact = [operand for operand in operands if operand.magnitude is not None]

    def rounded(result: Array) -> Rounded:
        if not (inexact and jnp.issubdtype(jax.typeof(result).dtype, jnp.inexact)):
            return Rounded(result)
        if name in _PASSING_ON:
            inherited = sum(largest(operand.magnitude) for operand in inexact)
        else:
            shares = (largest(operand.magnitude) / (largest(operand.value) + TINY) for operand in inexact)
            inherited = largest(result) * sum(shares)
        return Rounded(result, jnp.broadcast_to(inherited + largest(result), jnp.shape(result)))

    return [rounded(result) for result in results]


def picked(pick: Callable[..., Array], operands: list[Rounded]) -> Rounded:
    """The result of a function that only chooses among the entries of its operands, or reorders them."""
    value = pick(*(operand.value for operand in operands))
    if all(operand.magnitude is None for operand in operands):
        return Rounded(value)
    bounds = [jnp.broadcast_to(operand.bound, jnp.shape(operand.value)) for operand in operands]
    return Rounded(value, pick(*bounds), History(pick, operands, ("pick",), None))


def _history(equation: JaxprEqn, operands: list[Rounded], place: int, own: Array | None) -> History:
    spread = 1.0
    if equation.primitive.name == "dot_general":  # n terms of mixed signs add up to about sqrt(n) of them
        shape = jnp.shape(operands[0].value)
        spread = math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0]) ** 0.5
    label = equation.primitive.name, place, equation.params.get("start_indices")
    return History(lambda *values: apply(equation, list(values))[place], operands, label, own, spread)


def _limited(value: Array, magnitude: Array, history: History) -> Rounded:
    """With few paths, the bound is too large by a factor that no tolerance feels, and no trial is traced."""
    if history.paths > CLEAR:
        limit = BAND * history.trial_error()
        history.paths = 1.0
        magnitude = jnp.where(limit < magnitude, limit, magnitude)
    return Rounded(value, magnitude, history)


def _cap(
    equation: JaxprEqn, values: list[Array], place: int, magnitude: Array, result: Array
) -> Array | float | None:
    """A limit on the error near a singularity, where a linear estimate is far too large.

    At a root that is the root of the operand's error. At a pole it keeps a huge value from passing for zero.
    """
    name = equation.primitive.name
    if name in _ROOTS:
        return _ROOTS[name](EPS * magnitude)
    if name in ("log", "log2", "log1p", "atanh"):
        return 1 / 32
    if (name, place) == ("pow", 0):
        power = jnp.asarray(values[1], float)
        return jnp.where(
            power < 0, jnp.abs(result) / 32, jnp.where(power < 1, (EPS * magnitude) ** power, jnp.inf)
        )
    if (name, place) in (("div", 1), ("tan", 0), ("rsqrt", 0)) or equation.params.get("y", 0) < 0:
        return (jnp.abs(result) + (name == "tan")) / 32
    return None


def _shares(equation: JaxprEqn, values: list[Array], place: int, magnitude: Array) -> Sequence[Array | float]:
    """What the magnitude of the operand at `place` adds to that of each result."""
    name = equation.primitive.name
    if name in _SUMS or name in _SLOPE_AT_MOST_ONE:
        return [magnitude]
    if name in ("mul", "dot_general"):
        return apply(
            equation, [magnitude if k == place else jnp.abs(value) for k, value in enumerate(values)]
        )

    def of_operand(operand: Array) -> list[Array | float]:
        results = apply(equation, [operand if k == place else value for k, value in enumerate(values)])
        return [result if is_real(result) else 0.0 for result in results]

    operand = jnp.asarray(values[place])
    try:
        _, slopes = jax.jvp(of_operand, (operand,), (jnp.asarray(magnitude, operand.dtype),))
    except (NotImplementedError, TypeError, ValueError):
        return [0.0] * len(equation.outvars)
    # An infinite slope, as of sqrt at 0, says nothing about the size of the error.
    return [jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0.0) for slope in slopes]


def with_magnitude(function: Callable[..., R]) -> Callable[..., tuple[R, R]]:
    """From a function of arrays, the one that returns (value, magnitude), two PyTrees of one shape."""

    def both(*arguments: object) -> tuple[R, R]:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = walk(traced, [given(leaf) for leaf in jax.tree.leaves(arguments)], propagate, Rounded)
        tree = jax.tree.structure(shape)
        values = jax.tree.unflatten(tree, [result.value for result in results])
        magnitudes = jax.tree.unflatten(tree, [result.bound for result in results])
        return values, magnitudes

    return both
