"""Walking a jaxpr with a rule of one's own for each primitive."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp

from sthybrid.base.settings import is_traced
from sthybrid.numerics.elementary import FUNCTIONS
from sthybrid.numerics.precision import Array
from sthybrid.numerics.unstable import (
    JAX_FUNCTIONS,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    eval_jaxpr,
    jaxprs_in_params,
    source_of,
)

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}

# These move entries about, at places that their integer operands give.
MOVES = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "gather", "pad"),
    *("reshape", "rev", "scatter", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"),
}
_ELEMENTWISE = """
    abs add add_any and atom ceil clamp convert_element_type div eq floor ge gt integer_pow is_finite le
    logistic lt max min mul ne neg not one_minus_square or rem round rsqrt select_n sign square
    stop_gradient sub
""".split()  # noqa: SIM905

V = TypeVar("V")  # the kind of value that a walk works on
Rule = Callable[[JaxprEqn, list[V]], Sequence[V]]


def walk(
    traced: ClosedJaxpr | Jaxpr,
    arguments: Sequence[V],
    rule: Rule[V],
    constant: Callable[[Array], V],
    whole: Callable[[JaxprEqn], bool] = lambda _: False,
) -> list[V]:
    """The outputs of `traced`, with `rule` giving those of each equation.

    `constant` turns a literal or a closed-over array into the kind of value that `rule` works on. Calls are
    entered, except those that `rule` wants `whole`.
    """
    jaxpr, constants = (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, ())
    values = dict(zip(jaxpr.constvars, map(constant, constants), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> V:
        return constant(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if (key := _CALLS.get(equation.primitive.name)) and not whole(equation):
            results: Sequence[V] = walk(equation.params[key], operands, rule, constant, whole)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def opened(traced: ClosedJaxpr) -> tuple[Callable[..., list[Array]], list[Array]]:
    """`traced` as a function that closes over no tracer, and those tracers, which are its last arguments."""
    jaxpr = traced.jaxpr
    count = len(traced.in_avals)
    fixed = [None if is_traced(constant) else constant for constant in traced.consts]
    dtypes = {k: constant.dtype for k, constant in enumerate(traced.consts) if is_traced(constant)}

    def function(*given: Array) -> list[Array]:
        # A Python float that was traced in single precision arrives here as a double.
        supplied = {k: jnp.asarray(x, dtypes[k]) for k, x in zip(dtypes, given[count:], strict=True)}
        return eval_jaxpr(jaxpr, [supplied.get(k, own) for k, own in enumerate(fixed)], *given[:count])

    return function, [traced.consts[k] for k in dtypes]


def called(equation: JaxprEqn) -> ClosedJaxpr | Jaxpr | None:
    """The jaxpr that the equation calls once, or None."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def equations(jaxpr: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_elementwise(equation: JaxprEqn) -> bool:
    """Whether it has one result, each entry of which depends only on the same entry of each operand."""
    if key := _CALLS.get(equation.primitive.name):
        fills = lambda inner: inner.primitive.name == "broadcast_in_dim" and not inner.invars[0].aval.shape
        return len(equation.outvars) == 1 and all(
            is_elementwise(e) or fills(e) for e in equation.params[key].eqns
        )
    return equation.primitive.name in (*_ELEMENTWISE, *FUNCTIONS)


def name_of(equation: JaxprEqn) -> str:
    """That of the primitive, or of the function of JAX's own that the equation calls."""
    name, file = source_of(equation.params.get("jaxpr") or equation.params.get("call_jaxpr"))
    return name if file.startswith(JAX_FUNCTIONS) else equation.primitive.name
