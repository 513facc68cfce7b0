"""Seeing a value as c + sum of a_i u_i², or as c + sum of a_i exp(u_i), with c and the a_i constant.

Powers and logarithms of such sums are norms, softplus and logsumexp in disguise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.intervals.atoms import atom


@dataclass(eq=False)
class Node:
    """One value of a traced function, with the operation that made it."""

    value: Any
    varies: bool  # whether it depends on what the function will be differentiated in
    name: str = ""
    operands: tuple["Node", ...] = ()
    params: dict[str, Any] = field(default_factory=dict)
    number: Any = None  # its NumPy value, if it is written in the function
    seams: tuple[Any, ...] = ()  # a truth value switches only where one of these vanishes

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


class Sum(NamedTuple):
    """offset + the sum over the last axis of weights * kind(parts), where kind is "square" or "exp"."""

    kind: str
    offset: Any  # None for no offset
    weights: Any
    parts: Any
    weight_signs: set[int]
    offset_signs: set[int]

    @property
    def count(self) -> int:
        return self.parts.shape[-1]

    def through(self, tight: Callable[["Sum"], Any], plain: Callable[[Any], Any]) -> Any:
        """`tight(self)` where weights and offset are positive, and else `plain` of the sum's value.

        Signs that depend on parameters are known only at run time. Each form is then given harmless
        numbers where the other one is chosen, since NaN would spread into the derivative.
        """
        if (signs := self.weight_signs | self.offset_signs) == {1} or -1 in signs:
            return None if -1 in signs else tight(self)
        least = jnp.min(self.weights, -1)
        good = (
            atom("surely_positive", least if self.offset is None else jnp.minimum(least, self.offset)) > 0.5
        )
        safe = self._replace(
            offset=None if self.offset is None else jnp.where(good, self.offset, 1.0),
            weights=jnp.where(good[..., None], self.weights, 1.0),
        )
        terms = self.weights * getattr(jnp, self.kind)(jnp.where(good[..., None], 0.0, self.parts))
        value = jnp.sum(terms, -1) if self.offset is None else jnp.sum(terms, -1) + self.offset
        return jnp.where(good, tight(safe), plain(jnp.where(good, 1.0, value)))

    def plus_one(self) -> "Sum":
        offset = jnp.ones(self.parts.shape[:-1]) if self.offset is None else self.offset + 1.0
        return self._replace(offset=offset, offset_signs=self.offset_signs | {1})


def as_sum(root: Node, kind: str) -> Sum | None:
    """`root` as a Sum of this kind, if it is one."""
    pending: list[tuple[Node, Any, int]] = [(root, 1.0, 1)]
    offsets, pieces = [], []
    while pending:
        node, weight, sign = pending.pop()
        if not node.varies:
            offsets.append((jnp.multiply(weight, node.value), sign * node.sign))
        elif (branches := _branches(node, weight, sign)) is not None and len(pending) + len(pieces) < 1000:
            pending += branches
        elif (piece := _term(node, kind)) is not None:
            signs = {sign * own for own in piece.weight_signs}
            pieces.append((jnp.asarray(weight)[..., None] * piece.weights, piece.parts, signs))
        else:
            return None
    shape = jnp.shape(root.value)

    def joined(place: int) -> Any:
        return jnp.concatenate([jnp.broadcast_to(p[place], (*shape, p[1].shape[-1])) for p in pieces], -1)

    offset = (
        jnp.broadcast_to(sum((value for value, _ in offsets[1:]), offsets[0][0]), shape) if offsets else None
    )
    return Sum(
        kind, offset, joined(0), joined(1), set().union(*(p[2] for p in pieces)), {s for _, s in offsets}
    )


def _branches(node: Node, weight: Any, sign: int) -> list[tuple[Node, Any, int]] | None:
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


def _term(node: Node, kind: str) -> Sum | None:
    """A square, an exponential, or a sum of them along axes."""
    if node.name == "reduce_sum" and (inner := as_sum(node.operands[0], kind)) and inner.offset is None:
        axes = node.params["axes"]
        flat = lambda rows: jnp.moveaxis(rows, axes, range(-len(axes), 0)).reshape(*jnp.shape(node.value), -1)
        return inner._replace(weights=flat(inner.weights), parts=flat(inner.parts))
    twice = len(node.operands) == 2 and node.operands[0] is node.operands[1]
    if kind == "square" and twice and node.name == "dot_general" and jnp.ndim(node.operands[0].value) == 1:
        return None if jnp.ndim(node.value) else Sum(kind, None, 1.0, node.operands[0].value, {1}, set())
    is_square = (node.name == "mul" and twice) or (node.name == "integer_pow" and node.params["y"] == 2)
    if node.name == kind or (kind == "square" and is_square):
        return Sum(kind, None, 1.0, jnp.asarray(node.operands[0].value)[..., None], {1}, set())
    return None
