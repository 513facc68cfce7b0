"""The compiled loop over flows and jumps.

Each pass looks ahead by one step, decides what happens at the present instant, and then does one thing: it
jumps, or flows to the end of the step or the first root in it, or prepares another attempt, or stops. Before
that it takes all the steps in which there is nothing to decide, and each of those counts as a pass too.
After a plain `Arrival` it needs no step: it jumps, or else leaves the instant to the next pass.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.base.settings import COLLOCATING_SOLVERS
from sthybrid.core.status import Status
from sthybrid.hybrid.engine.buffers import Buffers
from sthybrid.hybrid.engine.carry import CLOCK, STATE, Carry, first_step
from sthybrid.hybrid.engine.events import switching
from sthybrid.hybrid.engine.events.arrival import Arrival
from sthybrid.hybrid.engine.events.coasting import Coast, coasted
from sthybrid.hybrid.engine.events.flowing import flow
from sthybrid.hybrid.engine.events.instants import Decision, decide, signs_at_start
from sthybrid.hybrid.engine.events.jumping import JumpRows, jump, jump_width
from sthybrid.hybrid.engine.events.sides import Signs
from sthybrid.hybrid.engine.events.window import Look, Window, window_of
from sthybrid.hybrid.engine.model import calls
from sthybrid.hybrid.engine.model.calls import NUDGES
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import HANDS_OVER, RUNNING, Options
from sthybrid.hybrid.engine.rows import StepRow, step_width
from sthybrid.hybrid.engine.steps.base import Fit, Step, StepMaker
from sthybrid.hybrid.engine.steps.control import GROWTH
from sthybrid.hybrid.engine.steps.radau import Radau
from sthybrid.hybrid.engine.steps.taylor import Taylor
from sthybrid.numerics.precision import BAND, EPS, Array
from sthybrid.numerics.withholding import blank_like, first_order_only

_STAY, _WAIT, _FLOW, _JUMP = range(4)


class Loop:
    """The loop of one system.

    With `traced`, forward derivatives of any order follow the jumps as they move in time. The carry must then
    have its `flowed_on`.
    """

    def __init__(self, system: System, solver: Any, *, automatic: bool, traced: bool = False) -> None:
        """A whole number as the `solver` is the order of Taylor's method."""
        self._system, self._traced = system, traced
        self._shows_steps = solver == "radau"  # to the host, which looks for growth that they have damped
        if isinstance(solver, int):
            self._stepper: StepMaker = Taylor(system, solver, automatic, traced)
        elif solver in COLLOCATING_SOLVERS:
            self._stepper = Radau(system, solver == "radau", automatic, traced)
        else:
            from sthybrid.hybrid.engine.steps.runge_kutta import RungeKutta  # Diffrax is slow to import

            self._stepper = RungeKutta(system, solver, automatic, traced)

    def advance(
        self,
        c: Carry,
        options: Options,
        budget: Any,
        pieces: int,
        jumps: int,
        new: Any = jnp.zeros,
        readings: Any = None,
    ) -> tuple[Carry, Buffers]:
        """Run for at most `budget` passes, or until a buffer is full. `new` makes their arrays.

        Any `readings` get the pieces in place of their buffer.
        """
        system, size = self._system, self._system.sizes.state
        if self._shows_steps:
            options = options._replace(keep_pieces=np.asarray(True))
        may_go_on = lambda rows, passes: (passes < budget) & rows.has_room
        no_rows = np.zeros(step_width(size)), np.zeros(jump_width(size))

        def going(state: tuple[Carry, Buffers]) -> Array:
            c, b = state
            has_room = b.jumps.has_room & b.slides.has_room
            is_running = (c.status == RUNNING) & ~c.stepper.rival.is_ahead
            return is_running & may_go_on(b.pieces, b.passes) & has_room

        def once(state: tuple[Carry, Buffers]) -> tuple[Carry, Buffers]:
            (start, places), b = self._settled(state[0], options.p), state[1]

            def further(state: tuple[Coast, Look]) -> tuple[Coast, Look]:
                halves = state[1].halvings >= 0
                last = coasted(system, self._stepper, start, options, may_go_on, state[0], halves)
                look = state[1].further(system, last.carry(start), options, last.step, last.fit)
                return last, look._replace(again=look.again & ~last.has_moved)

            first = Coast.start(system, self._stepper, start, b.pieces, b.passes), Look.start(start)
            if self._traced:
                first = first[0]._replace(step=_ready(first[0].step, start)), first[1]
            last, look = lax.while_loop(lambda state: state[1].again, further, first)
            old = last.carry(start)
            window = window_of(system, old, options, last.step, look, jnp.abs(places - old.branches.k) > 0)
            acted = lambda: self._pass(old, options, window, places)
            c, piece, row = lax.cond(last.has_moved, lambda: (old, *no_rows), acted)
            if self._traced:
                c = lax.stop_gradient(c)._replace(
                    **{name: getattr(c, name) for name in (*STATE, *CLOCK, "stepper")}
                )
            is_kept = (c.effort.steps > old.effort.steps) & options.keep_pieces
            is_kept |= (c.j > old.j) & options.keep_instants
            return c, Buffers(
                last.pieces.add_piece(piece, is_kept, old.at(options.p)),
                b.jumps.add(row, c.j - old.j),
                b.slides.add(
                    lax.stop_gradient(old.t), (c.effort.slid != old.effort.slid) & options.keep_slides
                ),
                last.passes + ~last.has_moved,
            )

        empty = Buffers.empty(size, pieces, jumps, new)
        c, buffers = lax.while_loop(
            going, once, (c, empty if readings is None else empty._replace(pieces=readings))
        )
        hands_over = (c.status == RUNNING) & c.stepper.rival.is_ahead
        c = c._replace(status=jnp.where(hands_over, HANDS_OVER, c.status))
        return c, buffers

    def _pass(self, c: Carry, options: Options, window: Window, places: Array) -> tuple[Carry, Array, Array]:
        """The next carry, and the rows of the step and the jump that led there, if any did."""
        system = self._system
        signs, decision, status, zeno, notes = self._decided(c, options, window)
        peak = jnp.maximum(c.peak, jnp.abs(lax.stop_gradient(c.x)))
        has_step, c = ~c.arrival.is_plain, c._replace(status=status, peak=peak, zeno=zeno, notes=notes)
        c = c._replace(arrival=Arrival.start(system.sizes.events))
        if self._traced:
            is_singular = has_step & _is_at_edge(c, window)
            x, t = (first_order_only(is_singular, value) for value in (c.x, c.t))
            c = c._replace(x=x, t=t)
        no_piece, no_row = (
            jnp.zeros(step_width(system.sizes.state)),
            jnp.zeros(jump_width(system.sizes.state)),
        )

        def jumped() -> tuple[Carry, Array, Array]:
            new, row = jump(system, c, options, window, signs, decision, self._traced)
            left = JumpRows.of(row[None])
            return new, StepRow.instant(left.t[0], c.j, c.mode, left.before[0], decision.edge).flat(), row

        actions: list[Callable[[], tuple[Carry, Array, Array]]] = [
            lambda: (c, no_piece, no_row),
            lambda: (self._wait(c, options, window, places), no_piece, no_row),
            lambda: (*self._flow(c, options, window, signs), no_row),
        ]
        if system.sizes.has_exits:
            actions.append(jumped)
        action = jnp.where(
            decision.jumps, _JUMP, jnp.where(has_step, jnp.where(window.accepted, _FLOW, _WAIT), _STAY)
        )
        acts = c.status == RUNNING
        if self._traced:
            acts |= c.status == int(Status.MAX_JUMPS)  # the run ends on the surface of the jump that is due
        return lax.switch(jnp.where(acts, action, _WAIT), actions)

    def _decided(self, c: Carry, options: Options, window: Window) -> tuple[Signs, Decision, Array, Any, Any]:
        """What happens at this instant, the status that follows, and the new states of two monitors."""
        system, signs = self._system, signs_at_start(c, window)
        decision = decide(system, *lax.stop_gradient((c, options)), signs)
        # With no event function on its surface, the present signs settle the instant and no step is needed.
        is_settled = window.accepted | window.stuck | window.at_end | jnp.all(signs.now != 0)
        is_settled &= ~window.changes_branches
        decision = decision._replace(jumps=is_settled & decision.jumps, blocked=is_settled & decision.blocked)
        zeno, sinks = (
            c.zeno.at_instant(c, window) if system.sizes.has_crossings else (c.zeno, np.asarray(False))
        )
        notes = c.notes.at_instant(system, c, options, signs, decision, is_settled)
        return signs, decision, _status(c, options, window, decision, sinks), zeno, notes

    def _settled(self, c: Carry, p: Array) -> tuple[Carry, Array]:
        """`c` on the right branches, and their resting places. Derivatives move x and t too."""
        if not self._system.sizes.switches:
            return c, np.zeros((2, 0))
        if not self._traced:
            branches, places = self._system.call(calls.settled, c.at(p), c.peak, c.elapsed)
            return c._replace(branches=branches), places
        at = switching.settle(self._system.flows, c.at(p), c.peak, c.elapsed, sensitive=True)
        places = switching.resting_places(self._system.flows, lax.stop_gradient(at))
        return c._replace(branches=at.branches, x=at.x, t=at.t), places

    def _flow(self, c: Carry, options: Options, window: Window, signs: Signs) -> tuple[Carry, Array]:
        (new, piece, share), events = flow(self._system, c, options, window, signs), window.events
        fit = Fit(events.values, events.noise / (BAND * EPS), window.errors, np.asarray(True))
        h, drift, state = lax.stop_gradient(self._stepper.accepted(c, options, window.step, fit))
        h = jnp.where(window.halvings > 0, window.step.h, h)
        # After a step that a switch has cut short, the next is at most what three steps could grow to from
        # the part that was taken. Otherwise steps would grow without limit over the rows of a table.
        most = jnp.where(
            new.effort.switches > c.effort.switches, jnp.maximum(GROWTH**3 * share, 1 / GROWTH), np.inf
        )
        h = jnp.where(window.is_last, c.h * jnp.minimum(1.0, most), jnp.minimum(h, window.step.h * most))
        failure = new.failure._replace(is_undefined=c.failure.is_undefined & window.is_brief)
        if self._traced:
            new = new._replace(flowed_on=c.branches)
        return new._replace(h=lax.stop_gradient(h), drift=drift, stepper=state, failure=failure), piece

    def _wait(self, c: Carry, options: Options, window: Window, places: Array) -> Carry:
        """Shorten the step, try it again on other branches, or move the start of a flow that cannot begin."""
        c = c._replace(effort=c.effort._replace(rejections=c.effort.rejections + 1))
        retry, (finite, failure) = (
            _may_retry(c, window) & (c.status == RUNNING),
            (window.step.finite, c.failure),
        )
        nudge = jnp.where(failure.retries == 0, NUDGES[1], NUDGES[2] - NUDGES[1]) * EPS
        shortened = self._stepper.rejected(c, window.step)
        shortened = shortened._replace(
            x=jnp.where(retry, c.x + nudge * jnp.abs(c.x) * jnp.sign(c.velocity), c.x),
            h=jnp.where(retry, lax.stop_gradient(first_step(options)), shortened.h),
            failure=failure._replace(
                retries=failure.retries + retry,
                is_undefined=failure.is_undefined | (~finite & window.is_brief),
            ),
        )
        if not self._system.sizes.switches:
            return shortened
        b, rests = c.branches, window.resting != 0
        b = b._replace(
            k=jnp.where(rests, jnp.where(window.resting < 0, places[0], places[1]), b.k),
            leaving=window.leaving,
            entered=jnp.where(rests, 0.0, b.entered),
            keeps_branch=b.keeps_branch | rests,
            # A held branch may be undefined beyond its end, as the square root of max(x, 0) is.
            unheld=(~finite | window.events.is_partly_defined) & ~b.unheld & ~window.stuck,
        )
        again = b.unheld | window.changes_branches
        pick = lambda same, other: same if same is other else jnp.where(again, same, other)
        return jax.tree.map(pick, c, shortened)._replace(branches=b)


