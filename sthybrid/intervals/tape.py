"""Running long stretches of scalar operations from a table, so that compile time does not grow with them.

A formula in ten named variables has hundreds of interval operations in its third derivative, and XLA takes
milliseconds to compile each. A loop over a table of them holds each kind of operation only once.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.intervals.arithmetic import Interval
from sthybrid.numerics.unstable import JaxprEqn, as_one_function

Rule = Callable[[JaxprEqn, list[Interval]], list[Interval]]

_WORTH_A_TAPE = 100  # operations


@dataclass(eq=False)
class Value:
    """An interval that `equation` is yet to compute from `operands`, or that is given."""

    interval: Any = None
    equation: Any = None
    operands: tuple["Value", ...] = ()
    results: tuple["Value", ...] = ()  # all those of its equation
    # Odd stages hold scalar operations and even ones the others. A stage needs only itself and earlier ones.
    stage: int = 0


def planned(equation: JaxprEqn, operands: list[Value], is_scalar: bool) -> list[Value]:
    """The results of `equation`, in the earliest stage of their kind."""
    stage = max((operand.stage for operand in operands), default=0)
    stage += stage % 2 != is_scalar
    results = [Value(None, equation, tuple(operands), stage=stage) for _ in equation.outvars]
    results[0].results = tuple(results)
    return results


def compute(values: list[Value], rule: Rule) -> None:
    """Fill in `values`, which are the first results of their equations, in an order that can be executed."""
    for stage, group in itertools.groupby(sorted(values, key=lambda v: v.stage), lambda v: v.stage):
        steps = list(group)
        if stage % 2 and len(steps) >= _WORTH_A_TAPE:
            _play(steps, rule)
            continue
        for step in steps:
            for result, interval in zip(step.results, rule(step.equation, _intervals(step)), strict=True):
                result.interval = interval


class _Register:
    """A row of the tape's registers, read only if something outside the tape uses it."""

    def __init__(self, registers: Any, row: int) -> None:
        self.read = lambda: Interval(registers[row, 0], registers[row, 1])


def interval_of(value: Value) -> Interval:
    if isinstance(value.interval, _Register):
        value.interval = value.interval.read()
    return value.interval


def _intervals(step: Value) -> list[Interval]:
    return [interval_of(operand) for operand in step.operands]


def _play(steps: list[Value], rule: Rule) -> None:
    inputs = list(dict.fromkeys(a for step in steps for a in step.operands if a.stage < step.stage))
    rows = {value: row for row, value in enumerate([*inputs, *steps])}
    kinds: dict[Any, Value] = {}
    table = []
    for step in steps:
        first, last = rows[step.operands[0]], rows[step.operands[-1]]
        kinds.setdefault(kind := (step.equation.primitive, repr(step.equation.params), first == last), step)
        table.append((list(kinds).index(kind), first, last))

    def branch(step: Value) -> Callable[[Any, Any], Any]:
        def run(first: Any, last: Any) -> Any:
            given = {step.operands[-1]: Interval(*last), step.operands[0]: Interval(*first)}
            return jnp.stack(rule(step.equation, [given[operand] for operand in step.operands])[0])

        return run

    branches = [branch(step) for step in kinds.values()]

    def advance(k: Any, registers: Any) -> Any:
        row = lambda array, place: lax.dynamic_index_in_dim(
            array, place, 0, False, allow_negative_indices=False
        )
        kind, first, last = row(np.array(table, np.int32), k)
        result = lax.switch(kind, branches, row(registers, first), row(registers, last))
        return lax.dynamic_update_index_in_dim(
            registers, result, k + len(inputs), 0, allow_negative_indices=False
        )

    ends = jnp.stack([end for value in inputs for end in interval_of(value)]).reshape(-1, 2)
    loop = jax.jit(
        lambda ends: lax.fori_loop(0, len(steps), advance, jnp.pad(ends, ((0, len(steps)), (0, 0))))
    )
    # XLA then emits the loop as one function, and dispatches nothing inside it.
    registers = as_one_function(loop(ends))
    for step in steps:
        step.interval = _Register(registers, rows[step])
