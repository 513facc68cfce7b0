"""The Taylor series of the solution of x' = f(x, t), as instructions on single numbers.

The flow is first written out as usual. Each instruction that moves with x or t then gets its higher terms
from a recurrence (Jorba and Zou, A software package for the numerical integration of ODEs by means of
high-order Taylor methods, 2005). Comparisons and roundings keep the values that they have at the start.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.programs.assembly import REAL, Cell, Number, Unfit
from sthybrid.compiler.programs.storage import Storage
from sthybrid.numerics.elementary import FUNCTIONS
from sthybrid.numerics.precision import Array
from sthybrid.numerics.unstable import Primitive, ShapedArray, ad, in_plain_primitives, jaxpr_as_fun

_series = Primitive("series")
_series.multiple_results = True
_series.def_abstract_eval(
    lambda *avals, request: [
        ShapedArray((request.order, *avals[-3].shape), REAL),
        *request.field.out_avals[1:],
    ]
)
_LINEAR = ("fadd", "fsub", "select", "fabs")
_FROZEN = ("floor", "ceil", "rint", "round")


@dataclass(frozen=True, eq=False)
class Request:
    """`field` is a trace whose last arguments are x and t, and whose first result is the flow."""

    field: Any
    order: int
    most: int  # instructions that the whole program may then have
    is_optional: bool  # a series that cannot be written is then NaN, and otherwise raises Unfit


def series(request: Request, *arguments: Any, h: Array) -> list[Array]:
    """The terms of x(t + h) - x(t) from the first order on, and then the other results of the field.

    Only a program can compute this. The terms have forward derivatives, and the other results have none.
    """
    return _series.bind(*arguments, h, request=request)


def _differentiated(
    operands: Sequence[Array], tangents: Sequence[Array], *, request: Request
) -> tuple[list[Array], list[Array | ad.Zero]]:
    """The tangent of the series is the series of the variational equation, which is solved beside x."""
    *fixed, x, t, h = operands
    *d_fixed, dx, dt, dh = tangents
    given = {k: tangent for k, tangent in enumerate(d_fixed) if not isinstance(tangent, ad.Zero)}

    def variational(fixed: list[Array], given: dict[int, Array], dt: Array, pair: Array, t: Array) -> Any:
        def field(moving: dict[int, Array], x: Array, t: Array) -> tuple[Array, list[Array]]:
            flow, *others = jaxpr_as_fun(request.field)(*(dict(enumerate(fixed)) | moving).values(), x, t)
            return flow, others

        at = {k: fixed[k] for k in given}, pair[: len(x)], t
        flow, d_flow, others = jax.jvp(field, at, (given, pair[len(x) :], dt), has_aux=True)
        return jnp.concatenate([flow, d_flow]), *others

    pair = jnp.concatenate([x, ad.instantiate_zeros(dx)])
    arguments = fixed, given, ad.instantiate_zeros(dt), pair, t
    wider = replace(request, field=in_plain_primitives(variational, arguments)[0])
    both, *others = series(wider, *jax.tree.leaves(arguments), h=h)
    terms, d_terms = jnp.split(both, 2, axis=1)
    if not isinstance(dh, ad.Zero):  # the term of order k has the factor h^k
        d_terms += np.arange(1.0, request.order + 1)[:, None] * (dh / h) * terms
    return [terms, *others], [d_terms, *(ad.Zero(jax.typeof(other).to_tangent_aval()) for other in others)]


ad.primitive_jvps[_series] = _differentiated


def written(storage: Storage, call: Callable[..., Any], operands: Sequence[Any], request: Request) -> Any:
    """The instructions of `series`. `call` writes those of a jaxpr."""
    *fixed, x, t, h = operands
    try:
        return _Expansion(storage, call).solution(request, fixed, [*storage.numbers(x), t.item()], h.item())
    except Unfit:
        if not request.is_optional:
            raise
        shapes = [(request.order, *x.shape), *(aval.shape for aval in request.field.out_avals[1:])]
        return [np.full(shape, math.nan, object) for shape in shapes]


class _Expansion:
    """`terms` has a list for each cell that moves. A term that is known to vanish is the number 0."""

    def __init__(self, storage: Storage, call: Callable[..., Any]) -> None:
        self._assembler, self._do, self._call = storage.assembler, storage.of[REAL], call
        self._terms: dict[Cell, list[Number]] = {}
        self._slopes: dict[Cell, list[Number]] = {}  # of a function, by each of its operands

    def solution(self, request: Request, fixed: list[Any], start: list[Number], h: Number) -> list[Any]:
        assembler, do = self._assembler, self._do
        # Copies, so that nothing which was computed from x before is taken to be a constant.
        *x, t = seeds = [assembler.fresh("fadd double {}, {}", number, -0.0) for number in start]
        self._terms |= {seed: [seed] for seed in seeds}
        first = len(assembler.rows)
        (rates, *others), moving = self._marked(
            request.field, [*fixed, np.array(x, object), np.array(t, object)]
        )
        cells = self._needed(flow := list(rates.flat), moving)
        self._check(assembler.rows[first:], set(flow))
        products = sum(map(self._products, cells))
        if assembler.count + request.order * (len(cells) + products * request.order // 2) > request.most:
            raise Unfit("its Taylor series is too long")
        for k in range(1, request.order + 1):
            factor = do.div(h, float(k))
            for seed, rate in zip(x, flow, strict=True):
                self._terms[seed].append(self._sum([(self._term(rate, k - 1), factor)]))
            self._terms[t].append(h if k == 1 else 0.0)
            if k < request.order:  # the flow's term of order k serves only the state's next one
                for cell in cells:
                    self._terms[cell].append(self._next(cell, k))
        return [np.array([self._terms[seed][1:] for seed in x], object).T, *others]

    def _marked(self, traced: Any, arguments: list[Any]) -> tuple[list[Any], list[Cell]]:
        """The results of a trace, and those of its new cells that move."""
        first, moving = len(self._assembler.rows), []
        results = self._call(traced, arguments)
        for cell in self._assembler.rows[first:]:
            is_real = cell.template.startswith(("fadd", "fsub", "fmul", "fdiv", "select", "call double"))
            if is_real and _operation(cell) not in _FROZEN and any(map(self._moves, cell.operands)):
                self._terms[cell] = [cell]
                moving.append(cell)
        return results, moving

    def _check(self, cells: list[Cell], flow: set[Number]) -> None:
        """Refuse a flow in which a moving number goes where it cannot be followed."""
        for cell in itertools.dropwhile(lambda cell: cell not in flow, reversed(cells)):
            if cell.template.startswith(("phi", "store", "bitcast")) and any(map(self._moves, cell.operands)):
                raise Unfit("its flow has a loop, a branch or an index that is not known beforehand")

    def _needed(self, flow: list[Number], moving: list[Cell]) -> list[Cell]:
        """The moving cells on which the flow depends, with the slopes of functions, in their order."""
        needed, pending = set(), list(flow)
        while pending:
            if self._moves(cell := pending.pop()) and cell not in needed:
                needed.add(cell)
                if (name := _operation(cell)) not in (*_LINEAR, "fmul", "fdiv", "sqrt"):
                    last, moves = cell.operands[-1], tuple(map(self._moves, cell.operands))
                    whole = int(last) if name == "pow" and type(last) is float and last.is_integer() else 0
                    operands = [np.array(a, object) for a in (cell, *cell.operands)]
                    slopes, more = self._marked(_slopes(name, len(moves), whole), operands)
                    self._slopes[cell] = [slope.item() for slope in itertools.compress(slopes, moves)]
                    moving += more
                pending += [*cell.operands, *self._slopes.get(cell, ())]
        return [cell for cell in moving if cell in needed]

    def _products(self, cell: Cell) -> int:
        """How many products of two series its recurrence has."""
        name, moves = _operation(cell), list(map(self._moves, cell.operands))
        if name in _LINEAR:
            return 0
        if name == "fmul":
            return int(all(moves))
        count = int(moves[-1])
        if name == "atan2":  # it has a slope by its first operand too
            count += 1
        return count

    def _next(self, cell: Cell, k: int) -> Number:
        """The term of order k, from the lower ones and from those of its operands."""
        do, name, term, own = self._do, _operation(cell), self._term, self._terms[cell]
        *_, a, b = None, *cell.operands
        if name in ("fadd", "fsub"):
            return (do.add if name == "fadd" else do.sub)(term(a, k), term(b, k))
        if name == "fabs":  # at 0 it takes the same side as max(b, 0), which matters in a softplus
            return self._sum([(term(b, k), do.select(do.gt(b, 0.0), 1.0, -1.0))])
        if name == "select":
            return do.select(cell.operands[0], term(a, k), term(b, k))
        if name == "fmul":
            return self._product(a, b, k, range(k + 1))
        if name == "fdiv":  # the quotient times b is a
            rest = do.sub(term(a, k), self._product(cell, b, k, range(k)))
            return self._sum([(rest, do.div(1.0, b))])
        if name == "sqrt":  # its square is b
            rest = do.sub(term(b, k), self._product(cell, cell, k, range(1, k)))
            return self._sum([(rest, do.div(0.5, own[0]))])
        # By the chain rule, its derivative is the sum of each slope times the derivative of that operand.
        pairs = [
            (self._sum([(term(operand, j), float(j))]), term(slope, k - j))
            for j in _newest_last(range(1, k + 1), k)
            for operand, slope in zip(filter(self._moves, cell.operands), self._slopes[cell], strict=True)
        ]
        return self._sum([(self._sum(pairs), 1 / k)])

    def _product(self, a: Number, b: Number, k: int, orders: Iterable[int]) -> Number:
        """The sum of the products of term j of `a` and term k - j of b. A square has each product twice."""
        pairs = lambda orders: [(self._term(a, j), self._term(b, k - j)) for j in _newest_last(orders, k)]
        if a is not b:
            return self._sum(pairs(orders))
        half = self._sum(pairs(j for j in orders if 2 * j < k))
        middle = pairs([k // 2]) if k % 2 == 0 else []  # the one product that has no twin
        return self._sum([*middle, (half, 2.0)])

    def _sum(self, pairs: Iterable[tuple[Number, Number]]) -> Number:
        """The sum of their products. A vanishing factor wins even over one that is not finite."""
        return self._do.dot((a, b) for a, b in pairs if a != 0 and b != 0)

    def _moves(self, number: Number) -> bool:
        return type(number) is Cell and number in self._terms

    def _term(self, number: Number, k: int) -> Number:
        if k == 0:
            return number
        return self._terms[number][k] if self._moves(number) else 0.0


def _newest_last(orders: Iterable[int], k: int) -> list[int]:
    """A processor can then start on a sum before its last terms are known."""
    return sorted(orders, key=lambda j: max(j, k - j))


def _operation(cell: Cell) -> str:
    """Its opcode, or the name of the function that it calls."""
    word, _, rest = cell.template.partition(" ")
    return word if word != "call" else rest[rest.index("@") + 1 : rest.index("(")].split(".")[-2:][0]


@functools.cache
def _slopes(name: str, count: int, whole: int) -> Any:
    """The trace of the slopes, from the value and the operands. `whole` is a known whole exponent, or 0."""
    if name == "fmod":
        slopes: Any = lambda f, y, a, b: [1.0, f.round((y - a) / b)]
    elif whole > 0:  # such a power has a slope at 0 too
        slopes = lambda f, y, a, b: [b * a ** (whole - 1), 0.0]
    elif name in FUNCTIONS:
        slopes = FUNCTIONS[name].slopes
    else:
        raise Unfit(f"{name} has no Taylor series")
    return in_plain_primitives(functools.partial(slopes, lax), [np.float64(1)] * (1 + count))[0]
