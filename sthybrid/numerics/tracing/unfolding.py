"""Bringing the switches and pulses inside `lax.cond` and `lax.scan` into the open.

Every analysis of a function reads its equations in order, and takes a branch or a loop as one opaque step.
So a function of (x, t, ...) is rewritten first. Its value stays the same.

- A `cond` computes all its branches and selects one, and holds the operands of the others still.
- A `scan` computes, for all its turns at once, whatever does not depend on an earlier turn's result. That
  takes the pulses out of a sum, however many they are.
- A short `scan` that has switches in the rest is written out.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.features import is_sudden
from sthybrid.numerics.tracing.jaxprs import equations, walk
from sthybrid.numerics.tracing.rounding import is_real
from sthybrid.numerics.tracing.switches import is_boolean, is_whole
from sthybrid.numerics.unstable import (
    ClosedJaxpr,
    JaxprEqn,
    apply,
    jaxprs_in_params,
    scan_counts,
    without_unused,
)

# Switches and pulses in a loop that is written out. A chain of many takes minutes to compile.
_MOST_WRITTEN_OUT = 16
_IDLE = 0.6180339887  # in the domain of most functions, and on no round threshold


class _Value(NamedTuple):
    array: Array
    moves: bool = False  # it depends on x or t
    truth: Array | None = None  # the boolean that it was converted from


def unfolded(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced` itself, unless it has a branch or a loop."""
    if not _has_control_flow(traced):
        return traced

    def function(*arguments: Array) -> list[Array]:
        given = [_Value(argument, moves=place < 2) for place, argument in enumerate(arguments)]
        return [result.array for result in _call(traced, given)]

    return without_unused(jax.make_jaxpr(function)(*traced.in_avals))


