"""Seeing a value as c + sum of a_i u_i², or as c + sum of a_i exp(u_i), with c and the a_i constant.

Powers and logarithms of such sums are norms, softplus and logsumexp in disguise.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.intervals.atoms import atom
from sthybrid.numerics.precision import Array

_MOST_TERMS = 1000


@dataclass(eq=False)
class Node:
    """One value of a traced function, with the operation that made it."""

    value: Array
    varies: bool  # whether it depends on what the function will be differentiated in
    name: str = ""
    operands: tuple["Node", ...] = ()
    params: dict[str, Any] = field(default_factory=dict)
    number: np.ndarray | None = None  # its NumPy value, if it is written in the function
    switching_functions: tuple[Array, ...] = ()  # a truth value switches only where one of these vanishes

    @property
    def sign(self) -> int:
        """1 or -1 if every entry is known to have that sign, and else 0."""
        if self.number is None:
            return 0
        return int(np.all(self.number > 0)) - int(np.all(self.number < 0))

    def under(self, *names: str) -> "Node | None":
        """u, if this is names[0](names[1](... u))."""
        node = self
        for name in names:
            if node.name != name:
                return None
            node = node.operands[0]
        return node


class Summand(NamedTuple):
    """weight * kind(part). A row is many terms, along a last axis of both."""

    weight: Array | float
    part: Array
    sign: int  # of the weight, or 0 if it is not known
    is_row: bool = False


class Sum(NamedTuple):
    """offset + the sum of the terms, where kind is "square" or "exp"."""

    kind: str
    terms: list[Summand]
    offset: Array | float | None = None  # None for no offset
    offset_signs: frozenset[int] = frozenset()

    @property
    def signs(self) -> set[int]:
        return {term.sign for term in self.terms} | self.offset_signs

    @property
    def is_simple(self) -> bool:
        """Whether this is c + a kind(u)."""
        return len(self.terms) == 1 and not self.terms[0].is_row and self.offset is not None

    @property
    def constant(self) -> Array | float:
        """The offset, of a sum that is known to have one."""
        assert self.offset is not None
        return self.offset

    def through(self, tight: Callable[["Sum"], Array], plain: Callable[[Array], Array]) -> Array | None:
        """`tight(self)` where weights and offset are positive, and else `plain` of the sum's value.

        Signs that depend on parameters are known only at run time. Each form is then given harmless
        numbers where the other one is chosen, since NaN would spread into the derivative.
        """
        if -1 in self.signs:
            return None
        if self.signs == {1}:
            return tight(self)
        numbers = [jnp.min(t.weight, -1) if t.is_row else t.weight for t in self.terms]
        if self.offset is not None:
            numbers.append(self.offset)
        good = product(atom("surely_positive", number) for number in numbers)
        value = 0.0 if self.offset is None else self.offset
        safe = []
        for term in self.terms:
            own = good[..., None] if term.is_row else good
            summand = term.weight * getattr(jnp, self.kind)((1 - own) * term.part)
            value = value + (jnp.sum(summand, -1) if term.is_row else summand)
            safe.append(term._replace(weight=own * term.weight + (1 - own)))
        offset = None if self.offset is None else good * self.offset + (1 - good)
        return good * tight(Sum(self.kind, safe, offset)) + (1 - good) * plain((1 - good) * value + good)

    def plus(self, value: Array | float, sign: int) -> "Sum":
        offset = value if self.offset is None else jnp.add(self.offset, value)
        return self._replace(offset=offset, offset_signs=self.offset_signs | {sign})


def product(factors: Iterable[Array]) -> Array:
    """That of one or more arrays."""
    return functools.reduce(operator.mul, factors)


def as_sum(root: Node, kind: str) -> Sum | None:
    """`root` as a Sum of this kind, if it is one."""
    pending: list[tuple[Node, Array | float, int]] = [(root, 1.0, 1)]
    found = Sum(kind, [])
    while pending:
        node, weight, sign = pending.pop()
        if not node.varies:
            found = found.plus(jnp.multiply(weight, node.value), sign * node.sign)
        elif (branches := _branches(node, weight, sign)) and len(pending) + len(found.terms) < _MOST_TERMS:
            pending += branches
        elif (term := _term(node, kind)) is not None:
            weight = jnp.asarray(weight)[..., None] * term.weight if term.is_row else weight
            found.terms.append(term._replace(weight=weight, sign=sign * term.sign))
        else:
            return None
    return found


def _branches(node: Node, weight: Array | float, sign: int) -> list[tuple[Node, Array | float, int]] | None:
    """The operands of a linear operation, each with its weight and that weight's sign."""
    if node.name == "neg":
        return [(node.operands[0], -weight, -sign)]
    if node.name not in ("add", "sub", "mul", "div"):
        return None
    a, b = node.operands
    if node.name in ("add", "sub"):
        return [(a, weight, sign), (b, weight, sign) if node.name == "add" else (b, -weight, -sign)]
    if node.name == "div":
        return None if b.varies else [(a, jnp.divide(weight, b.value), sign * b.sign)]
    a, b = (b, a) if b.varies else (a, b)
    return None if b.varies else [(a, jnp.multiply(weight, b.value), sign * b.sign)]


def _term(node: Node, kind: str) -> Summand | None:
    """A square, an exponential, or a sum of them along axes."""
    if node.name == "reduce_sum" and (inner := as_sum(node.operands[0], kind)) and inner.offset is None:
        axes = node.params["axes"]
        shape = jnp.shape(node.operands[0].value)

        def flat(value: Array | float, term: Summand) -> Array:
            width = term.part.shape[-1] if term.is_row else 1
            rows = jnp.broadcast_to(value if term.is_row else jnp.asarray(value)[..., None], (*shape, width))
            return jnp.moveaxis(rows, axes, range(-len(axes), 0)).reshape(*jnp.shape(node.value), -1)

        weights = jnp.concatenate([flat(term.weight, term) for term in inner.terms], -1)
        parts = jnp.concatenate([flat(term.part, term) for term in inner.terms], -1)
        return Summand(weights, parts, min(inner.signs) if len(inner.signs) == 1 else 0, is_row=True)
    twice = len(node.operands) == 2 and node.operands[0] is node.operands[1]
    is_vector_squared = twice and node.name == "dot_general" and jnp.ndim(node.operands[0].value) == 1
    if kind == "square" and is_vector_squared:
        return None if jnp.ndim(node.value) else Summand(1.0, node.operands[0].value, 1, is_row=True)
    is_square = (node.name == "mul" and twice) or (node.name == "integer_pow" and node.params["y"] == 2)
    if node.name == kind or (kind == "square" and is_square):
        return Summand(1.0, node.operands[0].value, 1)
    return None
