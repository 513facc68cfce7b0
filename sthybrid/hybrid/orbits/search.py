"""The search for a periodic orbit: from where Newton's method starts, and when its answer will do."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sthybrid.base.errors import ModelError, NoOrbitError, suggestion
from sthybrid.base.settings import COUNT, POSITIVE, check_span
from sthybrid.core.model import is_under_transformation, pinned
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.laps import Laps
from sthybrid.hybrid.engine.steps.tolerance import ERROR_GROWTH
from sthybrid.hybrid.orbits import checks, failures
from sthybrid.hybrid.orbits.cycle import Cycle
from sthybrid.hybrid.orbits.orbit import Orbit
from sthybrid.hybrid.orbits.return_map import ReturnMap
from sthybrid.numerics.fixed_points import levels, rotas
from sthybrid.numerics.fixed_points.newton import NoFixedPointError, approach, refinements
from sthybrid.numerics.precision import EPS, ROOT_EPS, float64

_LOOSEST = 1e-6  # rtol. At a looser one, the error to expect of a lap leaves no room for a bound
_AIM = ERROR_GROWTH**2  # times rtol: the error at which the search stops refining an orbit
_ROUGHEST = 1e-2  # the largest error of an orbit that is reported at all
_PERIOD_DIGITS = 1e-3  # the relative error that a given period may have, as 6.28 has for 2 pi
_SETTLING = 200  # laps, which let a transient pass
_LONG_SETTLING = (_SETTLING, 2_000, 20_000, 200_000)  # laps, which approach an orbit along a curved level


@float64
def periodic_orbit(
    model: Automaton,
    edge: str | None = None,
    *,
    firings: int = 1,
    period: float | None = None,
    ignore: Iterable[str] = (),
    **settings: Any,
) -> Orbit:
    """Find an orbit from one firing of an edge to the next, whether it is stable or not.

    The search starts at the edge's first firing. It waits for each firing for as long as t_end - t0.

    Args:
        model: An automaton.
        edge: The name of the edge. It may be left out if there is only one.
        firings: How often the edge fires in one period. After a period doubling that is 2.
        period: That of the orbit, for a model that is forced by a function of t, such as sin(t).
        ignore: Variables that need not repeat, such as a counter or the distance walked.
        **settings: Those of `simulate`, such as a `state` near the orbit.

    Returns:
        An orbit with `state` (just after the edge), `period`, `multipliers`, `stable`, `error`, `arc` and
        `summary()`.

    Raises:
        ModelError: If the model is refused, or no orbit is found. The message says what the search met.

    Example:
        >>> gait = sthybrid.periodic_orbit(sthybrid.load("walker"), edge="step")
        >>> round(gait.period, 4), gait.stable
        (3.8825, True)
    """
    if not isinstance(model, Automaton):
        raise ModelError(f"periodic_orbit takes an automaton, not {model!r}.")
    model = pinned(model.replace(**settings))
    check_span(model.settings)
    if is_under_transformation(model):
        raise ModelError("periodic_orbit cannot run under jit, vmap or grad.")
    name, numbers = _edge(model, edge)
    firings = COUNT("firings", firings)
    period = None if period is None else POSITIVE("period", period)
    rtol = min(model.settings["rtol"], _LOOSEST)
    laps = Laps(model.replace(rtol=rtol), numbers, firings)
    try:
        if not laps.has_fired(laps.first.end.carry):
            raise NoOrbitError(f"The edge never fires. {laps.first.message}")
        return _Search(laps, _repeating(laps, ignore), period, rtol).orbit()
    except NoOrbitError as error:
        raise NoOrbitError(f"No periodic orbit was found at edge {name!r}. {error}") from None


def _edge(model: Automaton, name: str | None) -> tuple[str, list[int]]:
    """Its name, and the numbers of its copies."""
    names = list(dict.fromkeys(edge.name for edge in model.edges))
    name = names[0] if name is None and len(names) == 1 else name
    if not names:
        raise ModelError(
            "An orbit starts at an edge, which serves as its Poincaré section, and the model has none. Add "
            "an edge with a crossing and no reset. For a periodically forced model, add one with every set "
            "to the period of the forcing."
        )
    if name not in names:
        what = (
            'Say at which edge the orbit starts, with --edge "NAME" (edge="NAME" in Python).'
            if name is None
            else f"There is no edge {name!r}."
        )
        raise ModelError(f"{what} {suggestion(name or '', names)}")
    numbers = [k for k, edge in enumerate(model.edges) if edge.name == name]
    if len({model.paths[k] for k in numbers}) > 1:
        raise ModelError(f"Several edges are called {name!r}. Give the one that you mean a name of its own.")
    if model.edges[numbers[0]].zeno or model.edges[numbers[0]].at is not None:
        raise ModelError(
            f"Edge {name!r} cannot start an orbit, since an edge with zeno or at does not fire periodically. "
            "Choose an edge with guard, crossing, every or after."
        )
    return str(name), numbers


def _repeating(laps: Laps, ignore: Iterable[str]) -> np.ndarray:
    """For each variable, whether it must repeat."""
    arc = laps.first.arc
    assert arc is not None
    ignored = arc.select(*([ignore] if isinstance(ignore, str) else ignore)).names
    repeats = np.array([name not in ignored for name in arc.names])
    if not repeats.any():
        raise ModelError("ignore names every variable. At least one must repeat.")
    return repeats


class _OffLevelError(NoOrbitError):
    """An orbit was found, but its conserved quantities may differ from those of the start."""

    def __init__(self, cycle: Cycle) -> None:
        super().__init__(failures.off_level(cycle))
        self.cycle = cycle


def _rates(cycle: Cycle) -> np.ndarray:
    """The logarithms of the moduli of the multipliers within the level, without those that are 0."""
    moduli = np.abs(levels.multipliers_within_level(cycle.found))
    return np.log(moduli[moduli > ROOT_EPS])


class _Search:
    def __init__(self, laps: Laps, repeats: np.ndarray, period: float | None, rtol: float) -> None:
        self._laps = laps
        self._repeats = repeats
        self._period = period
        self._rtol = rtol
        self._first = self._map(laps.first.end.carry)

    def orbit(self) -> Orbit:
        try:
            return self._on_level()
        except NoOrbitError:
            if rota := rotas.rota_from(self._first, self._first.start, self._rtol):
                raise NoOrbitError(failures.longer_period(self._first, rota)) from None
            raise

    def _on_level(self) -> Orbit:
        try:
            return self._from_any_start()
        except _OffLevelError as error:
            return self._along_level(error)

    def _from_any_start(self) -> Orbit:
        """From the first firing, or else once a transient has passed, or else from where the run heads."""
        try:
            return self._from(self._first, self._first.start)
        except _OffLevelError:
            raise
        except NoOrbitError:
            if (settled := self._settled(_SETTLING)) is None:
                raise
        try:
            return self._from(settled, settled.start)
        except _OffLevelError:
            raise
        except NoOrbitError as error:
            failure = error
        try:
            guess = approach(settled, settled.start, self._rtol, self._laps.finest)
            return self._from(settled, settled.start, guess)
        except NoOrbitError:
            raise failure from None

    def _along_level(self, failure: _OffLevelError) -> Orbit:
        """Only the model knows its curved levels. So it runs towards the orbit, forwards or backwards."""
        rates = _rates(failure.cycle)
        if len(rates) and np.all(rates > ROOT_EPS):
            tolerance = max(self._rtol / ERROR_GROWTH, self._laps.finest)
            return self._from(self._first, levels.backwards(self._first, self._first.start, tolerance))
        if np.any(rates > -1 / _LONG_SETTLING[-1]):
            raise failure
        for count in _LONG_SETTLING:
            if (settled := self._settled(count)) is None:
                break
            try:
                return self._from(settled, settled.start)
            except _OffLevelError as error:
                # If the run has had time to arrive, it is in a slow drift, which no longer run would end.
                if np.all(count * _rates(error.cycle) < np.log(EPS)):
                    break
        raise failure

    def _map(self, firing: Carry) -> ReturnMap:
        return ReturnMap(self._laps, firing, self._repeats, self._period, self._rtol)

    def _settled(self, count: int) -> ReturnMap | None:
        """The map after about this many laps, if the edge still fires then."""
        # The errors of the laps add up in a conserved quantity, so a longer run needs a finer tolerance.
        rtol = max(self._rtol * _SETTLING / count, self._laps.finest)
        firing = self._laps.after(count * self._first.first.period, rtol)
        return self._map(firing) if self._laps.has_fired(firing) else None

    def _from(self, function: ReturnMap, start: np.ndarray, guess: np.ndarray | None = None) -> Orbit:
        """The orbit on the level of `start`, by Newton's method from there or from a better guess."""
        cycle = self._refined(function, start if guess is None else guess)
        if self._period is not None:
            cycle = self._with_true_period(cycle, self._period)
        function = cycle.function
        error = cycle.error
        if rota := rotas.rota_around(function, start, cycle.found):
            raise NoOrbitError(failures.longer_period(function, rota))
        if cycle.is_in_family:
            off_level = levels.level_error(function, start, cycle.found)
            if off_level > max(ERROR_GROWTH * self._rtol, error):
                raise _OffLevelError(cycle)
            # The level itself comes from a simulation.
            tolerance = self._rtol + self._laps.atol(self._rtol) / float(cycle.found.sample.size.min())
            error += off_level + (ERROR_GROWTH + _SETTLING) * tolerance
        run = checks.simulated(cycle)
        assert run.arc is not None
        unchecked = checks.later_periods(cycle)
        return Orbit(
            edge=self._laps.edge,
            state=self._laps.state(cycle.lap.start.x),
            mode=run.mode,
            t=float(cycle.lap.start.t),
            period=cycle.period,
            multipliers=cycle.multipliers,
            stable=cycle.is_stable,
            arc=run.arc,
            warnings=(*run.warnings, *unchecked, *checks.remarks(cycle, run.arc)),
            error=error,
        )

    def _with_true_period(self, cycle: Cycle, given: float) -> Cycle:
        """A period that was given to a few digits is corrected by that of the forcing."""
        function = cycle.function
        point = cycle.found.sample.point
        if function.unknown[-1] and not cycle.is_in_family:
            # The same equations hold again exactly one period of the forcing later.
            later = self._refined(function, point + function.advance[function.unknown])
            true = float(later.lap.start.t - cycle.lap.start.t)
            if cycle.error < abs(true / given - 1) <= _PERIOD_DIGITS:
                cycle = self._refined(function.with_period(true), point)
        if abs(cycle.period / given - 1) > max(cycle.error, _PERIOD_DIGITS):
            raise NoOrbitError(f"The orbit that was found has the period {cycle.period:.10g}, not {given:g}.")
        return cycle

    def _refined(self, function: ReturnMap, guess: np.ndarray) -> Cycle:
        """The first cycle that is accurate and whose stability is clear, or else the best that there is."""
        try:
            for found in refinements(function, guess, self._rtol, self._laps.finest):
                cycle = Cycle(function, found)
                if cycle.error <= _AIM * self._rtol and cycle.is_transversal and not cycle.is_marginal:
                    return cycle
        except NoFixedPointError as error:
            raise NoOrbitError(failures.explained(function, error)) from None
        if not cycle.is_transversal or cycle.error > _ROUGHEST:
            raise NoOrbitError(failures.unresolved(cycle))
        return cycle
