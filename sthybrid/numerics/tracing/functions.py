"""Users' functions: one calling convention, and tracing with errors that name the function."""

import contextlib
import contextvars
import copy
import inspect
import itertools
import os
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import warn_if_single
from sthybrid.numerics.tracing import mistakes
from sthybrid.numerics.tracing.extremes import with_extremes
from sthybrid.numerics.tracing.indices import fixed_index_fault, with_checked_indices
from sthybrid.numerics.tracing.jaxprs import equations
from sthybrid.numerics.tracing.unfolding import unfolded
from sthybrid.numerics.unstable import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params, source_of


class _Call(NamedTuple):
    """One call of a function that a user wrote in Python."""

    function: Callable[..., object]
    what: str
    arguments: tuple[object, ...]
    remark: str | None  # on the names of its arguments


_calls: contextvars.ContextVar[list[_Call]] = contextvars.ContextVar("calls")  # in the trace under way
_GENERATION = jax.make_user_context(0)  # a part of the key of each of JAX's caches
_TAKING_FUNCTIONS = ("_piecewise", "_call_vectorized")  # JAX's own, which write the user's into their trace
_generations = itertools.count(1)
_LIBRARIES = (f"{Path(jax.__file__).parent}{os.sep}", f"{Path(__file__).parents[2]}{os.sep}")


def with_arguments(function: Callable[..., Any], what: str, most: int = 3) -> Callable[..., Any]:
    """`function` of (x), (x, t) or (x, t, p), as a function that takes all `most` arguments.

    An argument that has a default keeps it, so `lambda x, k=k: ...` means what it says. The exceptions are
    arguments named t and p in their own places. With `most` = 4 it is a plant, which takes u after x.
    """
    forms = ("(x)", "(x) or (x, t)", "(x), (x, t) or (x, t, p)", "(x, u), (x, u, t) or (x, u, t, p)")[
        most - 1
    ]
    if not callable(function):
        raise ModelError(f"{what} must be a function of {forms}, not {function!r}.")
    function = getattr(function, "ungated", function)  # a formula's own gates would hide its switches
    names = _argument_names(function, most)
    if len(names) > most:
        raise ModelError(f"{what} takes {len(names)} arguments; it must be a function of {forms}.")

    def call(*given: object) -> object:
        if not str(getattr(function, "__module__", "")).startswith("sthybrid."):
            remark = mistakes.misplaced_argument(names, given) if most == 3 else None
            remark = mistakes.misplaced_in_plant(names) if most == 4 else remark
            _calls.get([]).append(_Call(function, what, given, remark))
        return function(*given[: len(names)])

    return call


def argument_count(function: Callable[..., object]) -> int:
    return len(_argument_names(function, most=3))


def _argument_names(function: Callable[..., object], most: int) -> list[str]:
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return ["x"]
    if any(argument.kind is argument.VAR_POSITIONAL for argument in arguments):
        return ["x", "u", "t", "p"] if most == 4 else ["x", "t", "p"][:most]
    count = 0
    named = ((2, "t"), (3, "p")) if most == 4 else ((1, "t"), (2, "p"))[: most - 1]
    for place, argument in enumerate(arguments):
        positional = argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
        if positional and (argument.default is argument.empty or (place, argument.name) in named):
            count = place + 1
    return [argument.name for argument in arguments[:count]]


def trace(
    function: Callable[..., object], what: str, *shapes: tuple[int, ...], unfolds: bool = False
) -> ClosedJaxpr:
    """The jaxpr of `function` on float64 arrays of these shapes, traced afresh. Call it in 64-bit mode.

    The result has its own copy of each array that the function reads, so later changes do not reach it. With
    `unfolds` it is a function of (x, t, ...), whose branches and loops are opened as in `unfolding.py`.
    """
    traced, calls = _trace_once(function, what, shapes)
    for constant in traced.consts:
        warn_if_single(constant, f"A constant in {what}")
    if calls:
        _refuse_mistakes(traced, calls, what, partial(_trace_once, function, what, shapes))
    rewritten = unfolded(with_extremes(traced)) if unfolds else traced
    if calls:
        rewritten = with_checked_indices(rewritten)
    return traced if rewritten is traced else _without_repeats(rewritten)


