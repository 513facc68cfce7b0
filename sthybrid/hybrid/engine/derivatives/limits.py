"""The derivatives of a Zeno point, from those of the jumps that lead to it.

They are the limits of the derivatives of those jumps. Wherever no such limit shows, they are NaN.
"""

import numpy as np

from sthybrid.compiler.jets import Form, Jet
from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.monitors.limits import MOST_BLOCKS, Limit, block_ends, geometric
from sthybrid.numerics.precision import CLEAR, EPS, TINY

# As shares of the largest size that a derivative has had:
_EXACT = 1e-10  # an estimate with this error is as good as any,
_ACCURATE = 1e-6  # one with a larger error than this is refused,
_REMAINING = 1e-3  # and so is one that lies this far from the last jump, as in a sequence that grows.
_JUST_BEFORE = 1e-4  # of the longest flow


def point_of(form: Form, limit: Limit, rows: Jet, cascade: int, has_rebounded: bool) -> Jet:
    """The time of the limit and then its state, from the rows of the latest jumps.

    The last `cascade` of them share one instant, at which a crossing may have rebounded unseen.
    """
    parts = [JumpRows.of(part) for part in rows]
    jumps = parts[0]
    points = np.array([np.column_stack([part.t, part.after]) for part in parts])
    accumulation = geometric(jumps) if limit.chatter else limit
    chatters = limit.chatter and not has_rebounded and not _has_collapsed(jumps, limit, cascade)

    point = form.unknown(np.append(limit.t, limit.x))
    for part in range(1, len(rows)):
        derivatives = points[part]
        if chatters and _stands_still(jumps, derivatives, cascade):
            point[part] = derivatives[-1]
        elif accumulation is not None and accumulation.stride:
            point[part] = _extrapolated(jumps, derivatives, accumulation.stride, form.order_of(part))
        # Where the time has no derivative, nearby runs may have no Zeno point at all.
        if np.isnan(point[part, 0]):
            point[part] = np.nan
        for source in form.sources_of(part):
            point[part, np.isnan(point[source])] = np.nan
    return point


def _has_collapsed(jumps: JumpRows, limit: Limit, cascade: int) -> bool:
    """Whether its edges fired just before the cascade. Then rounding has cut an accumulation short."""
    earlier = np.flatnonzero(np.isin(jumps.edge[:-cascade], list(limit.edges)))
    if not len(earlier):
        return False
    return bool(jumps.flow_length[earlier[-1] + 1 :].sum() < _JUST_BEFORE * jumps.flow_length.max())


def _stands_still(jumps: JumpRows, derivatives: np.ndarray, cascade: int) -> bool:
    """Whether nearby runs chatter too: the jumps stay at one instant, and return to the same states.

    That is not so for a ball that keeps none of its speed. If it kept a little, its jumps would come apart.
    """
    if cascade > len(derivatives):
        return False
    is_same = np.abs(derivatives[-cascade:] - derivatives[-1]) <= _EXACT * _scales(derivatives[-cascade:])
    returns = (jumps.edge[-cascade:] == jumps.edge[-1]) & np.all(
        jumps.after[-cascade:] == jumps.after[-1], axis=1
    )
    return bool(is_same[:, 0].all() and is_same[returns].all())


def _extrapolated(jumps: JumpRows, derivatives: np.ndarray, stride: int, order: int) -> np.ndarray:
    """The limit of each column of the derivatives of this order, where blocks of `stride` flows shrink.

    If block k ends r^k before the limit, its derivative differs from that of the limit by r^k times a
    polynomial in k of that order. Each pass of Richardson's extrapolation removes one degree of it.
    """
    ends = block_ends(jumps, stride)
    ends = ends[ends >= 0][-(MOST_BLOCKS + order + 1) :]
    width = order + 3  # ends that give two estimates, whose difference shows their error
    if len(ends) < width:
        return np.full(derivatives.shape[1], np.nan)
    lengths = np.add.reduceat(jumps.flow_length, ends[:-1] + 1)

    with np.errstate(all="ignore"):
        # The windows, with the latest first.
        estimates = np.lib.stride_tricks.sliding_window_view(derivatives[ends], width, axis=0)[::-1]
        ratios = (lengths[1:] / lengths[:-1])[::-1][: len(estimates), None, None]
        for _ in range(order + 1):
            estimates = (estimates[..., 1:] - ratios * estimates[..., :-1]) / (1 - ratios)
        earlier, later = estimates[..., 0], estimates[..., 1]
        scales = _scales(derivatives)
        errors = np.abs(later - earlier) / (1 - ratios[..., 0]) / scales
        errors = np.where((errors >= 0) & (ratios[..., 0] < 1), np.maximum(errors, _EXACT), np.inf)
        best = np.argmin(errors, axis=0), np.arange(len(scales))
        is_sure = (errors[best] <= _ACCURATE) & (np.abs(later[best] - derivatives[-1]) <= _REMAINING * scales)
    return np.where(is_sure, later[best], np.nan)


def _scales(derivatives: np.ndarray) -> np.ndarray:
    """The largest size of each column. One that is 0 on paper holds the rounding of the others."""
    sizes = np.max(np.abs(derivatives), axis=0, initial=0.0, where=np.isfinite(derivatives))
    return np.maximum(sizes, CLEAR * EPS / _ACCURATE * sizes.max()) + TINY
