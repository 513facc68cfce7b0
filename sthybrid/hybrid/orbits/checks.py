"""What one lap cannot show: that the ordinary solver agrees, and that later periods are the same."""

import math

import numpy as np

from sthybrid.base.errors import NoOrbitError
from sthybrid.core.arc import Arc
from sthybrid.hybrid.engine.laps import Lap, point_of
from sthybrid.hybrid.orbits.cycle import Cycle
from sthybrid.hybrid.result import Result
from sthybrid.numerics.precision import BAND, EPS

_MOST_CHECKED = 5000  # laps in a row, to cover the span
# Laps in a row, if the model reads an ignored variable. A switch may act in one lap alone, as once a year.
_CHECKED_IF_SMOOTH, _CHECKED_IF_SWITCHED = 1000, 10_000
_MOST_STEPS = 500_000  # long laps are cut down to so many steps,
_LEAST_CHECKED = 256  # but not to fewer laps than this
_FAR_AHEAD = 10 ** np.arange(3, 7)  # laps, after which ignored variables are tried too


def simulated(cycle: Cycle) -> Result:
    """One period as `simulate` takes it, if that comes back to the start, and does so twice."""
    laps = cycle.function.laps
    rtol = cycle.found.tolerance
    repeats = cycle.function.repeats
    once = laps.run(cycle.lap.start, rtol)
    allowed = _allowed(cycle)
    for run, periods in ((once, "one period"), (laps.further(once, laps.firings, rtol), "two periods")):
        end = run.end.carry
        if not laps.has_fired(end) or np.any((np.abs(end.x - cycle.lap.start.x) > allowed[:-1])[repeats]):
            raise NoOrbitError(
                "Newton's method converges, but a simulation from its solution has not come back to it after "
                f"{periods}. {_likely_cause(cycle)}"
            )
        allowed = allowed + np.abs(cycle.lap.jacobian) @ allowed
    return once


def later_periods(cycle: Cycle) -> list[str]:
    """Check the laps that differ from the first by their time or their ignored variables. Gives warnings."""
    function = cycle.function
    laps = cycle.function.laps
    count = min(math.ceil(laps.horizon / cycle.period), _MOST_CHECKED)
    read = _ignored_but_read(cycle)
    for far in _FAR_AHEAD.tolist() if read else ():
        if not _repeats_after(cycle, far):
            raise NoOrbitError(
                f"The motion repeats with period {cycle.period:.6g} for a while, but no longer after "
                f"{far} periods. {_likely_cause(cycle)}"
            )
    switching = [name for name in read if laps.switches_on(name)]
    if read:
        count = max(count, _laps_for_ignored(cycle, bool(switching)))
    lap = cycle.lap
    checked = 0
    for number in range(1, count + 1):
        z = np.where(np.append(function.repeats, False), point_of(cycle.lap.start), point_of(lap.end))
        if function.unknown[-1]:
            z[-1] = cycle.lap.start.t + number * function.advance[-1]
        later = laps.lap(lap.end, z, cycle.found.tolerance)
        if later is None or not _is_same(cycle, later, number):
            # Beyond the span a schedule may end, as a table does. Only the ignored variables must not matter.
            if 0 < laps.horizon < (number - 1) * cycle.period and _repeats_after(cycle, number):
                break
            raise NoOrbitError(
                f"The motion repeats with period {cycle.period:.6g} for a while, but not in the period that "
                f"starts at t = {z[-1]:.6g}. {_likely_cause(cycle)}"
            )
        lap = later
        checked = number
    texts = []
    if laps.horizon > max(count, _MOST_CHECKED) * cycle.period:
        texts.append(f"The model depends on t, and the orbit was checked only up to t = {lap.end.t:.6g}.")
    if switching:
        texts.append(
            f"The model switches on {', '.join(switching)}, which you asked to ignore. The orbit repeats for "
            f"{checked} periods in a row, but a rarer switch would not have been seen."
        )
    return texts


