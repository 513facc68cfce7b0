"""Enclosures of derivatives, which are finite only on boxes where the function is proved to be smooth.

JAX differentiates where(t < 3, a, b) branch by branch, and the result says nothing of the jump at t = 3. So
smoothness is decided apart, from the function before it is differentiated: its value is enclosed with the
rule that a switch which may happen in the box gives NaN. Where that value is NaN, no derivative is bounded.
`enclosed_branches` gives up less: there it bounds the derivatives of each branch.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.atoms import atom, is_switch, ramp_power
from sthybrid.intervals.branches import on_branches
from sthybrid.intervals.interpreter import enclosure
from sthybrid.intervals.rewriting import rewritten
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.idle import gated
from sthybrid.numerics.tracing.jaxprs import walk
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, jaxpr_as_fun, without_unused

_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "reshape", "squeeze", "broadcast_in_dim"}

Tree = TypeVar("Tree")


class EnclosedBranches(Protocol):
    """What `enclosed_branches` returns. Its first result is the PyTree of derivatives, in Intervals."""

    def __call__(
        self, around: tuple[Interval, ...], *boxes: Interval | Array
    ) -> tuple[Any, Array | None]: ...


def enclosed_derivatives(
    function: Callable[..., Array],
    differentiate: Callable[..., Any],
    *,
    varying: int,
    smooth_in: Collection[int],
    of_gradient: bool = False,
) -> Callable[..., Any]:
    """The enclosure of `differentiate(function, *arguments)`, as a function of Intervals and exact arrays.

    `function` takes the same arguments and returns one array. Its first `varying` arguments may be Intervals,
    and `smooth_in` gives the places of those in which it is differentiated. With `of_gradient`, the first
    derivative is in argument 0, so a term of the function that lacks that argument need not be smooth.
    """

    def with_check(*arguments: Array) -> tuple[object, Array | None]:
        traced = jax.make_jaxpr(rewritten(function, varying))(*arguments)
        derivatives = differentiate(lambda *at: jaxpr_as_fun(traced)(*at)[0], *arguments)
        return derivatives, _unless_switching(traced, arguments, smooth_in, of_gradient)[0]

    def over(*boxes: Interval | Array) -> object:
        derivatives, check = enclosure(with_check)(*boxes)
        return derivatives if check is None else _known_where(check, derivatives)

    return over


def enclosed_branches(
    function: Callable[..., Array], differentiate: Callable[..., Any], *, varying: int
) -> EnclosedBranches:
    """Like `enclosed_derivatives`, for a gradient and its first two derivatives, where there may be kinks.

    The function returned takes the boxes, and larger ones `around` the first `varying` of them. It gives
    enclosures that hold for every branch met in the larger boxes, and whether only one is met. That is None
    for a function without a switch.
    """

    def with_checks(*both: Array) -> tuple[object, Array | None, Array | None]:
        arguments = both[varying:]
        around = (*both[:varying], *both[2 * varying :])
        traced = jax.make_jaxpr(rewritten(function, varying))(*arguments)
        # A kink needs no gate, since `on_branches` keeps its two sides apart.
        derivatives = functools.partial(
            differentiate, gated(traced, unless_reading=frozenset(range(varying)))
        )
        strict, plain = _unless_switching(traced, around, range(varying), True, order=3)
        if strict is None:
            return derivatives(*arguments), None, None
        derived, tree = jax.make_jaxpr(derivatives, return_shape=True)(*arguments)
        found = on_branches(without_unused(derived), arguments, around)
        return jax.tree.unflatten(jax.tree.structure(tree), found), strict, plain

    def over(around: tuple[Interval, ...], *boxes: Interval | Array) -> tuple[object, Array | None]:
        derivatives, strict, plain = enclosure(with_checks)(*around, *boxes)
        if strict is None:
            return derivatives, None
        return _known_where(plain, derivatives), strict.lo <= strict.hi

    return over


def _known_where(check: Interval, derivatives: Tree) -> Tree:
    def known(derivative: Interval) -> Interval:
        new_axes = range(check.lo.ndim, derivative.lo.ndim)
        return ia.known_if(jnp.expand_dims(check.lo <= check.hi, new_axes), derivative)

    return jax.tree.map(known, derivatives, is_leaf=lambda node: isinstance(node, Interval))


class _Tracked(NamedTuple):
    strict: Array  # NaN where a switch may happen
    plain: Array
    moves: bool = False  # it depends on an argument in which the function must be smooth
    switches: bool = False  # it depends on a switch that moves


class _Split(NamedTuple):
    whole: _Tracked
    part: _Tracked | None  # the same without its terms that lack argument 0; None if all lack it


def _unless_switching(
    traced: ClosedJaxpr,
    arguments: tuple[Array, ...],
    smooth_in: Collection[int],
    of_gradient: bool,
    order: int = 0,
) -> tuple[Array | None, Array | None]:
    """A value whose enclosure is NaN on every box in which the function may switch, and the plain value.

    Both are None if it never switches. max(u, 0)^p counts as a switch if p is less than `order`.
    """
    terms = [_Tracked(value, value, place in smooth_in) for place, value in enumerate(arguments)]
    splits = [_Split(term, None if place else term) for place, term in enumerate(terms)]
    rule = functools.partial(_split, order)
    (result,) = walk(traced, splits, rule, lambda value: _Split(_Tracked(value, value), None))
    term = result.part if of_gradient else result.whole
    return term[:2] if term is not None and term.switches else (None, None)


def _split(order: int, equation: JaxprEqn, operands: list[_Split]) -> list[_Split]:
    name = equation.primitive.name
    wholes = _strictly(order, equation, [operand.whole for operand in operands])
    lacking = [operand.part is None for operand in operands]
    if all(lacking):
        return [_Split(whole, None) for whole in wholes]
    is_scaling = (name == "mul" and any(lacking)) or (name == "div" and lacking[1])
    if name in _LINEAR:
        terms = [operand.part or _zero_like(operand.whole) for operand in operands]
    elif is_scaling:
        terms = [operand.part or operand.whole for operand in operands]
    else:
        return [_Split(whole, whole) for whole in wholes]
    return [_Split(*pair) for pair in zip(wholes, _strictly(order, equation, terms), strict=True)]


def _zero_like(term: _Tracked) -> _Tracked:
    zero = jnp.zeros_like(term.plain)
    return _Tracked(zero, zero)


def _strictly(order: int, equation: JaxprEqn, terms: list[_Tracked]) -> list[_Tracked]:
    """A kink inside a condition is none of the function's: abs(u) < 1 does not switch at u = 0."""
    moves = any(term.moves for term in terms)
    switches = any(term.switches for term in terms)
    plain = apply(equation, [term.plain for term in terms])
    if jnp.result_type(plain[0]) == jnp.bool_:
        return [_Tracked(truth, truth, moves) for truth in plain]
    strict = apply(equation, [term.strict for term in terms]) if switches else plain
    if (is_switch(equation) or ramp_power(equation) < order) and terms[-1].moves:
        return [_Tracked(atom("off_switch", strict[0], terms[-1].plain), plain[0], True, True)]
    return [_Tracked(*pair, moves, switches) for pair in zip(strict, plain, strict=True)]
