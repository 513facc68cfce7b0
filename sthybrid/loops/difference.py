"""The largest distance between the states of a sampled loop and of its ideal twin.

Both arcs are polynomial in pieces. Time is walked in panels, each of which lies within one piece of either. A
panel is halved while the Bernstein coefficients of the squared distance leave room for a value above the
largest so far. One program serves every loop, since it takes the number of variables as an argument.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.compiler.kernels import kernel
from sthybrid.compiler.repeating import chain_of
from sthybrid.core.pieces import NODES, Pieces
from sthybrid.numerics import polynomials
from sthybrid.numerics.maximise import SLACK
from sthybrid.numerics.precision import Array

_ACCURACY = 1e-9  # of the squared distance
_ROUNDING = 1e-13  # of the distance, as a share of the size of the state
_FINEST = 1e-6  # of the span that two pieces share
_PIECES, _NUMBERS = 256, 2**13  # of each arc in one call


class _Block(NamedTuple):
    """Some consecutive pieces."""

    start: np.ndarray
    end: np.ndarray
    values: np.ndarray  # flat, by piece, variable and node
    used: np.ndarray  # how many pieces it holds

    def fill(self, pieces: Pieces, first: int, size: int) -> None:
        """On the host, with as many as it has room for from the `first` on."""
        own = slice(first, first + min(_PIECES, len(self.values) // (size * NODES)))
        by_variable = pieces.values[own, :, :size].swapaxes(1, 2)
        count = len(by_variable)
        self.start[:count] = pieces.start[own]
        self.end[:count] = pieces.end[own]
        self.used[...] = count
        self.values[: by_variable.size].reshape(by_variable.shape)[...] = by_variable


class _Walk(NamedTuple):
    """The next panel lies in these pieces of the two blocks, from `low` of their common span."""

    pieces: tuple[Array, Array]
    low: Array
    width: Array
    largest: Array  # squared


class Differences:
    """The search, in the first `size` variables of any two arcs. Only one thread may use it."""

    def __init__(self, size: int) -> None:
        room = _NUMBERS
        while room < size * NODES:  # only a plant of about a thousand variables needs a program of its own
            room *= 8
        blank = _Block(np.zeros(_PIECES), np.zeros(_PIECES), np.zeros(room), np.asarray(0))
        state = np.zeros(2, int), np.zeros(())
        walk = kernel("largest difference", lambda: _walked, vectorises=True)
        self._size = size
        self._chain = chain_of(walk, state, (blank, blank), np.asarray(size))
        views = map(self._chain.argument, itertools.count())
        self._passed, self._largest = next(views), next(views)
        self._blocks = [_Block(*itertools.islice(views, len(blank))) for _ in range(2)]

    def largest(self, sampled: Pieces, ideal: Pieces) -> float | None:
        """Over the time that both cover. It is None if its square overflows."""
        in_sampled, in_ideal = 0, 0
        self._largest[...] = 0.0
        while in_sampled < len(sampled.start) and in_ideal < len(ideal.start):
            self._blocks[0].fill(sampled, in_sampled, self._size)
            self._blocks[1].fill(ideal, in_ideal, self._size)
            self._chain.advance()
            in_sampled += int(self._passed[0])
            in_ideal += int(self._passed[1])
        return math.sqrt(self._largest) if math.isfinite(self._largest) else None


def _walked(state: tuple[Array, Array], blocks: tuple[_Block, _Block], size: Array) -> tuple[Array, Array]:
    """To the end of either block: how many pieces of each are done with, and the largest square so far."""

    def going(walk: _Walk) -> Array:
        return (walk.pieces[0] < blocks[0].used) & (walk.pieces[1] < blocks[1].used)

    start = _Walk((np.asarray(0), np.asarray(0)), np.zeros(()), np.ones(()), state[1])
    last = lax.while_loop(going, lambda walk: _next(blocks, size, walk), start)
    return jnp.stack(last.pieces), last.largest


def _next(blocks: tuple[_Block, _Block], size: Array, walk: _Walk) -> _Walk:
    """Look at one panel. Then halve it, or go on to the next."""
    starts = [block.start[k] for block, k in zip(blocks, walk.pieces, strict=True)]
    ends = [block.end[k] for block, k in zip(blocks, walk.pieces, strict=True)]
    first, last = jnp.maximum(*starts), jnp.minimum(*ends)
    since_first = (walk.low + walk.width * polynomials.nodes(NODES)) * (last - first)
    shares = [(first - start + since_first) / (end - start) for start, end in zip(starts, ends, strict=True)]
    squares, state_square = _squares(blocks, walk.pieces, size, shares)
    squares = jnp.where(last > first, squares, 0.0)  # a piece may be shorter than the rounding of t

    largest = jnp.maximum(walk.largest, jnp.max(squares))
    ceiling = jnp.max(polynomials.hull(squares)) + SLACK * polynomials.fit_error(squares)
    rounding = _ROUNDING * jnp.sqrt(state_square)
    tolerance = _ACCURACY * largest + SLACK * rounding * (jnp.sqrt(largest) + rounding)
    is_halved = (ceiling > largest + tolerance) & (walk.width > _FINEST)

    high = walk.low + walk.width
    is_done = ~is_halved & (high >= 1)
    wider = jnp.where(is_done, 1.0, jnp.minimum(2 * walk.width, 1 - high))
    return _Walk(
        pieces=tuple(k + (is_done & ~(end > last)) for k, end in zip(walk.pieces, ends, strict=True)),
        low=jnp.where(is_halved, walk.low, jnp.where(is_done, 0.0, high)),
        width=jnp.where(is_halved, walk.width / 2, wider),
        largest=largest,
    )


def _squares(
    blocks: tuple[_Block, _Block], pieces: tuple[Array, Array], size: Array, shares: Sequence[Array]
) -> tuple[Array, Array]:
    """The squared distance at these shares of the two pieces, and the squared size of the ideal state."""
    weights = [polynomials.weights(NODES, own, jnp) for own in shares]

    def variable(side: int, number: Array) -> Array:
        values = lax.dynamic_slice(blocks[side].values, [(pieces[side] * size + number) * NODES], [NODES])
        return values[0] + weights[side] @ (values - values[0])

    def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        sampled, ideal = variable(0, number), variable(1, number)
        return sums[0] + (sampled - ideal) ** 2, sums[1] + ideal[NODES // 2] ** 2

    return lax.fori_loop(0, size, add, (np.zeros(NODES), np.zeros(())))
