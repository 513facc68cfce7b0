"""The primitives that only move entries about. Where the indices are known, they cost no instruction."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from sthybrid.compiler.programs.assembly import REAL, TRUTH, WHOLE, Number, Unfit
from sthybrid.compiler.programs.storage import Storage, Unset, Value
from sthybrid.numerics.tracing.rearranging import REARRANGEMENTS

_Mode = lax.GatherScatterMode
# The last three, and select_if_vmap, are marks that Equinox puts in the loops of Diffrax.
_UNCHANGED = (
    "copy",
    "name",
    "stage",
    "stop_gradient",
    "xla_metadata_value",
    "nonbatchable",
    "nondifferentiable",
    "nondifferentiable_backward",
)


def _pad(a: np.ndarray, fill: np.ndarray, *, padding_config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        places = low + np.arange(a.shape[axis]) * (between + 1)
        size = low + high + a.shape[axis] + between * max(a.shape[axis] - 1, 0)
        moved = np.moveaxis(a, axis, 0)
        inside = (places >= 0) & (places < size)
        padded = np.full((size, *moved.shape[1:]), fill, object)
        padded[places[inside]] = moved[inside]
        a = np.moveaxis(padded, 0, axis)
    return a


# Each takes the operands and the parameters of its equation.
FIXED: dict[str, Callable[..., Any]] = {
    **REARRANGEMENTS,
    **dict.fromkeys(_UNCHANGED, lambda a, **_: a),
    "select_if_vmap": lambda _, a, __: a,
    "empty": lambda *, shape, dtype, **_: np.broadcast_to(
        np.array(Unset() if dtype == REAL else np.zeros((), dtype).item(), object), shape
    ),
    "iota": lambda *, shape, dimension, dtype, **_: np.indices(shape, dtype)[dimension].astype(object),
    "optimization_barrier": lambda *parts: parts,
    "pad": _pad,
}


def gather(
    storage: Storage, dtype: np.dtype, a: Value, indices: np.ndarray, params: dict[str, Any]
) -> np.ndarray:
    window_axes, collapsed, *maps = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    shape = [size for axis, size in enumerate(sizes) if axis not in (*collapsed, *maps[1])]
    found: Any = np.empty((*indices.shape[:-1], *shape), object)
    for batch, start, inside in _starts(storage, a, indices, sizes, params["mode"], *maps):
        window = storage.read(a, start, sizes, dtype)
        if inside is not True:
            fill = dtype.type(params["fill_value"]).item()
            window = np.array(
                [storage.of[dtype].select(inside, number, fill) for number in window.flat], object
            )
        found[(*batch, ...)] = window.reshape(shape)
    return np.moveaxis(found, range(indices.ndim - 1, found.ndim), window_axes)


def scatter(
    storage: Storage,
    dtype: np.dtype,
    a: Value,
    indices: np.ndarray,
    new: np.ndarray,
    params: dict[str, Any],
    adds: bool,
) -> Value:
    window_axes, inserted, *maps = params["dimension_numbers"]
    windows: Any = np.moveaxis(new, window_axes, range(indices.ndim - 1, new.ndim))
    lengths = iter(windows.shape[indices.ndim - 1 :])
    do = storage.of[dtype]
    sizes = [1 if axis in (*inserted, *maps[1]) else next(lengths) for axis in range(len(a.shape))]
    mode = params["mode"] if params["mode"] == _Mode.CLIP else _Mode.FILL_OR_DROP
    for batch, start, inside in _starts(storage, a, indices, sizes, mode, *maps):
        combine = lambda old, new, inside=inside: do.select(inside, do.add(old, new) if adds else new, old)
        a = storage.written(a, start, windows[(*batch, ...)].reshape(sizes), dtype, combine)
    return a


def _starts(
    storage: Storage,
    a: Value,
    indices: np.ndarray,
    sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    *maps: Sequence[int],
) -> Iterator[tuple[tuple[int, ...], list[Number], Number]]:
    """For each vector of `indices`: its position, the start of its window, and whether that window counts."""
    indexed, batched, batch_axes = maps
    if mode not in (_Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS):
        raise Unfit(f"it indexes with the mode {mode}")
    for batch in np.ndindex(indices.shape[:-1]):
        given = dict(zip(indexed, indices[batch], strict=True))
        given |= {axis: batch[k] for axis, k in zip(batched, batch_axes, strict=True)}
        start = [given.get(axis, 0) for axis in range(len(a.shape))]
        inside = True
        if mode == _Mode.FILL_OR_DROP:
            for k, clamped in zip(start, storage.clamped(a.shape, start, sizes), strict=True):
                inside = storage.of[TRUTH].and_(inside, storage.of[WHOLE].eq(k, clamped))
        yield batch, start, inside
