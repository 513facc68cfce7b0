"""A call from one program to another that is chosen only when it runs, so that each is compiled by itself."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.unstable import Primitive, ShapedArray, batching

T = TypeVar("T")
_linked_call = Primitive("linked_call")
_linked_call.multiple_results = True
_linked_call.def_abstract_eval(
    lambda *_, avals, given, batch: [ShapedArray((*batch, *a.shape), a.dtype) for a in avals]
)


def linked_call(link: Array, arguments: object, example: T) -> T:
    """The result, in the form of `example`, of the program whose addresses from `Linked.block` are `link`."""
    leaves = jax.tree.leaves(arguments)
    results, tree = jax.tree.flatten(example)
    forms = lambda arrays: tuple(ShapedArray(np.shape(a), jax.typeof(a).dtype) for a in arrays)
    return jax.tree.unflatten(
        tree, _linked_call.bind(link, *leaves, avals=forms(results), given=forms(leaves), batch=())
    )


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, batch: tuple[int, ...], **params: object
) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(operands, axes, strict=True) if axis is not None)
    moved = [batching.bdim_at_front(a, axis, size) for a, axis in zip(operands[1:], axes[1:], strict=True)]
    results = _linked_call.bind(operands[0], *moved, batch=(size, *batch), **params)
    return results, [0] * len(results)


batching.primitive_batchers[_linked_call] = _batched