def _ready(blank: Step, c: Carry) -> Step:
    """A blank step that has derivatives wherever one from `c` has."""
    curve = jax.tree.map(lambda own: blank_like(own, c.x), blank.curve)
    return blank._replace(h=blank_like(blank.h, c.t), curve=curve)


def _is_at_edge(c: Carry, window: Window) -> Array:
    """Whether the flow is not smooth up to this point, as when a tank runs dry.

    It is not if no step can be taken, or if it has by itself brought a switch to rest in a finite time.
    """
    is_unchanged = (c.elapsed > 0) & (c.branches.changes == 0)
    has_time_to_rest = ~window.is_last & ~window.at_end
    return window.stuck | (jnp.any(window.resting != 0) & is_unchanged & has_time_to_rest)


def _may_retry(c: Carry, window: Window) -> Array:
    """A jump can leave the state a rounding error outside the next flow's domain. It then gets NUDGES."""
    return window.stuck & ~window.step.finite & (c.cascade > 0) & (c.failure.retries < len(NUDGES) - 1)


def _status(c: Carry, options: Options, window: Window, decision: Decision, sinks: Array) -> Array:
    """RUNNING, or the first reason to stop that applies."""
    defined = window.step.finite & ~c.failure.is_undefined
    outcomes: list[tuple[Array, Any]] = [
        (c.branches.trouble > 0, int(Status.STEP_FAILURE)),
        (window.changes_branches, RUNNING),
        (decision.jumps, jnp.where(c.j >= options.max_jumps, int(Status.MAX_JUMPS), RUNNING)),
        (sinks & ~window.at_end, int(Status.ZENO)),
        (decision.blocked, int(Status.BLOCKED)),
        (window.at_end, int(Status.FINISHED)),
        (
            window.stuck & ~_may_retry(c, window),
            jnp.where(defined, int(Status.STEP_FAILURE), int(Status.NON_FINITE)),
        ),
    ]
    status: Any = c.status
    for applies, outcome in reversed(outcomes):
        status = jnp.where(applies, outcome, status)
    return status
