"""Between a user's PyTree of numbers and the flat vector that the solvers work on."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import is_traced
from sthybrid.numerics.precision import Array, as_array, as_reals, warn_if_single


def _is_array(tree: Any) -> bool:
    """A list of numbers is a vector, not a container."""
    return isinstance(tree, list) and all(np.isscalar(v) or _is_array(v) or _is_0d(v) for v in tree)


def _is_0d(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def joined(pieces: Sequence[Array]) -> Any:
    """Their entries as one vector: NumPy, unless one of them is traced."""
    if any(map(is_traced, pieces)):
        return _joined(pieces)
    return np.concatenate([piece.reshape(-1) for piece in pieces]) if pieces else np.zeros(0)


@partial(jax.jit, inline=True)  # outside jit, each operation of its own would cost as much as all of them
def _joined(pieces: Sequence[Array]) -> jax.Array:
    return jnp.concatenate([jnp.asarray(piece, np.float64).reshape(-1) for piece in pieces])


@dataclass(frozen=True)
class Layout:
    """The shape of a PyTree: an array, a dictionary (kept in its own order) or another container."""

    shape: tuple[int, ...] = ()
    keys: tuple[Any, ...] | None = None  # of the children; None for an array
    children: tuple["Layout", ...] = ()
    container: Any = None  # a PyTreeDef one level deep; None for an array or a dictionary

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        if isinstance(tree, Mapping):
            return cls(keys=tuple(tree), children=tuple(cls.of(value) for value in tree.values()))
        if _is_array(tree):
            return cls(shape=np.shape(jax.tree.map(lambda _: 0.0, tree)))
        if jax.tree_util.all_leaves([tree]):
            return cls(shape=np.shape(tree))
        pairs, container = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
        keys = tuple(getattr(path[0], "name", index) for index, (path, _) in enumerate(pairs))
        return cls(keys=keys, children=tuple(cls.of(value) for _, value in pairs), container=container)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape) if self.keys is None else sum(child.size for child in self.children)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """One name an entry of the vector: "h", "x[0]", "plant.v"."""
        return tuple(name[1:] if name.startswith(".") else "x" + name for name in self.suffixes())

    def suffixes(self) -> Iterator[str]:
        if self.keys is None:
            yield from (f"[{','.join(map(str, at))}]" if at else "" for at in np.ndindex(self.shape))
        for key, child in zip(self.keys or (), self.children, strict=True):
            yield from ((f".{key}" if isinstance(key, str) else f"[{key}]") + end for end in child.suffixes())

    def unflatten(self, vector: Any) -> Any:
        """The PyTree of a NumPy or JAX vector. Leading axes are carried into every leaf."""
        if self.keys is None:
            if not self.shape:
                return vector[..., 0][()]
            return vector.reshape(*vector.shape[:-1], *self.shape)
        ends = [0, *itertools.accumulate(child.size for child in self.children)]
        return self._joined(
            [c.unflatten(vector[..., a:b]) for c, a, b in zip(self.children, ends, ends[1:], strict=False)]
        )

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """That of each leaf."""
        return [self.shape] if self.keys is None else [own for c in self.children for own in c.shapes]

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """The leaves of `unflatten(vector)`, in the order of `shapes`."""
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        pairs = zip(ends, self.shapes, strict=True)
        return [vector[..., a:b].reshape((*vector.shape[:-1], *shape)) for (a, b), shape in pairs]

    def with_leaves(self, leaves: Iterator[Any]) -> Any:
        """The PyTree that has the next of these leaves."""
        return (
            next(leaves)
            if self.keys is None
            else self._joined([c.with_leaves(leaves) for c in self.children])
        )

    def _joined(self, parts: list[Any]) -> Any:
        if self.container is None:
            return dict(zip(self.keys or (), parts, strict=True))
        return self.container.unflatten(parts)

    def flatten(self, tree: Any, what: str, fill: Any = None) -> Any:
        """The float64 vector of `tree`: NumPy, unless a leaf is traced.

        A key left out of a dictionary comes from the PyTree `fill`. Errors call the tree `what`.
        """
        return joined([piece for pieces in self.pieces_of(tree, what, fill) for piece in pieces])

    def pieces_of(self, tree: Any, what: str, fill: Any) -> Iterator[list[Array]]:
        """For each leaf, float64 arrays that have its entries. One is traced only if it was given so."""
        if self.keys is None:
            array = self._array(tree, what)
            is_mixed = is_traced(array) and isinstance(tree, list | tuple)
            yield list(map(as_reals, jax.tree.leaves(tree))) if is_mixed else [array]
            return
        fills = [None] * len(self.keys) if fill is None else self._parts(fill, what, None)
        parts = self._parts(tree, what, None if fill is None else fills)
        for key, child, part, default in zip(self.keys, self.children, parts, fills, strict=True):
            yield from child.pieces_of(part, f"{what}, {key}", default)

    def _parts(self, tree: Any, what: str, fills: list[Any] | None) -> list[Any]:
        keys = self.keys or ()
        if self.container is not None:
            parts = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
            if len(parts) == 1 < len(keys) and np.ndim(parts[0]) > 0:
                parts = list(parts[0])
            if isinstance(tree, Mapping) or len(parts) != len(keys):
                raise ModelError(
                    f"{what}: expected {len(keys)} entries, in the same structure (such as a tuple) as the "
                    "model uses."
                )
            return parts
        if not isinstance(tree, Mapping):
            raise ModelError(f"{what}: expected a dictionary with keys among {', '.join(map(str, keys))}.")
        if unknown := tree.keys() - set(keys):
            key = min(unknown, key=str)
            raise ModelError(f"{what}: unknown name {key!r}. {suggestion(key, keys)}")
        if fills is None:
            for key in keys:
                if key not in tree:
                    raise ModelError(f"{what}: {key!r} is missing.")
            return [tree[key] for key in keys]
        return [tree.get(key, default) for key, default in zip(keys, fills, strict=True)]

    def _array(self, value: Any, what: str) -> Any:
        warn_if_single(value, what)
        if np.ma.is_masked(value):
            raise ModelError(f"{what}: an entry is masked, and so has no value. Fill the gap.")
        try:
            array = as_array(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "fiub":
            raise ModelError(f"{what}: expected real numbers, not {value!r}.")
        if array.shape != self.shape and not array.size == self.size == 1:
            raise ModelError(
                f"{what}: expected shape {self.shape}, as in the model's own state or parameters, "
                f"but found shape {array.shape}."
            )
        return as_reals(array)
