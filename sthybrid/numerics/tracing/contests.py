"""A maximum as a contest, in which each candidate in turn meets the leader of those before it.

On a whole branch the maximum equals one of its candidates, so the difference of the two has no plain root.
A comparison such as z >= max(z) therefore takes its answer from the contest. Then exactly one candidate wins
on each branch, and those that tie slide together. The entries that are compared are recognised by their
labels, so it does not matter how they were sliced, stacked or broadcast.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.terms import ZERO, Lead, Term


class Outcome(NamedTuple):
    """What contests say of the entries of a difference."""

    signs: Array
    is_decided: np.ndarray


def outcome(a: Term, b: Term) -> Outcome | None:
    """The signs of a - b, or None if no entry of it compares a maximum with one of its candidates."""
    if b.name == ZERO.name and a.difference is not None:
        return outcome(*a.difference)
    if a.name == ZERO.name and b.difference is not None:
        return outcome(*reversed(b.difference))
    if not (a.leads or b.leads):
        return None
    shape = np.broadcast_shapes(jnp.shape(a.value), jnp.shape(b.value))
    left, right = (np.broadcast_to(term.labels, shape) for term in (a, b))
    found = Outcome(np.zeros(shape), np.zeros(shape, bool))
    for candidates, winners, leads, order in ((left, right, b.leads, 1.0), (right, left, a.leads, -1.0)):
        for lead in leads:
            places = _places(lead, candidates, winners)
            if (is_here := places >= 0).any():
                signs = order * _taken(lead.signs(), np.maximum(places, 0))
                found = Outcome(jnp.where(is_here, signs, found.signs), found.is_decided | is_here)
    return found if found.is_decided.any() else None


def _places(lead: Lead, candidates: np.ndarray, winners: np.ndarray) -> np.ndarray:
    """For each of these pairs of labels, its place among the flat signs of `lead`, or else -1."""
    own = np.broadcast_arrays(lead.candidates(), lead.winners())
    known = {pair: place for place, pair in enumerate(_pairs(*own))}
    return np.reshape([known.get(pair, -1) for pair in _pairs(candidates, winners)], candidates.shape)


def _pairs(first: np.ndarray, second: np.ndarray) -> Iterator[tuple[int, int]]:
    return zip(first.ravel().tolist(), second.ravel().tolist(), strict=True)


def _taken(signs: Array, places: np.ndarray) -> Array:
    if np.array_equal(places.ravel(), np.arange(signs.size)):  # as is usual, and it needs no look-up
        return signs.reshape(places.shape)
    return jnp.ravel(signs)[places]


def alone(term: Term) -> Lead:
    """A candidate that has met no other."""
    return Lead(lambda: term.labels[None], lambda: term.labels, lambda: np.zeros((1, *jnp.shape(term.value))))


def carried(lead: Lead, winners: Callable[[], np.ndarray], way: float, behind: Callable[[], Array]) -> Lead:
    """The lead of some candidates after their winner has met another. Where it lost, `behind` is -1."""

    def aligned(own: Callable[[], Array]) -> Array:
        """The new winners may have more axes than the old."""
        array = own()
        missing = winners().ndim + 1 - array.ndim
        return array.reshape(len(array), *[1] * missing, *array.shape[1:])

    def signs() -> Array:
        return way * jnp.minimum(way * aligned(lead.signs), behind())

    return Lead(partial(aligned, lead.candidates), winners, signs)  # type: ignore[arg-type]


def best_so_far(rows: Array, way: float) -> Array:
    """The running maximum along the first axis if `way` is 1, or else the minimum."""
    better = jnp.maximum if way > 0 else jnp.minimum
    for shift in _doublings(len(rows)):
        rows = better(rows, _delayed(rows, shift))
    return rows


def leaders(rows: Array, takes_lead: Array) -> Array:
    """For each row the last one up to it that `takes_lead`, or else the first."""
    for shift in _doublings(len(rows)):
        rows = jnp.where(takes_lead, rows, _delayed(rows, shift))
        takes_lead = takes_lead | _delayed(takes_lead, shift)
    return rows


def _doublings(count: int) -> list[int]:
    """The shifts of Hillis and Steele's scan, whose trace grows only with the logarithm of `count`."""
    return [2**k for k in range((count - 1).bit_length())]


def _delayed(rows: Array, shift: int) -> Array:
    return jnp.concatenate([rows[:shift], rows[:-shift]])
