"""Indices that leave their array. JAX would take the nearest entry, or drop the update, and say nothing.

A fixed index is found before the run. For a computed one, a walk marks every value that depends on such an
entry as *lost*.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES, called, equations, is_elementwise, name_of, walk
from sthybrid.numerics.tracing.switches import is_boolean, is_whole
from sthybrid.numerics.unstable import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    apply,
    eval_context,
    jaxpr_as_fun,
    jaxprs_in_params,
    scan_counts,
    without_unused,
)

_FIXED_MOVES = MOVES - {"dynamic_slice", "dynamic_update_slice", "gather", "scatter"}
# The value with which one operand decides the result, whatever the others are.
_DECISIVE = {"and": False, "reduce_and": False, "or": True, "reduce_or": True, "mul": 0}


def fixed_index_fault(traced: ClosedJaxpr | Jaxpr) -> str | None:
    """What is wrong if a fixed index lies outside its array."""
    if not any(map(_is_indexing, equations(traced))):
        return None
    sizes: list[int] = []

    def rule(equation: JaxprEqn, operands: list[Array | None]) -> Sequence[Array | None]:
        """Work out the integers that do not depend on the arguments, and leave None for all else."""
        if _is_indexing(equation):
            sizes.extend(size for size, outside in _overruns(equation, operands) if np.any(outside))
        for inner in jaxprs_in_params(equation.params):
            look_into(inner)
        dtypes = [getattr(result.aval, "dtype", float) for result in equation.outvars]
        is_integer = all(jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_ for dtype in dtypes)
        if is_integer and not equation.effects and all(operand is not None for operand in operands):
            return apply(equation, operands)
        return [None] * len(equation.outvars)

    def look_into(inner: ClosedJaxpr | Jaxpr) -> None:
        unknown = [None] * len(getattr(inner, "jaxpr", inner).invars)
        walk(inner, unknown, rule, lambda constant: None if is_traced(constant) else constant)

    with eval_context():
        look_into(traced)
    if not sizes:
        return None
    return (
        f"uses an index outside an array of {sizes[0]} entries, where JAX would take the nearest entry or "
        f"drop the update. Indices run from 0 to {sizes[0] - 1}. If you mean the nearest entry, write "
        'jnp.take(x, i, mode="clip"). Otherwise leave such indices out.'
    )


def with_checked_indices(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced` with NaN in each entry that is lost. A condition is left as it is, since it has no NaN."""
    returns_numbers = all(jnp.issubdtype(aval.dtype, jnp.floating) for aval in traced.out_avals)
    if not returns_numbers or where_lost(traced) is None:
        return traced

    def function(*arguments: Array) -> list[Array]:
        # A sum, unlike a choice, is still lost for `where_lost`.
        return [own.array + jnp.where(own.mask, np.nan, 0.0) for own in _results(traced, arguments)]

    return without_unused(jax.make_jaxpr(function)(*traced.in_avals))


def where_lost(traced: ClosedJaxpr) -> ClosedJaxpr | None:
    """The condition, on the same arguments, that some result is lost. It is None if none ever is."""
    if not _has_computed_index(traced):
        return None

    def function(*arguments: Array) -> Array:
        return jnp.any(jnp.array([jnp.any(own.mask) for own in _results(traced, arguments)]))

    lost = without_unused(jax.make_jaxpr(function)(*traced.in_avals))
    read = {id(operand) for equation in lost.eqns for operand in equation.invars}
    if any(map(is_traced, lost.consts)) or not read.isdisjoint(map(id, lost.jaxpr.invars)):
        return lost
    with eval_context():  # the indices only count the turns of a loop, so one look settles it
        (is_lost,) = jaxpr_as_fun(lost)(*(np.zeros(aval.shape) for aval in lost.in_avals))
    return lost if is_lost else None


def _results(traced: ClosedJaxpr, arguments: Sequence[Array]) -> list["_Checked"]:
    return _call(traced, [_Checked(argument, is_computed=True) for argument in arguments])