def _has_control_flow(traced: ClosedJaxpr) -> bool:
    """JAX's own, as in the search of a table, does not count."""

    def rule(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        is_control = equation.primitive.name in ("cond", "scan")
        return [is_control or any(operands)] * len(equation.outvars)

    return any(walk(traced, [False] * len(traced.in_avals), rule, lambda _: False, is_whole))


def _call(traced: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    return walk(traced, arguments, _rule, _Value, is_whole)


def _rule(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    moves = any(operand.moves for operand in operands)
    if moves and name == "cond" and _may_run_untaken(equation):
        return _selected(equation.params["branches"], operands[0], operands[1:])
    if moves and name == "scan" and not equation.effects and equation.params["length"] > 0:
        return _Scan(equation, operands).results()
    return _applied(equation, operands)


def _applied(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    moves = any(operand.moves for operand in operands)
    results = apply(equation, [operand.array for operand in operands])
    if equation.primitive.name == "convert_element_type" and is_boolean(operands[0].array):
        return [_Value(results[0], moves, truth=operands[0].array)]
    return [_Value(result, moves) for result in results]


def _may_run_untaken(cond: JaxprEqn) -> bool:
    """A branch may be what keeps a loop from running for ever, or a callback from raising."""
    names = [inner.primitive.name for body in jaxprs_in_params(cond.params) for inner in equations(body)]
    return not cond.effects and not any(name == "while" or "callback" in name for name in names)


def _selected(branches: Sequence[ClosedJaxpr], index: _Value, operands: list[_Value]) -> list[_Value]:
    results: list[Array] = []
    for number, branch in enumerate(branches):
        if index.truth is None:
            is_taken = index.array == number
        elif number == 0:
            is_taken = ~index.truth
        else:
            is_taken = index.truth
        found = [own.array for own in _call(branch, [_unless_idle(own, is_taken) for own in operands])]
        results = [jnp.where(is_taken, new, old) for new, old in zip(found, results or found, strict=True)]
    return [_Value(result, moves=True) for result in results]


def _unless_idle(operand: _Value, is_taken: Array) -> _Value:
    """Nothing moves in a branch that is not taken, so its switches and poles cost no steps."""
    if not (operand.moves and is_real(operand.array)):
        return operand
    return _Value(jnp.where(is_taken, operand.array, _IDLE), moves=True)


class _Scan:
    """The operands of its body are constants, then carried values, then one row of each of the `rows`.

    A value is *chained* if it depends on a carried value that moves. The others are *free*.
    """

    def __init__(self, equation: JaxprEqn, operands: list[_Value]) -> None:
        self._equation = equation
        self._operands = operands
        self._body = equation.params["jaxpr"]
        self._length = equation.params["length"]
        self._reverse = equation.params["reverse"]
        constants, carried = scan_counts(equation.params)
        self._constants = operands[:constants]
        self._rows = operands[constants + carried :]
        self._first = operands[constants : constants + carried]
        self._is_chained = [value.moves for value in self._first]
        while (chained := self._features()[0]) != self._is_chained:
            self._is_chained = chained

    def results(self) -> list[_Value]:
        _, free, chained = self._features()
        if 0 < chained * self._length <= _MOST_WRITTEN_OUT:
            return self._written_out()
        if free:
            return self._split()
        return _applied(self._equation, self._operands)

    def _features(self) -> tuple[list[bool], int, int]:
        """Which carried values move after one more turn, and the counts of free and of chained features."""
        counts = {False: 0, True: 0}

        def rule(equation: JaxprEqn, operands: list[tuple[bool, bool]]) -> list[tuple[bool, bool]]:
            moves, is_chained = (any(operand[k] for operand in operands) for k in (0, 1))
            if moves:
                counts[is_chained] += sum(map(is_sudden, _with_inner(equation)))
            return [(moves, is_chained)] * len(equation.outvars)

        unchained = lambda values: [(value.moves, False) for value in values]
        given = [
            *unchained(self._constants),
            *((own, own) for own in self._is_chained),
            *unchained(self._rows),
        ]
        results = walk(self._body, given, rule, lambda _: (False, False), is_whole)
        moving = [old or moves for old, (moves, _) in zip(self._is_chained, results, strict=False)]
        return moving, counts[False], counts[True]

    def _written_out(self) -> list[_Value]:
        carried = self._first
        turns = {}
        for k in range(self._length)[:: -1 if self._reverse else 1]:
            row = [_Value(rows.array[k], rows.moves) for rows in self._rows]
            results = _call(self._body, [*self._constants, *carried, *row])
            carried, turns[k] = results[: len(carried)], results[len(carried) :]
        columns = zip(*(turns[k] for k in range(self._length)), strict=True)
        return [*carried, *(_Value(jnp.stack([own.array for own in column]), True) for column in columns)]

    def _split(self) -> list[_Value]:
        """A scan for the free carried values, a map for all that is free, and a scan for the rest."""
        first, rows = ([value.array for value in own] for own in (self._first, self._rows))
        is_free = [not is_chained for is_chained in self._is_chained]

        def free_turn(
            carried: list[Array | None], row: list[Array]
        ) -> tuple[list[Array | None], list[Array | None]]:
            results = self._free_part(carried, row, with_moving=False)[0]
            return [own if free else None for own, free in zip(results, is_free, strict=False)], carried

        free_first = [own if free else None for own, free in zip(first, is_free, strict=True)]
        carried_rows = free_first
        if any(is_free):
            carried_rows = lax.scan(free_turn, free_first, rows, self._length, self._reverse)[1]
        map_free = jax.vmap(lambda *own: self._free_part(*own)[1], axis_size=self._length)

        def turn(
            carried: list[Array], given: tuple[list[Array], list[list[Array]]]
        ) -> tuple[list[Array], list[Array]]:
            results = self._chained_part(carried, *given)
            return results[: len(carried)], results[len(carried) :]

        given = rows, map_free(carried_rows, rows)
        last, stacked = lax.scan(turn, first, given, self._length, self._reverse)
        return [_Value(result, moves=True) for result in (*last, *stacked)]

    def _free_part(
        self, carried: list[Array | None], row: list[Array], with_moving: bool = True
    ) -> tuple[list[Array | None], list[list[Array]]]:
        """One turn in which None stands for what is chained: its results, and those of each free equation."""
        found = []

        def rule(equation: JaxprEqn, operands: list[_Value | None]) -> Sequence[_Value | None]:
            known = [operand for operand in operands if operand is not None]
            if len(known) < len(operands):
                return [None] * len(equation.outvars)
            is_look_up = equation.primitive.name == "dynamic_slice" and len(known) > 1
            results = _looked_up(equation, known) if is_look_up else _rule(equation, known)
            found.append([result.array for result in results])
            return results

        own_rows = [_Value(array, rows.moves) for array, rows in zip(row, self._rows, strict=True)]
        given = [*self._constants, *(None if own is None else _Value(own) for own in carried), *own_rows]
        if not with_moving:
            given = [None if own is None or own.moves else own for own in given]
        results = walk(self._body, given, rule, _Value, is_whole)
        return [None if result is None else result.array for result in results], found

    def _chained_part(self, carried: list[Array], row: list[Array], free: list[list[Array]]) -> list[Array]:
        """One turn, given the results of the free equations. Here a value moves if it is chained."""
        ready = iter(free)

        def rule(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
            if any(operand.moves for operand in operands):
                return _applied(equation, operands)
            return [_Value(result) for result in next(ready)]

        constants = [_Value(constant.array) for constant in self._constants]
        given = [*constants, *map(_Value, carried, self._is_chained), *map(_Value, row)]
        return [result.array for result in walk(self._body, given, rule, _Value, is_whole)]


def _looked_up(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """A dynamic slice as a gather. vmap would make it one that clips, whose index then goes unchecked."""
    array, *starts = (operand.array for operand in operands)
    axes = tuple(range(len(starts)))
    numbers = lax.GatherDimensionNumbers(axes, (), axes)
    found = lax.gather(
        array, jnp.stack(starts), numbers, equation.params["slice_sizes"], mode="promise_in_bounds"
    )
    return [_Value(found, any(operand.moves for operand in operands))]


def _with_inner(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    yield equation
    for body in jaxprs_in_params(equation.params):
        yield from equations(body)