def _refuse_mistakes(
    traced: ClosedJaxpr, calls: list[_Call], what: str, again: Callable[[], tuple[ClosedJaxpr, list[_Call]]]
) -> None:
    """Those that JAX would run, and that would give wrong numbers."""
    for call in calls:
        if call.remark:
            raise ModelError(f"{call.what} {call.remark}")
    if remark := fixed_index_fault(traced):
        raise ModelError(f"{what} {remark}")
    functions = [call.function for call in calls]
    states = mistakes.generator_states(functions)
    repeats = fingerprint(again()[0]).digest == fingerprint(traced).digest
    if not repeats or states != mistakes.generator_states(functions):
        raise ModelError(f"{what} {mistakes.FROZEN_DRAW}")


def _trace_once(
    function: Callable[..., object], what: str, shapes: Sequence[tuple[int, ...]]
) -> tuple[ClosedJaxpr, list[_Call]]:
    calls: list[_Call] = []
    token = _calls.set(calls)
    try:
        traced = fresh_jaxpr(function, *(jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes))
    except Exception as error:
        _, what, arguments, remark = calls[-1] if calls else (None, what, (), None)
        if isinstance(error, ModelError) and not remark:
            raise
        text = (
            str(error)
            if isinstance(error, ModelError)
            else f"{what} {mistakes.translation(error, arguments)}"
        )
        raise ModelError(f"{what} {remark}\n{text}" if remark else text) from error
    finally:
        _calls.reset(token)
    return _owned(_without_repeats(traced)), calls


def fresh_jaxpr(function: Callable[..., object], *examples: object) -> ClosedJaxpr:
    """What the function computes now.

    JAX remembers the trace of a function under jit, or in a branch or a loop, even if a variable that it
    reads has changed since. So a function that has such parts is traced again, past those caches.
    """
    traced = jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)
    if not _may_be_remembered(traced):
        return traced
    with _GENERATION(next(_generations)):
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples)


def _may_be_remembered(traced: ClosedJaxpr) -> bool:
    """Whether a part of the trace comes from a function that is neither JAX's nor ours."""
    for equation in equations(traced):
        for inner in jaxprs_in_params(equation.params):
            name, file = source_of(inner)
            if name in _TAKING_FUNCTIONS or not file.startswith(_LIBRARIES):
                return True
    return False


def _without_repeats(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced` with each constant and each operation once, so that a repeated switch is one switch."""
    jaxpr: Any = traced.jaxpr
    known: dict[Hashable, Any] = {}
    first: dict[Any, Any] = {}  # for each variable that is a repeat, the one that it repeats
    for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
        key = id(constant) if is_traced(constant) else fingerprint(constant)
        first[variable] = known.setdefault((variable.aval, key), variable)
    renamed = lambda variables: [v if isinstance(v, Literal) else first.get(v, v) for v in variables]
    kept = []
    for equation in jaxpr.eqns:
        operands = renamed(equation.invars)
        names = [(v.aval, np.asarray(v.val).tobytes()) if isinstance(v, Literal) else v for v in operands]
        twin = equation
        with contextlib.suppress(TypeError):  # parameters that cannot be hashed
            twin = known.setdefault((equation.primitive, *equation.params.items(), *names), equation)
        if twin is equation or equation.effects:
            kept.append(equation.replace(invars=operands))
        else:
            first.update(zip(equation.outvars, twin.outvars, strict=True))
    return ClosedJaxpr(jaxpr.replace(eqns=kept, outvars=renamed(jaxpr.outvars)), traced.consts)


def _owned(value: Any) -> Any:
    """A jaxpr, or a part of one, with copies of its NumPy arrays. What holds none is returned as it is."""
    if isinstance(value, np.ndarray):
        return copy.deepcopy(value)
    if isinstance(value, Literal):
        return Literal(_owned(value.val), value.aval) if isinstance(value.val, np.ndarray) else value
    if type(value) in (tuple, list):
        entries = type(value)(map(_owned, value))
        return value if all(new is old for new, old in zip(entries, value, strict=True)) else entries
    if not isinstance(value, ClosedJaxpr | Jaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    parts = [(e.invars, list(e.params.values())) for e in jaxpr.eqns]
    old = (getattr(value, "consts", ()), jaxpr.outvars, parts)
    if (new := _owned(old)) is old:
        return value
    eqns = [
        equation.replace(invars=invars, params=dict(zip(equation.params, params, strict=True)))
        for equation, (invars, params) in zip(jaxpr.eqns, new[2], strict=True)
    ]
    jaxpr = jaxpr.replace(outvars=new[1], eqns=eqns)
    return ClosedJaxpr(jaxpr, new[0]) if isinstance(value, ClosedJaxpr) else jaxpr
