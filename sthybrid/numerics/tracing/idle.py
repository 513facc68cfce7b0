"""Keeping the branch that a selection does not take out of a gradient.

JAX evaluates both branches of where(t > 2, (x - log(t - 1))², x²). In reverse mode it multiplies the
derivative of the idle one by zero, and before t = 1 that product is NaN. So each value that enters a branch
passes through a *gate*, which lets derivatives by only while the branch is taken.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES, equations, is_elementwise, walk
from sthybrid.numerics.tracing.rounding import is_real
from sthybrid.numerics.tracing.switches import is_whole
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, jaxpr_as_fun

_Mask = Array | bool


@dataclasses.dataclass(eq=False)
class _Node:
    value: Array
    reads: frozenset[int] = frozenset()  # the places of the arguments on which it depends
    # For each entry, whether the result uses it; True if always, and None if never.
    needed: _Mask | None = None


def gated(traced: ClosedJaxpr, *, unless_reading: frozenset[int] = frozenset()) -> Callable[..., Array]:
    """The function of `traced`, which has one result, ready to be differentiated in its first argument.

    A selection whose condition depends on the arguments at the places `unless_reading` gets no gates.
    """
    if not any(e.primitive.name == "select_n" and _is_real(e.outvars[0]) for e in equations(traced)):
        return lambda *arguments: jaxpr_as_fun(traced)(*arguments)[0]

    def function(*arguments: Array) -> Array:
        steps: list[tuple[JaxprEqn, list[_Node], list[_Node]]] = []

        def record(equation: JaxprEqn, operands: list[_Node]) -> list[_Node]:
            reads = frozenset().union(*(operand.reads for operand in operands))
            results = [_Node(value, reads) for value in apply(equation, [a.value for a in operands])]
            steps.append((equation, operands, results))
            return results

        inputs = [_Node(value, frozenset([k])) for k, value in enumerate(arguments)]
        (result,) = walk(traced, inputs, record, _Node, is_whole)
        result.needed = True
        gates = {}
        for number, (equation, operands, results) in reversed(list(enumerate(steps))):
            if masks := [node.needed for node in results if node.needed is not None]:
                gates[number] = _pass_back(equation, operands, masks, unless_reading)
        for number, masks in reversed(gates.items()):
            equation, operands, results = steps[number]
            # Within one branch no gate is needed, since those at its entrances stop all that it gives.
            values = [
                a.value if mask is True or (mask is a.needed and a not in inputs) else _through(a.value, mask)
                for a, mask in zip(operands, masks, strict=True)
            ]
            for node, value in zip(results, apply(equation, values), strict=True):
                node.value = value
        return result.value

    return function


def _pass_back(
    equation: JaxprEqn, operands: list[_Node], masks: list[_Mask], exempt: frozenset[int]
) -> list[_Mask]:
    """Note where the operands are needed, given where the results are. Return the mask of each one's gate."""
    name = equation.primitive.name
    gates: list[_Mask] = []
    for place, operand in enumerate(operands):
        if 0 not in operand.reads or not is_real(operand.value):
            gates.append(True)
            continue
        if any(mask is True for mask in masks):
            gate: _Mask = True
        elif is_elementwise(equation):
            (gate,) = masks
        elif name in (*MOVES, "reduce_sum") and len(equation.outvars) == 1:
            gate = _moved_back(equation, [a.value for a in operands], place, masks[0])
        else:
            gate = jnp.any(jnp.stack([jnp.any(mask) for mask in masks]))
        needed = gate
        if name == "select_n" and operands[0].reads.isdisjoint(exempt):
            choice = jnp.asarray(operands[0].value)
            if choice.dtype != np.bool_:
                taken = choice == place - 1
            elif place == 2:  # the operands are the choice, the false case and the true case
                taken = choice
            else:
                taken = ~choice
            needed = taken if gate is True else gate & taken
        if needed is not True and jnp.shape(needed) not in ((), jnp.shape(operand.value)):
            spread = [k for k, size in enumerate(jnp.shape(operand.value)) if size == 1]
            needed = jnp.any(needed, spread, keepdims=True) if spread else jnp.any(needed)
        if operand.needed is None or operand.needed is needed or needed is True:
            operand.needed = needed
        elif operand.needed is not True:
            operand.needed = operand.needed | needed
        gates.append(True if name == "select_n" else gate)
    return gates


def _moved_back(equation: JaxprEqn, values: list[Array], place: int, mask: _Mask) -> _Mask:
    """Which entries of an operand reach the entries of the result that `mask` marks."""
    if not jnp.shape(mask):
        return mask
    move = lambda operand: apply(equation, [*values[:place], operand, *values[place + 1 :]])[0]
    moved, back = jax.vjp(move, jnp.zeros_like(values[place]))
    return back(jnp.broadcast_to(mask, moved.shape).astype(moved.dtype))[0] > 0


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _through(value: Array, mask: _Mask) -> Array:
    return _gate(*jnp.broadcast_arrays(value, mask))


@jax.custom_jvp
def _gate(value: Array, is_open: Array) -> Array:
    return value


@_gate.defjvp
def _gate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _gate(*primals), jnp.where(primals[1], tangents[0], 0.0)
