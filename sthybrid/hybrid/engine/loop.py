"""The compiled loop over flows and jumps.

Each pass looks ahead by one step, decides what happens at the present instant, and then does one thing: it
jumps, or flows to the end of the step or the first root in it, or shortens the step, or stops. Flows and
jumps are written to buffers of a fixed size, and the loop returns to the host when one is full.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sthybrid.hybrid.engine.carry import RUNNING, Carry, Options, add, first_step
from sthybrid.hybrid.engine.instants import Signs, decide
from sthybrid.hybrid.engine.jumping import jump, jump_width
from sthybrid.hybrid.engine.location import find_root, first_change
from sthybrid.hybrid.engine.system import System
from sthybrid.hybrid.engine.window import Window, look_ahead, negligible, rebounds, signs_at_start
from sthybrid.hybrid.pieces import NODES, piece_width
from sthybrid.hybrid.result import Status
from sthybrid.numerics import polynomials
from sthybrid.numerics.polynomials import times
from sthybrid.numerics.precision import EPS

_WAIT, _FLOW, _JUMP = range(3)


class Buffers(NamedTuple):
    pieces: Any  # rows of: start, end, j, then the states at the nodes
    piece_count: Any
    jumps: Any  # rows as jumping.JumpRows reads them
    jump_count: Any
    passes: Any


class Loop:
    """The loop of one system. With `sensitive`, forward derivatives follow the jumps as they move in time."""

    def __init__(self, system: System, solver: Any, *, automatic: bool, sensitive: bool = False) -> None:
        from sthybrid.hybrid.engine.stepping import (
            Stepper,  # Diffrax is slow to import, and cached code needs none
        )

        self._system, self._stepper = system, Stepper(solver)
        self._automatic, self._sensitive = automatic, sensitive
        self._follows_all = self._stepper.is_explicit or not automatic

    def advance(
        self, c: Carry, options: Options, budget: Any, pieces: int, jumps: int
    ) -> tuple[Carry, Buffers]:
        """Run for at most `budget` passes, or until `pieces` pieces or `jumps` jumps are recorded."""
        size, zero = self._system.size, jnp.zeros((), int)

        def going(state: tuple[Carry, Buffers]) -> Any:
            c, b = state
            return (
                (c.status == RUNNING)
                & (b.passes < budget)
                & (b.piece_count < pieces)
                & (b.jump_count < jumps)
            )

        def once(state: tuple[Carry, Buffers]) -> tuple[Carry, Buffers]:
            old, b = state
            new, piece, row = self._pass(old, options)
            return new, Buffers(
                lax.dynamic_update_index_in_dim(b.pieces, piece, b.piece_count, 0),
                b.piece_count + ((new.steps > old.steps) & options.keep_pieces),
                lax.dynamic_update_index_in_dim(b.jumps, row, b.jump_count, 0),
                b.jump_count + (new.j - old.j),
                b.passes + 1,
            )

        empty = Buffers(
            jnp.zeros((pieces, piece_width(size))), zero, jnp.zeros((jumps, jump_width(size))), zero, zero
        )
        return lax.while_loop(going, once, (c, empty))

    def _pass(self, c: Carry, options: Options) -> tuple[Carry, Any, Any]:
        system = self._system
        window = look_ahead(system, self._stepper, self._automatic, c, options)
        signs = signs_at_start(c, window)
        decision = decide(
            system, c.mode, signs, options.flow_first, *lax.stop_gradient((c.x, c.t, options.p))
        )
        # With no atom on its surface, the present signs settle the instant and no step is needed.
        settled = window.accepted | window.stuck | window.at_end | jnp.all(signs.now != 0)
        jumps, blocked = settled & decision.jumps, settled & decision.blocked
        retry = window.stuck & ~window.finite & (c.elapsed == 0) & (c.j > 0) & (c.retries < 2)
        rebounding, sinks = rebounds(c, window) if system.slot_count else (c.rebounds, False)
        defined = window.finite & (c.undefined_within > 1e4 * c.h)
        failure = jnp.where(defined, int(Status.STEP_FAILURE), int(Status.NON_FINITE))
        outcomes = [
            (jumps, jnp.where(c.j >= options.max_jumps, int(Status.MAX_JUMPS), RUNNING)),
            (sinks & ~window.at_end, int(Status.ZENO)),
            (blocked, int(Status.BLOCKED)),
            (window.at_end, int(Status.FINISHED)),
            (window.stuck & ~retry, failure),
        ]
        status: Any = RUNNING
        for applies, outcome in reversed(outcomes):
            status = jnp.where(applies, outcome, status)
        undefined = jnp.any(jnp.isnan(signs.now) & (jnp.asarray(system.owner_table)[c.mode] >= 0))
        c = c._replace(
            status=status,
            rebounds=rebounding,
            doubtful_at=jnp.where(decision.doubtful & jnp.isnan(c.doubtful_at), c.t, c.doubtful_at),
            undefined_at=jnp.where(undefined & jnp.isnan(c.undefined_at), c.t, c.undefined_at),
            peak=jnp.maximum(c.peak, jnp.abs(lax.stop_gradient(c.x))),
        )
        exit = jnp.argmax(decision.ready)
        if c.conflicts is not None:
            edge = jnp.asarray(system.exit_table)[c.mode, exit]
            new = c.conflicts.after_decision(system, c, decision.ready, edge, jumps & ~options.flow_first)
            c = c._replace(conflicts=jax.tree.map(partial(jnp.where, settled), new, c.conflicts))
        no_piece, no_row = jnp.zeros(piece_width(system.size)), jnp.zeros(jump_width(system.size))

        def waited() -> tuple[Carry, Any, Any]:
            return self._wait(c, options, window, retry & (status == RUNNING)), no_piece, no_row

        def flowed() -> tuple[Carry, Any, Any]:
            return *self._flow(c, options, window, signs), no_row

        def jumped() -> tuple[Carry, Any, Any]:
            new, row = jump(system, c, options, window, signs, exit, self._sensitive)
            return new, no_piece, row

        action = jnp.where(
            status != RUNNING, _WAIT, jnp.where(jumps, _JUMP, jnp.where(window.accepted, _FLOW, _WAIT))
        )
        return lax.switch(action, [waited, flowed, jumped] if any(system.exits) else [waited, flowed])

    def _wait(self, c: Carry, options: Options, window: Window, retry: Any) -> Carry:
        """Shorten the step.

        A jump can leave the state a rounding error outside the domain of the next flow. So a flow that cannot
        start is retried from a few such errors further along the path of arrival, and then further back.
        """
        factor = jnp.where(
            window.ratio > 1, self._stepper.factor(window.ratio), jnp.where(c.just_rejected, 0.3, 0.5)
        )
        nudge = jnp.where(c.retries == 0, 4.0, -8.0) * EPS * jnp.abs(c.x) * jnp.sign(c.velocity)
        return c._replace(
            x=jnp.where(retry, c.x + nudge, c.x),
            h=lax.stop_gradient(jnp.where(retry, first_step(options), window.h * factor)),
            retries=c.retries + retry,
            undefined_within=jnp.where(window.finite, c.undefined_within, lax.stop_gradient(window.h)),
            rejections=c.rejections + 1,
            just_rejected=jnp.asarray(True),
        )

    def _flow(self, c: Carry, options: Options, window: Window, signs: Signs) -> tuple[Carry, Any]:
        """Move to the first root in the window, or else to its end."""
        samples, h = window.samples, window.h
        slopes = times(polynomials.to_derivative(NODES), window.increments)
        node, changed = first_change(samples)

        def cut() -> tuple[Any, Any, Any, Any]:
            start, p, length, increments = lax.stop_gradient((c, options.p, h, window.increments))

            def atoms_at(at: Any) -> Any:
                x = start.x + (start.x_low + times(polynomials.weights(NODES, at, jnp), increments))
                return self._system.watch(c.mode, x, x, start.t + (start.t_low + at * length), p)[0]

            at, nudge = find_root(atoms_at, samples, node, changed)
            weights = polynomials.weights(NODES, at * polynomials.nodes(NODES), jnp)
            return at, nudge, times(weights, window.increments), times(weights[-1], slopes)

        whole = jnp.ones(()), jnp.zeros(()), window.increments, slopes[-1]
        at, nudge, increments, slope = (
            lax.cond(node < NODES, cut, lambda: whole) if self._system.has_atoms else whole
        )
        elapsed = lax.stop_gradient(c.elapsed + at * h)
        t, t_low = add(*add(c.t, c.t_low, at * h), nudge * h)
        arrived = window.is_last & (at == 1)
        t, t_low = jnp.where(arrived, options.t_end, t), jnp.where(arrived, 0.0, t_low)
        x, x_low = add(c.x, c.x_low, increments[-1])
        # The last Newton step is taken on the state itself, and so lands x >= 1 on 1 exactly. A variable that
        # passes zero within the rounding of the time is set to zero, which does the same for x <= 0.
        x, x_low = (
            x + lax.stop_gradient(jnp.where(nudge != 0, nudge * slope, 0.0)),
            jnp.where((node < NODES) & (nudge != 0), 0.0, x_low),
        )
        falling = ((jnp.sign(x) != jnp.sign(slope)) | (jnp.sign(x) != jnp.sign(c.x)) & (c.x != 0)) & (
            jnp.abs(x) <= 1e-3 * c.peak
        )
        vanishes = falling & (jnp.abs(x) <= 8 * EPS * jnp.abs(slope) * (elapsed / h))
        x, x_low = jnp.where(vanishes, x - lax.stop_gradient(x), x), jnp.where(vanishes, 0.0, x_low)

        states = c.x + increments
        size = lax.stop_gradient(jnp.max(jnp.abs(states), axis=0))
        passed = (polynomials.nodes(NODES) <= at)[:, None]
        truncation = jnp.maximum(
            window.error - 256 * EPS * lax.stop_gradient(jnp.abs(increments).max(axis=0)), 0.0
        )
        growth = jnp.where(c.just_rejected, 1.0, self._stepper.factor(window.ratio))
        new = c._replace(
            t=t,
            t_low=t_low,
            x=x,
            x_low=x_low,
            h=lax.stop_gradient(jnp.where(window.is_last, c.h, h * growth)),
            steps=c.steps + 1,
            just_rejected=jnp.asarray(False),
            drift=jnp.minimum(c.drift + truncation, 1e3 * options.rtol * size + 10 * options.atol),
            velocity=jnp.nan_to_num(lax.stop_gradient(slope / h)),
            retries=jnp.zeros_like(c.retries),
            elapsed=elapsed,
            sides=jnp.where(jnp.abs(signs.after) == 1, signs.after, signs.before),
            swings=jnp.maximum(c.swings, jnp.max(jnp.where(passed, jnp.abs(samples.values), 0.0), axis=0)),
            negligible=c.negligible
            if self._follows_all
            else lax.stop_gradient(negligible(c, window, options)),
            landed=jnp.asarray(False),
            cascade=jnp.zeros_like(c.cascade),
            crossings=c.crossings and c.crossings.after_step(self._system, c, signs, samples),
        )
        return new, jnp.concatenate([jnp.stack([c.t, t, c.j.astype(float)]), states.ravel()])
