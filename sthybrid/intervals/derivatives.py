"""Enclosures of derivatives, which are finite only on boxes where the function is proved to be smooth.

JAX differentiates where(t < 3, a, b) branch by branch, and the result says nothing of the jump at t = 3. So
smoothness is decided apart, from the function before it is differentiated: its value is enclosed with the
rule that a switch which may happen in the box gives NaN. Where that value is NaN, no derivative is bounded.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.atoms import atom, is_seam
from sthybrid.intervals.interpreter import enclosure
from sthybrid.intervals.rewriting import rewritten
from sthybrid.numerics.tracing.jaxprs import walk
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, apply, jaxpr_as_fun

_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "reshape", "squeeze", "broadcast_in_dim"}


def enclosed_derivatives(
    function: Callable[..., Any],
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

    def with_check(*arguments: Any) -> tuple[Any, Any]:
        traced = jax.make_jaxpr(rewritten(function, varying))(*arguments)
        derivatives = differentiate(lambda *at: jaxpr_as_fun(traced)(*at)[0], *arguments)
        return derivatives, _unless_switching(traced, arguments, smooth_in, of_gradient)

    def over(*boxes: Any) -> Any:
        derivatives, check = enclosure(with_check)(*boxes)
        if check is None:
            return derivatives

        def where_smooth(derivative: Interval) -> Interval:
            new_axes = range(check.lo.ndim, derivative.lo.ndim)
            return ia.known_if(jnp.expand_dims(check.lo <= check.hi, new_axes), derivative)

        return jax.tree.map(where_smooth, derivatives, is_leaf=lambda node: isinstance(node, Interval))

    return over


class _Tracked(NamedTuple):
    value: Any
    moves: bool = False  # it depends on an argument in which the function must be smooth
    switches: bool = False  # it depends on a switch that moves


class _Split(NamedTuple):
    whole: _Tracked
    part: _Tracked | None  # the same without its terms that lack argument 0; None if all lack it


def _unless_switching(
    traced: ClosedJaxpr, arguments: tuple[Any, ...], smooth_in: Collection[int], of_gradient: bool
) -> Any:
    """A value whose enclosure is NaN on every box in which the function may switch; None if it never does."""
    terms = [_Tracked(value, place in smooth_in) for place, value in enumerate(arguments)]
    splits = [_Split(term, None if place else term) for place, term in enumerate(terms)]
    (result,) = walk(traced, splits, _split, lambda value: _Split(_Tracked(value), None))
    term = result.part if of_gradient else result.whole
    return term.value if term is not None and term.switches else None


def _split(equation: JaxprEqn, operands: list[_Split]) -> list[_Split]:
    name, wholes = equation.primitive.name, _strictly(equation, [operand.whole for operand in operands])
    lacking = [operand.part is None for operand in operands]
    if all(lacking):
        return [_Split(whole, None) for whole in wholes]
    if name in _LINEAR:
        terms = [operand.part or _Tracked(jnp.zeros_like(operand.whole.value)) for operand in operands]
    elif (name == "mul" and any(lacking)) or (name == "div" and lacking[1]):
        terms = [operand.part or operand.whole for operand in operands]
    else:
        return [_Split(whole, whole) for whole in wholes]
    return [_Split(*pair) for pair in zip(wholes, _strictly(equation, terms), strict=True)]


def _strictly(equation: JaxprEqn, terms: list[_Tracked]) -> list[_Tracked]:
    values = [term.value for term in terms]
    if is_seam(equation) and terms[1].moves:
        return [_Tracked(atom("off_seam", *values), True, True)]
    moves, switches = any(term.moves for term in terms), any(term.switches for term in terms)
    return [_Tracked(result, moves, switches) for result in apply(equation, values)]
