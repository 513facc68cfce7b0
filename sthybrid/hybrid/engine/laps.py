"""The return map of an automaton: from just after one firing of an edge to just after a later one."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import COLLOCATING_SOLVERS, without_series
from sthybrid.compiler.kernels import kernel
from sthybrid.core.model import respecified
from sthybrid.core.status import Status
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry, Pause
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.model.wiring import distinct
from sthybrid.hybrid.engine.options import RUNNING, Options
from sthybrid.hybrid.engine.resuming import continued
from sthybrid.hybrid.engine.run import run_until
from sthybrid.hybrid.engine.steps.control import UNRESTRAINED
from sthybrid.hybrid.result import Result
from sthybrid.numerics.draws import draws
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import BAND, CLEAR, EPS, Array
from sthybrid.numerics.tracing.dependence import reached, reaches_a_switch
from sthybrid.numerics.tracing.mistakes import draws_with_fixed_key

_MOST_PASSES = 200_000  # of a lap, besides a hundred for each step to the first firing
_DIVERGED = 1e100  # products of a few such numbers would overflow
_FINEST, _FINE = 1e-15, 1e-11  # rtol, for a solver of high order and for any other


class Lap(NamedTuple):
    """A point z is a state with its time as a last entry."""

    start: Carry
    end: Carry
    jacobian: np.ndarray  # of the end by the start, as such points

    @property
    def period(self) -> float:
        return float((self.end.t - self.start.t) + self.end.t_low)


def point_of(c: Carry) -> np.ndarray:
    return np.append(c.x, c.t)


class Laps:
    """The laps of a pinned automaton over `firings` of the edges `numbers`, which are copies of one."""

    def __init__(self, automaton: Automaton, numbers: list[int], firings: int) -> None:
        self._automaton = _stopping(automaton, numbers, True)
        self._passing = _stopping(automaton, numbers, False)
        self._numbers, self._system = numbers, System.of(self._automaton)
        self.edge, self.firings, self.names = (
            automaton.edges[numbers[0]].name,
            firings,
            automaton.spec.layout.names,
        )
        self.span = automaton.settings["t_end"] - automaton.settings["t0"]
        self._refuse_draws()
        self._refuse_running_timers()
        self.first = run_until(self._automaton, _never)

    def _refuse_draws(self) -> None:
        for edge, reset in zip(self._automaton.edges, self._system.traces.resets, strict=True):
            if draws(reset) and not draws_with_fixed_key(reset):
                raise ModelError(
                    f"The reset of edge {edge.name!r} draws random numbers, and a random model has no "
                    "periodic orbit. Replace each draw by a fixed number, such as its mean."
                )

    def _refuse_running_timers(self) -> None:
        own, numbers = self._automaton, self._numbers
        timers, modes = self._system.timers, self._system.modes
        if varying := [edge.name for edge in own.edges if edge.has_varying_wait]:
            raise ModelError(
                f"The wait of edge {varying[0]!r} depends on the state or on chance, which periodic_orbit "
                "does not support. Keep the time that is left in a variable, and put a guard on that."
            )
        for edge, own_timer in ((own.edges[k], timers.of_edge[k]) for k in numbers):
            stays = timers.is_running[modes.index(edge.source)] & timers.is_running[modes.index(edge.target)]
            for other, timer in zip(own.edges, timers.of_edge, strict=True):
                if other.after is not None and timer != own_timer and stays[timer]:
                    raise ModelError(
                        f"The timer of edge {other.name!r} keeps running when edge {edge.name!r} fires, so "
                        "the state at that moment does not determine the rest of the run. Ask for the orbit "
                        f"at {other.name!r} instead."
                    )

    @property
    def clock(self) -> float | None:
        """The longest period of an edge with every."""
        spec, t0 = self._automaton.spec, self._automaton.settings["t0"]
        values = self._system.first_due(t0, spec.p, Moment.of(spec.x0, 0, 0.0))[1]
        kinds = self._system.timers.kinds
        return max(
            (v.flat[0] for v, kind in zip(values, kinds, strict=True) if kind == "every"), default=None
        )

    @property
    def horizon(self) -> float:
        """For how long an orbit must repeat before it is believed. That is 0 if nothing depends on t."""
        system, edges = self._system, self._automaton.edges
        flows, invariants, triggers, resets = system.traces
        untimed = [trigger for trigger, edge in zip(triggers, edges, strict=True) if not edge.timing]
        reads_t = lambda jaxpr: any(
            v is jaxpr.invars[1] for v in (*jaxpr.outvars, *(v for e in jaxpr.eqns for v in e.invars))
        )
        others = [e for k, e in enumerate(edges) if e.timing in ("at", "every") and k not in self._numbers]
        is_timed = others or any(reads_t(own.jaxpr) for own in (*flows, *invariants, *untimed, *resets))
        return max(self.span, self.clock or 0.0) if is_timed else 0.0

    @property
    def finest(self) -> float:
        """The least rtol that is worth asking for. A solver of low order would take too many steps."""
        is_of_high_order = self._solver in ("dopri8", *COLLOCATING_SOLVERS)
        return min(self._automaton.settings["rtol"], _FINEST if is_of_high_order else _FINE)

    @property
    def _solver(self) -> object:
        """A lap has no host to change its solver. It takes Radau's method if the first run needed that."""
        if "radau" in (self.first.solvers or ()):
            return "radau"
        return without_series(self._automaton.settings["solver"])

    def has_fired(self, c: Carry) -> bool:
        return bool(c.status == Status.STOPPED and int(c.effort.edge) in self._numbers)

    def read_by_others(self, marked: np.ndarray) -> list[str]:
        """The marked variables that a condition may read, or the flow or reset of a variable not marked."""
        flows, invariants, triggers, resets = self._system.traces
        conditions, motions = distinct([*invariants, *triggers])[0], distinct([*flows, *resets])[0]

        def is_read(own: np.ndarray) -> bool:
            decides = any(reached(condition, own).any() for condition in conditions)
            return decides or any(reached(motion, own)[~marked].any() for motion in motions)

        return [self.names[k] for k in np.flatnonzero(marked) if is_read(np.arange(len(marked)) == k)]

    def switches_on(self, name: str) -> bool:
        """Whether this variable may decide a branch of a flow, a reset or a condition."""
        own = np.array([other == name for other in self.names])
        flows, invariants, triggers, resets = self._system.traces
        functions = distinct([*flows, *invariants, *triggers, *resets])[0]
        return any(reaches_a_switch(function, own) for function in functions)

    def delayed(self, firing: Carry, delay: float) -> Carry:
        """The same firing at a later time, with its timers as far from being due."""
        is_time = np.arange(len(firing.due)) < self._system.timers.count
        return firing._replace(t=firing.t + delay, due=np.where(is_time, firing.due + delay, firing.due))

    def state(self, x: Array) -> Any:
        """In the model's own shape."""
        return self._automaton.spec.layout.unflatten(np.array(x))

    def atol(self, rtol: float) -> float:
        """The model's own, or 0. It does not hold where a lap must be finer than the model asks."""
        settings = self._automaton.settings
        return settings.get("atol", 0.0) if rtol >= settings["rtol"] else 0.0

    def lap(self, like: Carry, z: np.ndarray, rtol: float) -> Lap | None:
        """From the point z, with the mode and the timers of the firing `like`. None if it does not return."""
        settings, system = dict(self._automaton.settings), self._system
        if not self.atol(rtol):
            settings.pop("atol", None)
        settings.update(rtol=rtol, t_end=z[-1] + self.span, keep="summary")
        solver, options = self._solver, Options.of(self._automaton.spec.p, settings)
        compiled = kernel(("lap", system.key, fingerprint(solver)), lambda: partial(_lap, system, solver))
        counts = np.array(
            [_MOST_PASSES + 100 * self.first.steps, self.firings, system.originals[self._numbers[0]]]
        )
        lap = Lap(*jax.tree.map(np.array, compiled(like, z, options, counts)))
        is_tame = np.all(np.abs(lap.jacobian) < _DIVERGED) and np.all(lap.end.peak < _DIVERGED)
        return lap if self.has_fired(lap.end) and is_tame else None

    def run(self, start: Carry, rtol: float) -> Result:
        """One lap as `simulate` takes it, with its arc. It ends early if the edge does not fire."""
        paused = dataclasses.replace(self.first, pause=Pause(start, self.first.end.recent[:0]))
        result = run_until(self._until(self._automaton, float(start.t) + self.span, rtol), _never, paused)
        return self.further(result, self.firings - 1, rtol)

    def further(self, result: Result, firings: int, rtol: float) -> Result:
        for _ in range(firings):
            if self.has_fired(result.end.carry):
                result = self._to_next_firing(result, rtol)
        return result

    def after(self, duration: float, rtol: float) -> Carry:
        """The firing that comes this long after the first, or the end of a run that does not get there."""
        model = self._until(self._passing, self.first.t + duration, rtol)
        result = run_until(model.replace(keep="summary"), _never)
        if result.status == "finished":
            result = self._to_next_firing(result, rtol)
        return result.end.carry

    def _to_next_firing(self, result: Result, rtol: float) -> Result:
        model = self._until(self._automaton, result.t + self.span, rtol)
        return continued(result, model, np.asarray(result.end.carry.x), result.mode, _never)

    def _until(self, automaton: Automaton, t_end: float, rtol: float) -> Automaton:
        return automaton.replace(t_end=t_end, rtol=rtol, atol=self.atol(rtol) or None)


