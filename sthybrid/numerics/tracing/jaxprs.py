"""Walking a jaxpr with a rule of one's own for each primitive."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def walk(traced: Any, arguments: Sequence[Any], rule: Rule, constant: Callable[[Any], Any]) -> list[Any]:
    """The outputs of `traced`, with `rule` giving those of each equation. Calls are entered.

    `constant` turns a literal or a closed-over array into the kind of value that `rule` works on.
    """
    jaxpr, constants = (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, ())
    values = dict(zip(jaxpr.constvars, map(constant, constants), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if key := _CALLS.get(equation.primitive.name):
            results: Sequence[Any] = walk(equation.params[key], operands, rule, constant)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every equation, those inside calls, loops and branches included."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def apply(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """What the equation itself computes."""
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return list(results) if equation.primitive.multiple_results else [results]