class _Checked(NamedTuple):
    array: Array
    is_computed: bool = False  # it depends on the arguments
    lost: Array | None = None  # the entries that depend on an index outside its array

    @property
    def mask(self) -> Array:
        return np.zeros(jnp.shape(self.array), bool) if self.lost is None else self.lost


def _has_computed_index(traced: ClosedJaxpr | Jaxpr) -> bool:
    found = []

    def rule(equation: JaxprEqn, are_computed: list[bool]) -> list[bool]:
        found.append(_reads_computed_index(equation, are_computed))
        if equation.primitive.name in _CONTROL:
            found.extend(map(_has_computed_index, jaxprs_in_params(equation.params)))
        return [any(are_computed)] * len(equation.outvars)

    walk(traced, [True] * len(getattr(traced, "jaxpr", traced).invars), rule, lambda _: False, _is_trusted)
    return any(found)


def _is_trusted(equation: JaxprEqn) -> bool:
    """JAX's own functions, such as interp, keep their indices in range."""
    return is_whole(equation) or name_of(equation) != equation.primitive.name


def _call(traced: ClosedJaxpr | Jaxpr, arguments: Sequence[_Checked]) -> list[_Checked]:
    return walk(traced, arguments, _rule, _Checked, _is_trusted)


def _rule(equation: JaxprEqn, operands: list[_Checked]) -> list[_Checked]:
    if equation.primitive.name in _CONTROL and _needs_entering(equation, operands):
        return _CONTROL[equation.primitive.name](equation, operands)
    arrays = [operand.array for operand in operands]
    are_computed = [operand.is_computed for operand in operands]
    results = apply(equation, arrays)
    masks: Sequence[Array | None] = [None] * len(results)
    if any(operand.lost is not None for operand in operands):
        masks = _inherited(equation, operands)
    if _reads_computed_index(equation, are_computed):
        strays = _strays(equation, arrays)
        masks = [strays if masks[0] is None else strays | masks[0]]
    return [
        _Checked(
            result, any(are_computed), None if mask is None else jnp.broadcast_to(mask, jnp.shape(result))
        )
        for result, mask in zip(results, masks, strict=True)
    ]


def _needs_entering(equation: JaxprEqn, operands: list[_Checked]) -> bool:
    """Inside a loop or a branch, every operand counts as computed."""
    is_given_lost = any(operand.lost is not None for operand in operands)
    return is_given_lost or any(map(_has_computed_index, jaxprs_in_params(equation.params)))


_Pair = tuple[Array, Array]  # an array and its lost entries, as a loop can carry them


def _paired(values: Sequence[_Checked]) -> list[_Pair]:
    return [(value.array, value.mask) for value in values]


def _unpaired(pairs: Sequence[_Pair], all_lost: Array | bool = False) -> list[_Checked]:
    return [_Checked(array, True, mask | all_lost) for array, mask in pairs]


def _scan(equation: JaxprEqn, operands: list[_Checked]) -> list[_Checked]:
    params = equation.params
    constants, carried = scan_counts(params)

    def turn(state: list[_Pair], row: list[_Pair]) -> tuple[list[_Pair], list[_Pair]]:
        results = _paired(_call(params["jaxpr"], [*operands[:constants], *_unpaired(state + row)]))
        return results[:carried], results[carried:]

    pairs = _paired(operands[constants:])
    last, rows = lax.scan(turn, pairs[:carried], pairs[carried:], params["length"], params["reverse"])
    return _unpaired(last + rows)