def _stopping(automaton: Automaton, numbers: list[int], stop: bool) -> Automaton:
    """The automaton without its claims, in which these edges do or do not end the run."""
    own = respecified(automaton.replace(t_eval=None, keep="arc"), traces={}, last_read={})
    own.edges = tuple(
        dataclasses.replace(e, stop=stop) if k in numbers else e for k, e in enumerate(own.edges)
    )
    own.claims = {}
    return own


def _never(t: float, j: int) -> bool:
    return False


def _lap(system: System, solver: Any, like: Carry, z: Array, options: Options, counts: Array) -> Any:
    loop, (budget, firings, original) = Loop(system, solver, automatic=True, traced=True), counts
    has_fired = lambda c: (
        (c.status == int(Status.STOPPED)) & (system.wiring.edge(c.effort.edge).original == original)
    )

    def once(state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        c = state[0]._replace(status=jnp.asarray(RUNNING), flowed_on=state[0].branches)
        own = options._replace(t_end=lax.stop_gradient(options.t_end + (c.t - z[-1])))
        return loop.advance(c, own, budget, 1, 1)[0], state[1] + 1

    def ending(z: Array) -> Any:
        start = _moved(system, like, z, options)
        stepper = start.stepper.for_solver(solver, start.stepper.rival, UNRESTRAINED)
        first = start._replace(flowed_on=start.branches, stepper=stepper)
        going = lambda state: (state[1] == 0) | ((state[1] < firings) & has_fired(state[0]))
        end = lax.while_loop(going, once, (first, jnp.zeros((), int)))[0]
        return jnp.append(end.x, end.t), (start, end._replace(flowed_on=None))

    jacobian, ends = jax.jacfwd(ending, has_aux=True)(z)
    return *ends, jacobian


def _moved(system: System, like: Carry, z: Array, options: Options) -> Carry:
    """A firing at the point z.

    Newton's method leaves a curved surface slightly. So an event function that was on its surface after
    `like` counts as on it at z too, and the edge does not fire again at once.
    """
    x, t, edge, timers = z[:-1], z[-1], like.effort.edge, system.timers
    due = like.due
    if timers.count:
        is_after = np.array(
            [kind == "after" for kind in timers.kinds] + [False] * (timers.size - timers.count)
        )
        due = timers.later(jnp.where(is_after, due + (t - like.t), due), t, options.t0, options.p)
    watch = lambda x, t, due: system.conditions.watch(like.mode, x, like.peak, t, jnp.append(options.p, due))
    (before, magnitudes, _), now = watch(like.x, like.t, like.due), lax.stop_gradient(watch(x, t, due)[0])
    on_surface = jnp.abs(before) <= BAND**2 * EPS * magnitudes
    band = jnp.where(on_surface, (1 + 1 / CLEAR) * jnp.abs(now), 0.0)
    fresh = Carry.start(system, t, x, 0, options, due)
    return fresh._replace(
        mode=like.mode,
        h=lax.stop_gradient(fresh.h),
        cascade=np.asarray(1),
        peak=jnp.abs(lax.stop_gradient(x)),
        sides=like.sides._replace(band=jnp.pad(band, (0, system.sizes.events - len(band)))),
        effort=fresh.effort._replace(edge=edge),
        notes=like.notes,
    )
