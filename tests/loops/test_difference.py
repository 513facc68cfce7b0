"""The largest distance between two arcs whose pieces have nothing in common, against closed forms."""

import numpy as np
import pytest

from sthybrid.core.pieces import NODES, Pieces
from sthybrid.loops.difference import Differences
from sthybrid.numerics.polynomials import nodes
from sthybrid.numerics.precision import float64


def pieces(function, count, seed, end=6.0):
    """One of them has no length."""
    times = np.sort([0, 1, 1, end, *np.random.default_rng(seed).uniform(0, end, count)])
    values = function(times[:-1, None] + nodes(NODES) * np.diff(times)[:, None])
    return Pieces(times[:-1], times[1:], np.zeros(len(times) - 1, int), np.stack(values, axis=-1))


@pytest.mark.parametrize(("sampled", "ideal"), [(200, 200), (3000, 200), (200, 3000)])
@float64
def test_a_peak_between_the_nodes(sampled, ideal):
    """The distance is t exp(-t/4), and the third variable is none of the plant's."""
    gap = lambda t: t * np.exp(-t / 4)
    first = pieces(lambda t: [np.sin(t) + 0.6 * gap(t), t + 0.8 * gap(t), 99 + t], sampled, 0)
    found = Differences(2).largest(first, pieces(lambda t: [np.sin(t), t], ideal, 1))
    assert found == pytest.approx(4 / np.e, rel=1e-9)
    assert Differences(2).largest(first, pieces(lambda t: [np.sin(t), t], ideal, 1, 2)) == pytest.approx(
        gap(2)
    )


@float64
def test_a_constant_distance_and_one_that_overflows():
    origin = pieces(lambda t: [0 * t, 0 * t], 3, 1)
    circle = lambda radius: pieces(lambda t: [radius * np.cos(t), radius * np.sin(t)], 200, 0)
    assert Differences(2).largest(circle(2), origin) == pytest.approx(2, rel=1e-9)
    assert Differences(2).largest(circle(1e200), origin) is None