def _while(equation: JaxprEqn, operands: list[_Checked]) -> list[_Checked]:
    """If the test that ends the loop was ever lost, so is every result."""
    params = equation.params
    first = equation.params["cond_nconsts"]
    constants = first + params["body_nconsts"]

    def test(state: list[_Pair]) -> _Checked:
        return _call(params["cond_jaxpr"], [*operands[:first], *_unpaired(state)])[0]

    def turn(before: tuple[list[_Pair], Array]) -> tuple[list[_Pair], Array]:
        state = _paired(_call(params["body_jaxpr"], [*operands[first:constants], *_unpaired(before[0])]))
        return state, before[1] | test(state).mask

    start = _paired(operands[constants:])
    return _unpaired(*lax.while_loop(lambda now: test(now[0]).array, turn, (start, test(start).mask)))


def _cond(equation: JaxprEqn, operands: list[_Checked]) -> list[_Checked]:
    index, *given = operands
    branches = [lambda own=own: _paired(_call(own, given)) for own in equation.params["branches"]]
    return _unpaired(lax.switch(index.array, branches), index.mask)


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}


def _inherited(equation: JaxprEqn, operands: list[_Checked]) -> Sequence[Array | None]:
    """For each result, the entries that depend on lost ones. One that a condition leaves out does no harm."""
    name = equation.primitive.name
    masks = [operand.mask for operand in operands]
    if (body := called(equation)) is not None and not is_whole(equation):
        return [result.lost for result in _call(body, operands)]
    if name == "select_n":
        return [masks[0] | lax.select_n(operands[0].array, *masks[1:])]
    if name == "mul" or (name in _DECISIVE and is_boolean(operands[0].array)):
        decides = [~own.mask & (own.array == _DECISIVE[name]) for own in operands]
        if "axes" in equation.params:
            axes = equation.params["axes"]
            return [jnp.any(masks[0], axes) & ~jnp.any(decides[0], axes)]
        return [(masks[0] | masks[1]) & ~(decides[0] | decides[1])]
    if name in _FIXED_MOVES:
        return apply(equation, masks)
    if not is_elementwise(equation):
        masks = [jnp.any(mask) for mask in masks]
    return [functools.reduce(jnp.logical_or, masks)] * len(equation.outvars)


def _strays(equation: JaxprEqn, operands: list[Array]) -> Array:
    """The entries of the result whose index is outside. An update that is dropped spoils them all."""
    outside = functools.reduce(jnp.logical_or, [own for _, own in _overruns(equation, operands)])
    if equation.primitive.name != "gather":
        return jnp.any(outside)
    return jnp.expand_dims(outside, equation.params["dimension_numbers"].offset_dims)


def _reads_computed_index(equation: JaxprEqn, are_computed: list[bool]) -> bool:
    if not _is_indexing(equation):
        return False
    return any(are_computed[1:]) if equation.primitive.name == "dynamic_slice" else are_computed[1]


def _is_indexing(equation: JaxprEqn) -> bool:
    """Whether this reads or writes at indices, other than with a mode= that asks for clipping or filling.

    JAX traces x.at[k].get(mode="clip") for one k exactly as x[k], and mode="drop" as a plain update.
    """
    name = equation.primitive.name
    mode = getattr(equation.params.get("mode"), "name", "")
    return (
        name == "dynamic_slice"
        or (name == "gather" and mode == "PROMISE_IN_BOUNDS")
        or (name.startswith("scatter") and mode != "CLIP")
    )


def _overruns(equation: JaxprEqn, operands: Sequence[Any]) -> list[tuple[int, Array]]:
    """For each axis whose indices are known: its size, and which of them lie outside it."""
    shape: tuple[int, ...] = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    if equation.primitive.name == "dynamic_slice":
        starts = {axis: start for axis, start in enumerate(operands[1:]) if start is not None}
    elif operands[1] is None:
        return []
    else:
        numbers = equation.params["dimension_numbers"]
        is_read = equation.primitive.name == "gather"
        axes = numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims
        indices = operands[1] if is_traced(operands[1]) else np.asarray(operands[1])
        starts = {axis: indices[..., k] for k, axis in enumerate(axes)}
    return [(shape[axis], (start < 0) | (start >= shape[axis])) for axis, start in starts.items()]
