"""Recognising an accumulation of jumps, and extrapolating to its limit."""

from typing import Any, NamedTuple

import numpy as np

from sthybrid.hybrid.engine.jumping import JumpRows

# Block lengths to try. They are multiples of the number of jumps in any short cycle.
_STRIDES = (*range(1, 25), *(60 * 2**k for k in range(7)), 30, 36, 48)


class Limit(NamedTuple):
    """Where jumps accumulate."""

    t: float
    x: np.ndarray
    edges: frozenset[int]  # those that take part
    chatter: bool = False  # the jumps share one instant


def chatter(jumps: JumpRows, cascade: int) -> Limit:
    """The limit of an endless cascade, whose later half shows the cycle."""
    edges = frozenset(jumps.edge[-max(1, cascade // 2) :].tolist())
    return Limit(float(jumps.t[-1]), jumps.after[-1], edges, chatter=True)


def geometric(jumps: JumpRows) -> Limit | None:
    """The limit, if the latest flows shrink about geometrically, singly or in blocks of equal count.

    Aitken's extrapolation is applied to blocks ending at several places, since the last flows are the
    noisiest, and the one that agrees best with its predecessor is taken.
    """
    flows = np.flatnonzero(jumps.flow_length > 0)
    lengths = jumps.flow_length[flows]
    behind = np.concatenate([[0.0], np.cumsum(lengths[::-1])])  # the time from k flows ago until now
    candidates = []
    for stride in _STRIDES:
        count = min(len(lengths) // stride, 12)
        blocks = np.diff(behind[::stride][: count + 1])  # the latest first
        if count < 3 or not _shrinks(blocks[:3]) or blocks[0] > 1e3 * stride * lengths[-1]:
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = blocks[:-1] / blocks[1:]
            remaining = blocks[:-1] * ratios / (1 - ratios) - behind[::stride][: count - 1]
        for back in range(count - 2):
            if ratios[back] < 1 and ratios[back + 1] < 1:
                candidates.append((abs(remaining[back] - remaining[back + 1]), stride, back, remaining[back]))
    if not candidates:
        return None
    _, stride, back, time_left = min(candidates)
    # The last jump before each flow, so that all are taken at the same place in a cascade.
    ends = np.append(flows - 1, len(jumps.t) - 1)
    picks = np.maximum(ends[len(flows) - stride * (back + np.array([2, 1, 0]))], 0)
    state = _extrapolate(jumps.after[picks], jumps.after[-1])
    edges = frozenset(jumps.edge[flows[-min(len(flows), max(stride, 2))] :].tolist())
    return Limit(float(jumps.t[-1] + max(time_left, 0.0)), state, edges)


def slow(eighths: JumpRows, latest: JumpRows) -> Limit | None:
    """The limit of a run that ended at the jump limit, from the jumps at each eighth of that limit.

    Flows that shrink by a fixed ratio give equal ratios over equal blocks of jumps; flows that shrink as a
    power of j give them over blocks that double.
    """
    for picks in ([4, 5, 6, 7], [0, 1, 3, 7]):
        blocks = np.diff(eighths.t[picks])
        if np.all(blocks > 0):
            earlier, ratio = blocks[1:] / blocks[:-1]
            if ratio < 0.95 and abs(ratio - earlier) < 1e-3 * (1 - ratio):
                t = eighths.t[-1] + blocks[-1] * ratio / (1 - ratio)
                state = _extrapolate(eighths.after[picks[1:]], latest.after[-1])
                return Limit(float(t), state, frozenset(latest.edge[-100:].tolist()))
    return None


def _shrinks(blocks: np.ndarray) -> bool:
    """Whether three blocks, the latest first, fall at a steady rate, unlike one stray short flow."""
    if not (0 < blocks[0] < 0.97 * blocks[1] and blocks[1] < 0.97 * blocks[2]):
        return False
    return bool(0.4 < np.log(blocks[0] / blocks[1]) / np.log(blocks[1] / blocks[2]) < 2.5)


def _extrapolate(states: np.ndarray, latest: np.ndarray) -> Any:
    """Aitken's limit of each variable that converges, and the last value of any other."""
    first, second = np.diff(states, axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = second / first
        limit = states[-1] + second * ratio / (1 - ratio)
    limit = np.where(np.abs(limit) <= 1e-3 * np.abs(latest), 0.0, limit)
    return np.where(np.abs(ratio) < 0.98, limit, latest)
