"""Recognising an accumulation of jumps, and extrapolating to its limit.

The thresholds here define what counts as Zeno behaviour, which no finite run can prove. They are asked only
once the flows have reached the limit of precision, or the run that of max_jumps.
"""

from typing import NamedTuple

import numpy as np

from sthybrid.hybrid.engine.events.jumping import JumpRows

# Block lengths to try. They are multiples of the number of jumps in any short cycle.
_STRIDES = (*range(1, 25), *(60 * 2**k for k in range(7)), 30, 36, 48)
MOST_BLOCKS = 12  # the latest, among which the least noisy extrapolation is sought
_MOST_SPREAD = 1e3  # a block whose mean flow is this many times the last flow reaches too far back
_SHRINKING = 0.97  # each block must be at most this share of the one before,
_STEADY = (0.4, 2.5)  # and the logarithms of two such shares must have a ratio in this range
_SLOW_SHRINKING = 0.95  # the same for the long blocks of `slow`,
_SLOW_STEADY = 1e-3  # whose shares must agree to this part of what they lack of 1
_CYCLE = 100  # the last jumps, whose edges are taken to be those of a slow accumulation
_CONVERGING = 0.98  # a variable converges if its changes shrink by this ratio,
_ZERO = 1e-3  # and its limit is zero if it is below this share of its last value


class Limit(NamedTuple):
    """Where jumps accumulate."""

    t: float
    x: np.ndarray
    edges: frozenset[int]  # those that take part
    chatter: bool = False  # the jumps share one instant
    stride: int = 0  # if blocks of so many of the latest flows shrink geometrically; else 0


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
        count = min(len(lengths) // stride, MOST_BLOCKS)
        blocks = np.diff(behind[::stride][: count + 1])  # the latest first
        if count < 3 or not _shrinks(blocks[:3]) or blocks[0] > _MOST_SPREAD * stride * lengths[-1]:
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = blocks[:-1] / blocks[1:]
            remaining = blocks[:-1] * ratios / (1 - ratios) - behind[::stride][: count - 1]
        for back in range(count - 2):
            if ratios[back] < 1 and ratios[back + 1] < 1:
                candidates.append((abs(remaining[back] - remaining[back + 1]), stride, back, remaining[back]))
    if not candidates:
        return None
    _, stride, _, time_left = min(candidates)
    ends = np.maximum(block_ends(jumps, stride)[-(MOST_BLOCKS + 1) :], 0)
    state = _extrapolate(jumps.after[ends], jumps.after[-1])
    edges = frozenset(jumps.edge[flows[-min(len(flows), max(stride, 2))] :].tolist())
    return Limit(float(jumps.t[-1] + max(time_left, 0.0)), state, edges, stride=stride)


def block_ends(jumps: JumpRows, stride: int) -> np.ndarray:
    """The jumps between blocks of this many flows, up to the latest. The start of the record counts as -1.

    Each is the last jump before a flow, so that all are taken at the same place in a cascade.
    """
    ends = np.append(np.flatnonzero(jumps.flow_length > 0) - 1, len(jumps.t) - 1)
    return ends[::-stride][::-1]


def slow(eighths: JumpRows, latest: JumpRows) -> Limit | None:
    """The limit of a run that ended at the jump limit, from the jumps at each eighth of that limit.

    Flows that shrink by a fixed ratio give equal ratios over equal blocks of jumps; flows that shrink as a
    power of j give them over blocks that double.
    """
    for picks in ([4, 5, 6, 7], [0, 1, 3, 7]):
        blocks = np.diff(eighths.t[picks])
        if np.all(blocks > 0):
            earlier, ratio = blocks[1:] / blocks[:-1]
            if ratio < _SLOW_SHRINKING and abs(ratio - earlier) < _SLOW_STEADY * (1 - ratio):
                t = eighths.t[-1] + blocks[-1] * ratio / (1 - ratio)
                state = _extrapolate(eighths.after[picks[1:]], latest.after[-1])
                return Limit(float(t), state, frozenset(latest.edge[-_CYCLE:].tolist()))
    return None


def _shrinks(blocks: np.ndarray) -> bool:
    """Whether three blocks, the latest first, fall at a steady rate, unlike one stray short flow."""
    if not (0 < blocks[0] < _SHRINKING * blocks[1] and blocks[1] < _SHRINKING * blocks[2]):
        return False
    return bool(_STEADY[0] < np.log(blocks[0] / blocks[1]) / np.log(blocks[1] / blocks[2]) < _STEADY[1])


def _extrapolate(states: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Aitken's limit of each variable that converges, and the last value of any other.

    Any three consecutive `states` give an estimate. The late ones are noisy, and in the early ones a variable
    may not yet converge geometrically. So each variable takes the one that agrees best with its predecessor.
    """
    changes = np.diff(states, axis=0)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratios = changes[1:] / changes[:-1]
        estimates = states[2:] + changes[1:] * ratios / (1 - ratios)
        estimates = np.where(np.abs(estimates) <= _ZERO * np.abs(latest), 0.0, estimates)
        estimates = np.where(np.abs(ratios) < _CONVERGING, estimates, np.nan)[::-1]
        gaps = np.abs(np.diff(estimates, axis=0, append=np.nan))
    # Where no two agree at all, the latest decides.
    best = np.argmin(np.where(np.isnan(gaps), np.inf, gaps), axis=0)
    limit = estimates[best, np.arange(len(latest))]
    # A variable that converged only early on has since moved away from that limit.
    is_near = np.abs(limit - latest) <= np.abs(changes[-2:]).max(axis=0) / (1 - _CONVERGING)
    return np.where(is_near, limit, latest)
