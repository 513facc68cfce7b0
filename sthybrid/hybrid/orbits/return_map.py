"""The return map of an automaton, as a function of the variables that must repeat."""

import copy
from dataclasses import dataclass

import numpy as np

from sthybrid.base.errors import ModelError, NoOrbitError
from sthybrid.core.summaries import state_text
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.laps import Lap, Laps, point_of
from sthybrid.hybrid.engine.steps.tolerance import ERROR_GROWTH
from sthybrid.numerics.fixed_points.linearisation import MapSample
from sthybrid.numerics.precision import BAND, CLEAR, EPS, ROOT_EPS

_MOST_LAPS = 60  # before one ends in the mode in which it began


@dataclass(frozen=True, eq=False)
class Return(MapSample):
    lap: Lap


class ReturnMap:
    """The unknowns are the variables that must repeat, and in a forced model the time of the firing too.

    All else is as at one firing: the mode, the timers and the ignored variables.
    """

    def __init__(
        self, laps: Laps, firing: Carry, repeats: np.ndarray, period: float | None, rtol: float
    ) -> None:
        self.laps, self.repeats = laps, repeats
        self.first = self._closing_lap(firing, rtol)
        # A variable that dies out is still judged against a share of the size that it had, if it had any.
        peak = np.maximum(firing.peak, self.first.end.peak)
        self._least = np.where(peak > 0, peak / CLEAR, 1.0)
        self.unknown = np.append(repeats, self._is_forced())
        self.advance = np.zeros(len(self.unknown))  # what one period adds to each entry of a point
        if self.unknown[-1]:
            self.advance[-1] = period or self._clocked_period()
        self.start = (point_of(self.first.start) + self.advance)[self.unknown]

    def __call__(self, point: np.ndarray, rtol: float) -> Return | None:
        like = self.first.end
        unknown = self.unknown
        z = point_of(like)
        z[unknown] = point
        lap = self.laps.lap(like, z, rtol)
        if lap is None or lap.end.mode != like.mode:
            return None
        return Return(
            point=point,
            image=(point_of(lap.end) - self.advance)[unknown],
            jacobian=lap.jacobian[unknown][:, unknown],
            size=self.sizes(lap)[unknown],
            noise=self.noise(lap, rtol)[unknown],
            accuracy=ERROR_GROWTH * rtol,
            lap=lap,
        )

    def with_period(self, period: float) -> "ReturnMap":
        """The map of a forced model, for a corrected period."""
        other = copy.copy(self)
        other.advance = np.append(self.advance[:-1], period)
        return other

    def sizes(self, lap: Lap) -> np.ndarray:
        """Of each variable, and last of the time."""
        return np.append(np.maximum(lap.end.peak, self._least), lap.period or 1.0)

    def noise(self, lap: Lap, rtol: float) -> np.ndarray:
        """The error to expect in the end of a lap. One that is made early grows as a change of the start."""
        integration = ERROR_GROWTH * np.append(rtol * lap.end.peak + self.laps.atol(rtol), rtol * lap.period)
        rounding = BAND * EPS * np.maximum(self.sizes(lap), np.abs(point_of(lap.end)))
        return integration + rounding + np.abs(lap.jacobian) @ (integration + rounding)

    def timing(self, lap: Lap) -> np.ndarray:
        """How strongly the time of the firing depends on each variable, in the sizes of the first lap."""
        sizes = self.sizes(self.first)
        return np.abs(lap.jacobian[-1, :-1]) * sizes[:-1] / sizes[-1]

    def is_clocked(self, lap: Lap) -> bool:
        """Whether the time of the firing does not depend on the state."""
        return bool(self.timing(lap).max() <= ROOT_EPS)

    def text(self, c: Carry) -> str:
        return state_text(self.laps.state(c.x))

    def _closing_lap(self, firing: Carry, rtol: float) -> Lap:
        for _ in range(_MOST_LAPS):
            if (lap := self.laps.lap(firing, point_of(firing), rtol)) is None:
                raise NoOrbitError(
                    f"From {self.text(firing)} the run does not come back to the edge within t_end - t0."
                )
            if lap.end.mode == lap.start.mode:
                return lap
            firing = lap.end
        raise NoOrbitError(
            "The run is in another mode after each period. Allow more firings of the edge in one period with "
            "--firings (firings= in Python)."
        )

    def _is_forced(self) -> bool:
        """Whether a lap that starts later is another lap, although no clock fixes when it ends."""
        lap = self.first
        sizes = self.sizes(self.first)
        if self.is_clocked(lap) and abs(lap.jacobian[-1, -1]) <= ROOT_EPS:
            return False
        delayed = (lap.jacobian[:, -1] - np.eye(len(sizes))[-1]) * sizes[-1] / sizes
        return bool(np.any(np.abs(delayed[np.append(self.repeats, True)]) > ROOT_EPS))

    def _clocked_period(self) -> float:
        if (clock := self.laps.clock) is None:
            raise ModelError(
                "The model depends on t, so the period of an orbit must be a whole multiple of the "
                "period of that forcing. Give the orbit's period with --period (period= in Python)."
            )
        return clock * max(1, round(self.first.period / clock))
