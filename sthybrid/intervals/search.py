"""Branch and bound: the supremum of a function over a box, between an attained value and a proved bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sthybrid.numerics.precision import Array

# From boxes, as rows of lows and of highs, to a lower and an upper bound on the function over each.
Bounds = Callable[[np.ndarray, np.ndarray], tuple[Array, Array]]

_MOST_AT_ONCE = 512
_FEWEST_ROUNDS = 64


class Supremum(NamedTuple):
    """attained <= f(place) <= sup f <= certified. Either may be infinite, where nothing is known."""

    certified: float
    attained: float
    place: np.ndarray


def supremum(bounds: Bounds, low: np.ndarray, high: np.ndarray, tolerance: float, work: int) -> Supremum:
    """Halve the highest boxes until the relative gap is `tolerance`, or `work` boxes are evaluated."""

    def upper(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
        return np.nan_to_num(bounds(lows, highs)[1], nan=np.inf, posinf=np.inf)

    attained, place = _climb(bounds, low, high, work // 8)
    lows, highs = low[None], high[None]
    tops = upper(lows, highs)
    each = len(low) + 3  # evaluations for one halving
    at_once = int(np.clip(work // (each * _FEWEST_ROUNDS), 1, _MOST_AT_ONCE))
    while work >= each:
        goal = attained + tolerance * abs(attained) if np.isfinite(attained) else attained
        chosen = np.argsort(-tops, kind="stable")[:at_once]
        chosen = chosen[tops[chosen] > goal]
        if not len(chosen):
            break
        # A round has a cost of its own, however few boxes it halves.
        work -= each * max(len(chosen), at_once // 8)
        lo = lows[chosen]
        hi = highs[chosen]
        top = tops[chosen]
        middle = lo / 2 + hi / 2
        attained, place = _best(bounds, middle, attained, place)
        cut = _sides_to_cut(upper, lo, hi, top, attained, high - low)
        lo, hi = np.vstack([lo, np.where(cut, middle, lo)]), np.vstack([np.where(cut, middle, hi), hi])
        kept = np.delete(np.arange(len(tops)), chosen)
        kept = kept[tops[kept] > attained]
        lows, highs = np.vstack([lows[kept], lo]), np.vstack([highs[kept], hi])
        tops = np.concatenate([tops[kept], np.minimum(upper(lo, hi), np.tile(top, 2))])
    return Supremum(max(float(tops.max()), attained), attained, place)


def _sides_to_cut(
    upper: Callable[..., np.ndarray],
    lo: np.ndarray,
    hi: np.ndarray,
    top: np.ndarray,
    floor: float,
    whole: np.ndarray,
) -> np.ndarray:
    """For each box, a mask of the side whose collapse lowers the bound most. Length breaks ties."""
    sides = np.eye(lo.shape[1], dtype=bool)
    middle = (lo / 2 + hi / 2)[:, None]
    flat = [np.where(sides, middle, end[:, None]).reshape(-1, len(sides)) for end in (lo, hi)]
    without = upper(*flat).reshape(lo.shape)
    with np.errstate(all="ignore"):
        gain = np.clip(np.nan_to_num((top[:, None] - without) / (top[:, None] - floor)), 0, 1)
        gain = np.where(np.isinf(top)[:, None], np.isfinite(without), gain)
        length = np.nan_to_num((hi - lo) / whole)
        length = np.nan_to_num(length / length.max(axis=1, keepdims=True))
    return sides[np.argmax(gain + 0.05 * length, axis=1)]


def _best(bounds: Bounds, points: np.ndarray, attained: float, place: np.ndarray) -> tuple[float, np.ndarray]:
    values = np.nan_to_num(bounds(points, points)[0], nan=-np.inf, neginf=-np.inf)
    k = np.argmax(values)
    return (float(values[k]), points[k]) if values[k] > attained else (attained, place)


def _climb(bounds: Bounds, low: np.ndarray, high: np.ndarray, work: int) -> tuple[float, np.ndarray]:
    """A high point, by a seeded random search that narrows around the best so far and reaches the faces."""
    random = np.random.default_rng(0)
    rounds = int(np.clip(work, 1, 24))
    attained, place = -np.inf, low / 2 + high / 2
    for spread in np.geomspace(0.5, 1e-3, rounds):
        moves = random.normal(size=(int(np.clip(work // rounds, 1, 256)), len(low))) * spread * (high - low)
        attained, place = _best(bounds, np.clip(place + moves, low, high), attained, place)
    return attained, place
