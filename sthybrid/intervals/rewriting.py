"""Preparing a function for differentiation, so that enclosures of its derivatives are sound and tight.

Formulas whose derivatives would be enclosed badly are written anew, and each place where the function may
switch formula is marked. Custom derivative rules are set aside: what is enclosed is the derivative of
the function's own formula.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.intervals import patterns
from sthybrid.intervals.atoms import DERIVATIVES, atom, refusal, with_switch
from sthybrid.intervals.compounds import maximum, norm
from sthybrid.intervals.interpreter import Signature, is_supported, signature
from sthybrid.intervals.sums import Node
from sthybrid.numerics.elementary import FUNCTIONS
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES, name_of, walk
from sthybrid.numerics.tracing.switches import COMPARISONS
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply

R = TypeVar("R")


def rewritten(function: Callable[..., R], varying: int) -> Callable[..., R]:
    """`function` of arrays, ready to be differentiated in its first `varying` arguments and then enclosed."""

    def prepared(*arguments: Array) -> R:
        traced, tree = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*arguments)
        nodes = [Node(value, place < varying) for place, value in enumerate(arguments)]
        return jax.tree.unflatten(jax.tree.structure(tree), [node.value for node in _rewrite(traced, nodes)])

    return prepared


def _rewrite(traced: ClosedJaxpr, arguments: Sequence[Node]) -> list[Node]:
    """The results of a jaxpr. Equal numbers and equations share a node, so patterns see them as equal."""
    numbers: dict[tuple[np.dtype, bytes], Node] = {}
    done: dict[Signature, list[Node]] = {}

    def constant(value: Array) -> Node:
        if is_traced(value) or np.ndim(value):
            return _constant(value)
        number = np.asarray(value, jax.typeof(value).dtype)
        return numbers.setdefault((number.dtype, number.tobytes()), _constant(number))

    def rule(equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        if name_of(equation) == "searchsorted":
            raise ModelError(
                "Interval arithmetic does not support a table or jnp.interp here. A table of t alone "
                'works with trigger = "local" or "lookahead". Otherwise fit a smooth formula to the data.'
            )
        if name_of(equation) == "hypot":
            sides = jnp.broadcast_arrays(*(jnp.asarray(node.value, float) for node in operands))
            return [Node(norm((False, False), list(sides)), any(node.varies for node in operands))]
        if (key := signature(equation, operands)) not in done:
            done[key] = _nodes(equation, operands)
        return done[key]

    # JAX writes hypot with abs and max, although it is smooth.
    return walk(
        traced,
        arguments,
        rule,
        constant,
        whole=lambda equation: name_of(equation) in ("hypot", "searchsorted"),
    )


def _constant(value: Array) -> Node:
    return Node(value, False, number=None if is_traced(value) else np.asarray(value))


def _nodes(equation: JaxprEqn, operands: list[Node]) -> list[Node]:
    name, params = equation.primitive.name, equation.params
    values = [operand.value for operand in operands]
    given, made = ([v.aval.dtype for v in side] for side in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    varies = any(operand.varies for operand in operands)
    if name == "convert_element_type" and given == made:
        return operands
    if name == "convert_element_type" and made == [np.float64] and operands[0].number is not None:
        return [_constant(operands[0].number.astype(float))]
    if name == "select_n" and patterns.takes_first_case(*operands):
        return [operands[1]]
    if varies and name != "select_n" and any(dtype not in (np.float64, np.bool_) for dtype in made):
        raise refusal(f"{name} to {made[0]}")
    has_rule = name in _RULES and made == [np.float64]
    if has_rule and (varies or not is_supported(name)):
        if (value := _RULES[name](*operands, **params)) is not None:
            value = jnp.broadcast_to(value, equation.outvars[0].aval.shape)  # type: ignore[attr-defined]
            return [Node(value, varies, name, tuple(operands), params)]
    elif not is_supported(name) and (varies or np.float64 in (*given, *made)):
        raise refusal(name)
    results, switching_functions = apply(equation, values), _switching_functions(equation, operands)
    if np.float64 in made and switching_functions:
        results, switching_functions = [functools.reduce(with_switch, switching_functions, results[0])], ()
    return [
        Node(result, varies, name, tuple(operands), params, switching_functions=switching_functions)
        for result in results
    ]


def _switching_functions(equation: JaxprEqn, operands: list[Node]) -> tuple[Array, ...]:
    """The values at whose zeros the result may switch formula."""
    name = equation.primitive.name
    values = [operand.value for operand in operands]
    inherited = tuple({id(u): u for operand in operands for u in operand.switching_functions}.values())
    if inherited and (name in MOVES or name.startswith("reduce")):
        if name != "broadcast_in_dim":
            raise refusal(f"{name} of a comparison")
        spread = lambda u: apply(equation, [jnp.broadcast_to(u, jnp.shape(values[0]))])[0]
        return tuple(map(spread, inherited))
    if inherited or not any(operand.varies for operand in operands):
        return inherited
    if name == "is_finite" or (name in ("eq", "ne") and operands[0] is operands[1]):
        return (values[0] * 0.0 + 1.0,)  # unknown just where the operand may be undefined
    if name in COMPARISONS and jnp.result_type(values[0]) == np.float64:
        return (values[0] - values[1],)
    if name in ("abs", "sign"):
        return (values[0],)
    if name in ("floor", "ceil", "round"):
        return (jnp.sin(np.pi * (values[0] + (name == "round") / 2)),)
    return ()


def _largest(u: Array, axes: Sequence[int]) -> Array:
    rows = jnp.moveaxis(u, axes, range(len(axes)))
    rows = rows.reshape(-1, *rows.shape[len(axes) :])
    while (half := len(rows) // 2) > 0:
        rows = jnp.concatenate([maximum(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def _product(u: Node, axes: Sequence[int], **_: object) -> Array | float:
    rows = jnp.moveaxis(u.value, axes, range(len(axes)))
    return math.prod(rows.reshape(-1, *rows.shape[len(axes) :]), start=1.0)


def _power(base: Node, exponent: Node) -> Array:
    if exponent.varies:
        return jnp.exp(exponent.value * atom("log", base.value))
    if exponent.number is not None and not exponent.number.shape:
        return patterns.raised(base, float(exponent.number))
    return atom("power", *jnp.broadcast_arrays(base.value, jnp.asarray(exponent.value, float)))


def _remainder(a: Node, b: Node) -> Array:
    ratio = a.value / b.value
    whole = jnp.where(ratio < 0, jnp.ceil(ratio), jnp.floor(ratio))
    rest = with_switch(a.value - b.value * whole, jnp.sin(np.pi * ratio))
    return rest if a.varies or b.varies else atom("remainder", *jnp.broadcast_arrays(rest, a.value, b.value))


def _as_atom(name: str) -> Callable[..., Array]:
    return lambda u, **_: atom(name, u.value)


def _with_domain(function: Callable[[Array], Array]) -> Callable[..., Array]:
    """For a function that ends at 1, while the formula of its derivative goes on."""
    return lambda u, **_: with_switch(function(u.value), u.value - 1.0)


_RULES: dict[str, Callable[..., Array | float | None]] = {
    **{name: _as_atom(name) for name in ("logistic", *DERIVATIVES.keys() & FUNCTIONS)},
    **{name: _with_domain(getattr(lax, name)) for name in ("atanh", "acosh")},
    # No range is known for this atom, so it is refused unless a pattern leaves it unused.
    "stop_gradient": _as_atom("stop_gradient"),
    "add": lambda a, b, **_: patterns.shifted_logarithm(a, b),
    "div": lambda a, b, **_: patterns.quotient(a, b),
    "exp": lambda u, **_: patterns.exponential(u),
    "log": lambda u, **_: patterns.logarithm(u),
    "log2": lambda u, **_: atom("log", u.value) / atom("log", jnp.full_like(u.value, 2.0)),
    "log1p": lambda u, **_: patterns.logarithm(u, plus_one=True),
    "sqrt": lambda u, **_: patterns.raised(u, 0.5),
    "rsqrt": lambda u, **_: patterns.raised(u, -0.5),
    "integer_pow": lambda u, y: patterns.raised(u, y),
    "pow": _power,
    "mul": lambda a, b, **_: patterns.raised(a, 2) if a is b else None,
    "square": lambda u: patterns.raised(u, 2),
    "rem": _remainder,
    "max": lambda a, b: maximum(a.value, b.value),
    "min": lambda a, b: -maximum(-a.value, -b.value),
    "clamp": lambda low, u, high: -maximum(-maximum(low.value, u.value), -high.value),
    "reduce_max": lambda u, axes, **_: _largest(u.value, axes),
    "reduce_min": lambda u, axes, **_: -_largest(-u.value, axes),
    "reduce_prod": _product,
}
