"""A maximum as a contest, in which each candidate in turn meets the leader of those before it.

On a whole branch the maximum equals one of its candidates, so the difference of the two has no plain root.
A comparison such as z >= max(z) therefore takes its answer from the contest. Then exactly one candidate wins
on each branch, and those that tie slide together. The entries that are compared are recognised by their
labels, so it does not matter how they were sliced, stacked or broadcast.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.terms import ZERO, Lead, Origins, Term, constant

_ONE = constant(1.0)


class Standing(NamedTuple):
    """What contests say of the entries of a difference."""

    signs: Array
    is_decided: Array


def gap(left: Array, right: Array) -> Array:
    """left - right, but finite."""
    is_far = jnp.isinf(left) | jnp.isinf(right)
    return jnp.where(is_far, jnp.where(left < right, -1.0, 1.0), left - right)


def outcome(a: Term, b: Term) -> Standing | None:
    """The signs of a - b, or None if no entry of it compares a maximum with one of its candidates."""
    for first, second, order in ((a, b, 1.0), (b, a, -1.0)):
        if first.difference and second.name == ZERO.name and (found := outcome(*first.difference)):
            return found._replace(signs=order * found.signs)
        if first.quotient and second.name == _ONE.name and (found := outcome(*first.quotient)):
            return found._replace(signs=order * found.signs * jnp.sign(first.quotient[1].value))
    if not (a.leads or b.leads):
        return None
    shape = np.broadcast_shapes(jnp.shape(a.value), jnp.shape(b.value))
    found = None
    for candidates, winners, order in ((a, b, 1.0), (b, a, -1.0)):
        for lead, sign in itertools.product(winners.leads, (1, -1)):
            pairs = (np.broadcast_to(sign * term.entries.labels, shape) for term in (candidates, winners))
            if ((places := _places(lead, *pairs)) < 0).all():
                continue
            signs = jnp.asarray(lead.signs())
            are_valid = lead.candidates().are_valid
            is_here = (places >= 0) & a.entries.are_valid & b.entries.are_valid
            is_here &= _taken(are_valid & np.ones(signs.shape, bool), places)
            old = found or Standing(np.zeros(shape), np.zeros(shape, bool))
            found = Standing(
                jnp.where(is_here, sign * order * _taken(signs, places), old.signs), old.is_decided | is_here
            )
    return found


def _places(lead: Lead, candidates: np.ndarray, winners: np.ndarray) -> np.ndarray:
    """For each of these pairs of labels, its place among the flat signs of `lead`, or else -1."""
    own = np.broadcast_arrays(lead.candidates().labels, lead.winners().labels)
    known = {pair: place for place, pair in enumerate(_pairs(*own))}
    return np.reshape([known.get(pair, -1) for pair in _pairs(candidates, winners)], candidates.shape)


def _pairs(first: np.ndarray, second: np.ndarray) -> Iterator[tuple[int, int]]:
    return zip(first.ravel().tolist(), second.ravel().tolist(), strict=True)


def _taken(entries: Array, places: np.ndarray) -> Array:
    if np.array_equal(places.ravel(), np.arange(entries.size)):  # as is usual, and it needs no look-up
        return entries.reshape(places.shape)
    return entries.ravel()[np.maximum(places, 0)]


def alone(term: Term) -> Lead:
    """A candidate that has met no other."""
    as_row = lambda: term.entries.moved(lambda own: own[None])
    return Lead(as_row, lambda: term.entries, lambda: np.zeros((1, *jnp.shape(term.value))))


def carried(lead: Lead, winners: Callable[[], Origins], way: float, behind: Callable[[], Array]) -> Lead:
    """The lead of some candidates after their winner has met another. Where it lost, `behind` is -1."""

    def aligned(array: Array) -> Array:
        """The new winners may have more axes than the old."""
        missing = winners().labels.ndim + 1 - array.ndim
        return array.reshape(len(array), *[1] * missing, *array.shape[1:])

    def signs() -> Array:
        return way * jnp.minimum(way * aligned(lead.signs()), behind())

    return Lead(lambda: lead.candidates().moved(aligned), winners, signs)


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
