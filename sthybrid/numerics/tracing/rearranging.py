"""The primitives that only put entries in other places, for NumPy arrays of any kind of entry."""

from collections.abc import Callable, Sequence

import numpy as np

from sthybrid.numerics.unstable import JaxprEqn


def _broadcast(
    a: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, a.shape, strict=True))
    return np.broadcast_to(a.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _reshape(
    a: np.ndarray, *, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: object
) -> np.ndarray:
    return a.transpose(dimensions or range(a.ndim)).reshape(new_sizes)


def _slice(
    a: np.ndarray,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> np.ndarray:
    return a[tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))]


# Each takes the operands and the parameters of its equation.
REARRANGEMENTS: dict[str, Callable[..., np.ndarray | Sequence[np.ndarray]]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": _reshape,
    "rev": lambda a, *, dimensions: np.flip(a, dimensions),
    "slice": _slice,
    "split": lambda a, *, sizes, axis: np.split(a, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda a, *, dimensions: a.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda a, *, reps: np.tile(a, reps),
    "transpose": lambda a, *, permutation: a.transpose(permutation),
    "unstack": lambda a, *, axis: list(np.moveaxis(a, axis, 0)),
}


def rearranged(equation: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The results of an equation that is one of the `REARRANGEMENTS`."""
    found = REARRANGEMENTS[equation.primitive.name](*map(np.asarray, operands), **equation.params)
    return [np.asarray(own) for own in (found if equation.primitive.multiple_results else [found])]
