"""Running error analysis: how much of a computed value may be rounding.

Beside each value goes a magnitude, such that EPS * magnitude bounds its rounding error to first order. An
input has its own size as its magnitude; an operation adds the size of its result to the magnitudes of its
operands, each weighted by the size of the partial derivative. So 1e8 + x - 1e8 has magnitude about 3e8.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.numerics.precision import EPS
from sthybrid.numerics.tracing.jaxprs import MOVES, walk
from sthybrid.numerics.unstable import JaxprEqn, apply

_PICKS = {*MOVES, "select_n"}  # magnitudes go where the values go
_SUMS = {"add", "add_any", "sub"}
_SAME_SIZE = {"neg", "abs", "stop_gradient"}
_STEPS = {"sign", "floor", "ceil", "round"}
_SLOPE_AT_MOST_ONE = {"sin", "cos"}
_ROOTS = {"sqrt": jnp.sqrt, "cbrt": jnp.cbrt}


class Rounded(NamedTuple):
    """A value with its magnitude, which is None where the value is exact or not a real number."""

    value: Any
    magnitude: Any = None

    @property
    def bound(self) -> Any:
        return jnp.zeros_like(self.value) if self.magnitude is None else self.magnitude


def is_real(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def given(value: Any) -> Rounded:
    """An input, which was rounded once."""
    return Rounded(value, jnp.abs(value) if is_real(value) else None)


def propagate(equation: JaxprEqn, operands: list[Rounded], rounds: bool = True) -> list[Rounded]:
    """The results of one equation, with their magnitudes.

    Without `rounds`, the equation adds no error of its own, and only passes on those of its operands.
    """
    name, values = equation.primitive.name, [operand.value for operand in operands]
    results = apply(equation, values)
    inexact = [place for place, operand in enumerate(operands) if operand.magnitude is not None]
    if not inexact or name in _STEPS or not any(map(is_real, results)):
        return [Rounded(result) for result in results]
    if name in _PICKS:
        moved = apply(
            equation, [operand.bound if is_real(operand.value) else operand.value for operand in operands]
        )
        return [Rounded(*pair) for pair in zip(results, moved, strict=True)]
    if name in _SAME_SIZE:
        return [Rounded(results[0], operands[0].magnitude)]
    own = jnp.abs if rounds else jnp.zeros_like
    totals = [own(result) if is_real(result) else None for result in results]
    for place in inexact:
        shares = _shares(equation, values, place, operands[place].magnitude)
        if (
            rounds
            and (cap := _cap(equation, values, place, operands[place].magnitude, results[0])) is not None
        ):
            shares = [jnp.minimum(shares[0], cap / EPS)]
        totals = [
            None if total is None else total + share for total, share in zip(totals, shares, strict=True)
        ]
    return [Rounded(*pair) for pair in zip(results, totals, strict=True)]


def _cap(equation: JaxprEqn, values: list[Any], place: int, magnitude: Any, result: Any) -> Any:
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


def _shares(equation: JaxprEqn, values: list[Any], place: int, magnitude: Any) -> list[Any]:
    """What the magnitude of the operand at `place` adds to that of each result."""
    name = equation.primitive.name
    if name in _SUMS or name in _SLOPE_AT_MOST_ONE:
        return [magnitude]
    if name in ("mul", "dot_general"):
        return apply(
            equation, [magnitude if k == place else jnp.abs(value) for k, value in enumerate(values)]
        )

    def of_operand(operand: Any) -> list[Any]:
        results = apply(equation, [operand if k == place else value for k, value in enumerate(values)])
        return [result if is_real(result) else 0.0 for result in results]

    operand = jnp.asarray(values[place])
    try:
        _, slopes = jax.jvp(of_operand, (operand,), (jnp.asarray(magnitude, operand.dtype),))
    except (NotImplementedError, TypeError, ValueError):
        return [0.0] * len(equation.outvars)
    # An infinite slope, as of sqrt at 0, says nothing about the size of the error.
    return [jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0.0) for slope in slopes]


def with_magnitude(function: Callable[..., Any]) -> Callable[..., tuple[Any, Any]]:
    """From a function of arrays, the one that returns (value, magnitude), two PyTrees of one shape."""

    def both(*arguments: Any) -> tuple[Any, Any]:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = walk(traced, [given(leaf) for leaf in jax.tree.leaves(arguments)], propagate, Rounded)
        tree = jax.tree.structure(shape)
        return jax.tree.unflatten(tree, [r.value for r in results]), jax.tree.unflatten(
            tree, [r.bound for r in results]
        )

    return both
