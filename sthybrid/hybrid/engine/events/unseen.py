"""Switches that the solver does not locate, because they lie in a long sort or in what cannot be unfolded.

Error control carries the state over them. But a first derivative gains a term at each step of the flow that
the state crosses, and a second derivative at each kink, which only a located switch can supply. So they are
refused.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from sthybrid.base.errors import ModelError
from sthybrid.compiler.kernels import remembered
from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.tracing.jaxprs import name_of, walk
from sthybrid.numerics.tracing.switches import KINKS, LONGEST_SORT, STEPS, is_truncation, is_whole
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, jaxprs_in_params

_PLACES = {"scan": "a loop of jax.lax", "while": "a loop of jax.lax", "cond": "a branch of jax.lax"}
_INTERPOLATION = "_interp"  # jnp.interp, which is continuous although it is made of steps


class _Unseen(NamedTuple):
    words: str
    may_jump: bool


def check_order(system: System, order: int) -> None:
    """Raise a ModelError if such switches allow no derivatives of this order."""
    names = *system.modes, *(edge.name for edge in system.edges)
    found = remembered(("unseen", system.key, names), partial(_gravest, system))
    if found is None:
        return
    what, worst = found
    message = (
        f"{what} has {worst.words}, where the solver cannot locate its switching points. "
        f"{'Derivatives' if worst.may_jump else 'Second derivatives'} of the run could be wrong. Write it "
        f"with Python's 'for', array operations and jnp.where, and sort at most {LONGEST_SORT} entries."
    )
    if worst.may_jump:
        raise ModelError(
            f"{message} In a loop, jnp.maximum, jnp.minimum and jnp.abs allow first derivatives."
        )
    if order > 1:
        raise ModelError(message)


def _gravest(system: System) -> tuple[str, _Unseen] | None:
    """The switch that allows the fewest derivatives, after the words for its function."""
    flows = zip(system.modes, system.flows.by_mode, strict=True)
    functions = [(f"The flow of mode {mode!r}", held.fixed) for mode, held in flows]
    for edge, trigger in zip(system.edges, system.traces.triggers, strict=True):
        functions.append((f"The condition of edge {edge.name!r}", trigger))
    found = [(what, own) for what, traced in functions for own in _unseen(traced)]
    return max(found, key=lambda pair: pair[1].may_jump, default=None)


def _unseen(traced: ClosedJaxpr) -> list[_Unseen]:
    """The switches that are not held, and may depend on x or t."""
    found = []

    def rule(equation: JaxprEqn, moving: list[bool]) -> list[bool]:
        name = equation.primitive.name
        if any(moving) and name == "sort" and _is_long(equation):
            found.append(_Unseen("a long sort", _may_jump(equation)))
        if any(moving) and name in _PLACES:
            for switch in _switches(equation):
                words = f"the switch {name_of(switch)!r} inside {_PLACES[name]}"
                found.append(_Unseen(words, _may_jump(switch)))
        return [any(moving)] * len(equation.outvars)

    is_x_or_t = [place < 2 for place in range(len(traced.in_avals))]
    walk(traced, is_x_or_t, rule, lambda _: False, is_whole)
    return found


def _switches(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    """Those on real numbers, apart from the test that ends an iteration."""
    name, operands = name_of(equation), [operand.aval for operand in equation.invars]
    if name in KINKS | {_INTERPOLATION} or _is_step(equation):
        if any(jnp.issubdtype(operand.dtype, jnp.floating) for operand in operands):  # type: ignore[attr-defined]
            yield equation
    elif not is_whole(equation):
        parts = {key: part for key, part in equation.params.items() if key != "cond_jaxpr"}
        for body in jaxprs_in_params(parts):
            for inner in body.eqns:
                yield from _switches(inner)


def _may_jump(switch: JaxprEqn) -> bool:
    if name_of(switch) == "sort":  # the keys move continuously, but what is carried along does not
        return len(switch.outvars) > 1
    if name_of(switch) == _INTERPOLATION:  # further operands are the values beyond its ends
        return len(switch.invars) > 3
    return _is_step(switch)


def _is_step(equation: JaxprEqn) -> bool:
    return is_truncation(equation) or name_of(equation) in STEPS | {"top_k"}


def _is_long(sort: JaxprEqn) -> bool:
    """A sort by several keys counts too."""
    count = sort.invars[0].aval.shape[sort.params["dimension"]]  # type: ignore[attr-defined]
    return count > LONGEST_SORT or sort.params["num_keys"] > 1