def _laps_for_ignored(cycle: Cycle, is_switched: bool) -> int:
    """How many to check in a row, if the model reads an ignored variable."""
    wanted = _CHECKED_IF_SWITCHED if is_switched else _CHECKED_IF_SMOOTH
    affordable = max(_MOST_STEPS // max(cycle.lap.end.passes, 1), _LEAST_CHECKED)
    in_span = math.ceil(cycle.function.laps.span / cycle.period)
    return max(min(wanted, affordable), min(in_span, _MOST_CHECKED))


def remarks(cycle: Cycle, arc: Arc) -> list[str]:
    """Warnings on an orbit that is not quite what its user may take it for."""
    laps = cycle.function.laps
    repeats = cycle.function.repeats
    allowed = _allowed(cycle)[:-1]
    is_at_start = lambda states: np.all((np.abs(states - cycle.lap.start.x) <= allowed)[:, repeats], axis=1)
    closings = np.flatnonzero(is_at_start(arc.after[np.array(arc.jump_edges) == laps.edge][:-1]))
    texts = []
    if len(closings):
        texts.append(
            f"This orbit already closes at firing {closings[0] + 1} of {laps.firings}, so it is a shorter "
            "orbit repeated several times. To look for a longer orbit, start from the final state of a long "
            "run."
        )
    if is_at_start(arc.to_numpy()[2]).all():
        texts.append("The variables that repeat are at an equilibrium: they do not move along this orbit.")
    if cycle.is_in_family:
        texts.append(
            "A multiplier is 1 to within its error, as when the model conserves a total or an energy. This "
            "is the orbit with the same conserved quantities as the start. It does not count as stable, "
            "since a change in them never dies out."
        )
    elif cycle.is_marginal and cycle.is_at_kink:
        texts.append(
            "The return map has a kink or a jump at this orbit, and the multipliers hold on one side of it "
            "only. A small change to one side dies out and one to another does not, so the orbit does not "
            "count as stable."
        )
    elif cycle.is_marginal:
        texts.append(
            "The largest multiplier lies on the unit circle to within its error, so the multipliers do not "
            "decide whether this orbit is stable."
        )
    return texts


def _allowed(cycle: Cycle) -> np.ndarray:
    """By how much a lap from the computed point may miss it, in each variable and in its length."""
    function = cycle.function
    found = cycle.found
    error = function.noise(cycle.lap, found.tolerance)
    error[function.unknown] = found.linear.noise + np.abs(found.sample.gap)
    return BAND * error


def _is_same(cycle: Cycle, later: Lap, number: int) -> bool:
    """Whether a lap that starts this many periods later repeats the first."""
    function = cycle.function
    first = cycle.lap
    # Ignored variables gather the error of every lap, and so does the time unless a clock keeps it.
    gathers = np.append(~function.repeats, function.unknown[-1])
    error = number * _allowed(cycle) * gathers + BAND * EPS * np.abs(point_of(later.end))
    allowed = _allowed(cycle) + np.abs(first.jacobian) @ error
    allowed[-1] += BAND * EPS * abs(float(later.end.t))
    miss = np.abs(np.append(later.end.x - first.start.x, later.period - first.period))
    return bool(later.end.mode == first.end.mode) and bool(
        np.all((miss <= allowed)[np.append(function.repeats, True)])
    )


def _repeats_after(cycle: Cycle, number: int) -> bool:
    """Whether the lap is the same once the ignored variables have moved on by this many periods.

    It may be so at the present time, or only at that later one, as when a variable holds the time of a jump.
    """
    lap = cycle.lap
    repeats = cycle.function.repeats
    x = np.where(repeats, lap.start.x, lap.start.x + number * (lap.end.x - lap.start.x))
    for delay in (0.0, number * cycle.period):
        like = cycle.function.laps.delayed(lap.start, delay)
        later = cycle.function.laps.lap(like, np.append(x, like.t), cycle.found.tolerance)
        if later is not None and _is_same(cycle, later, number):
            return True
    return False


def _ignored_but_read(cycle: Cycle) -> list[str]:
    return cycle.function.laps.read_by_others(~cycle.function.repeats)


def _likely_cause(cycle: Cycle) -> str:
    causes = []
    if names := _ignored_but_read(cycle):
        causes.append(
            f"The model reads {', '.join(names)}, which you asked to ignore. Ignore a variable only if every "
            "period is the same in spite of it."
        )
    if cycle.function.laps.horizon:
        causes.append(
            "The model may have a slower schedule, such as a timer or a forcing with a longer period. Choose "
            "an edge that fires once in that longer period, or set firings to the number of times that this "
            "edge fires in it."
        )
    return " ".join(causes) or "The motion may graze a guard, or meet two guards at once."
