"""Why the search found no orbit, in words."""

import numpy as np

from sthybrid.hybrid.engine.laps import Lap, point_of
from sthybrid.hybrid.orbits.cycle import Cycle
from sthybrid.hybrid.orbits.return_map import Return, ReturnMap
from sthybrid.numerics.fixed_points.newton import NoFixedPointError, OpenGapError, UndefinedError
from sthybrid.numerics.fixed_points.rotas import Rota

_SHRUNK = 100  # cycles that are this many times smaller or briefer than the first are taken to be vanishing


def explained(function: ReturnMap, error: NoFixedPointError) -> str:
    last = error.last
    if not isinstance(last, Return):
        return _no_return(function, function.first)
    if _has_shrunk(function, last.lap):
        return _shrinking(function, last.lap)
    if isinstance(error, UndefinedError):
        return _no_return(function, last.lap)
    if isinstance(error, OpenGapError):
        return _changing(function, last)
    return _uncertain(function, last.lap)


def unresolved(cycle: Cycle) -> str:
    """Of a fixed point whose box is too wide to hold only orbits like it."""
    if not cycle.is_transversal or _has_shrunk(cycle.function, cycle.lap):
        return _shrinking(cycle.function, cycle.lap)
    return _uncertain(cycle.function, cycle.lap)


def off_level(cycle: Cycle) -> str:
    if _has_shrunk(cycle.function, cycle.lap):
        return _shrinking(cycle.function, cycle.lap)
    return (
        f"The motion repeats from {cycle.function.text(cycle.lap.start)}, with a multiplier of 1. Either the "
        "model conserves a quantity such as energy, and that orbit may have another value of it than the "
        "start, or the motion only drifts too slowly there to be seen. To examine that orbit, start from it."
    )


def longer_period(function: ReturnMap, rota: Rota) -> str:
    unknowns = np.array([*function.laps.names, "t"])[function.unknown]
    firings = rota.length * function.laps.firings
    return (
        f"The values of {', '.join(unknowns[rota.variables])} come round only after {firings} firings of the "
        f"edge, as those of a toggled flag or a round robin do. Ask for that orbit with --firings {firings} "
        f"(firings={firings} in Python)."
    )


def _has_shrunk(function: ReturnMap, lap: Lap) -> bool:
    if _SHRUNK * lap.period <= function.first.period:
        return True
    if function.is_clocked(function.first):
        return False
    # The smaller a cycle is, the more slowly it crosses its section.
    return bool(function.timing(lap).max() > _SHRUNK * function.timing(function.first).max())


def _shrinking(function: ReturnMap, lap: Lap) -> str:
    return (
        f"The cycles shrink to the point {function.text(lap.end)}, which is an equilibrium or a Zeno point."
    )


def _no_return(function: ReturnMap, lap: Lap) -> str:
    return (
        f"From {function.text(lap.end)} the run does not come back to the edge, in the same mode, within "
        "t_end - t0."
    )


def _changing(function: ReturnMap, last: Return) -> str:
    change = (point_of(last.lap.end) - point_of(last.lap.start))[:-1]
    k = np.argmax(np.abs(change) / function.sizes(last.lap)[:-1] * function.repeats)
    return (
        f"Where Newton's method ends, {function.laps.names[k]} still changes by {change[k]:.3g} from one "
        "period to the next. If it need not repeat, as with a counter, leave it out with --ignore (ignore= "
        "in Python). Otherwise start nearer to an orbit, or allow more firings of the edge in one period "
        "with --firings (firings=)."
    )


def _uncertain(function: ReturnMap, lap: Lap) -> str:
    return (
        f"The motion almost repeats from {function.text(lap.start)}, but even at the finest tolerance that "
        "does not show that an orbit is near. A multiplier may be too near 1, as at a fold or in a very slow "
        "drift, or it may be huge, or the motion may graze a guard."
    )
