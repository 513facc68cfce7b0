"""Runs inside jax.jit, vmap and differentiation, where results must be arrays of a fixed shape."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced, without_series
from sthybrid.compiler.transformable import transformable
from sthybrid.core import failures
from sthybrid.core.chosen import chosen_times
from sthybrid.core.claims import WHOLE_ENDS
from sthybrid.core.model import is_under_transformation
from sthybrid.core.status import Status
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.buffers import Buffers
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.claims.accuracy import Accuracy
from sthybrid.hybrid.engine.claims.formulas import Formulas
from sthybrid.hybrid.engine.claims.inside import Watching
from sthybrid.hybrid.engine.claims.sensitivity import Followed
from sthybrid.hybrid.engine.claims.watch import Watch
from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.events.unseen import limit_order
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.options import RUNNING, SUSPECT, Options
from sthybrid.hybrid.engine.readings import Readings
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array

RECORDED_JUMPS = 1000  # unless max_jumps is set
_WHOLE_ENDS = np.array([Status[name.upper()] for name in WHOLE_ENDS])


class TracedResult(NamedTuple):
    """A run as arrays. Those over jumps have max_jumps entries, or 1000, and hold NaN from entry j on.

    After a failure `state` is NaN, and so are its derivatives and those of `t`.
    """

    status: Array  # a Status number
    t: Array
    j: Array
    mode: Array  # the index of the mode
    state: Any
    jump_times: Array
    before: Any  # the states, with the jumps along the first axis of every leaf
    after: Any
    states: Any = None  # at the times of t_eval, if that is set
    # The outcome of the claims, if there are any.
    margin: Array | None = None
    violated_at: Array | None = None
    holds: Array | None = None


def needs_tracing(automaton: Automaton, system: System) -> bool:
    return _closes_over_tracers(automaton, system) or is_under_transformation(automaton)


def _closes_over_tracers(automaton: Automaton, system: System) -> bool:
    if system.closes_over_tracers:
        return True
    return bool(automaton.claims) and Formulas.of(automaton).closes_over_tracers


def run_traced(automaton: Automaton, system: System) -> TracedResult:
    """The whole run in one call of the loop. It ends at a Zeno point, with no host to go on from there."""
    times = chosen_times(automaton.settings)
    settings = {
        **automaton.settings,
        "keep": "jumps" if times is None else "arc",
        "t_eval": times is not None,
        "jumps_at_end": automaton.conduct.jumps_at_end,
    }
    rows = automaton.spec.given.get("max_jumps", RECORDED_JUMPS)
    if is_traced(rows) or is_traced(settings["max_steps"]):
        raise ModelError(
            "max_jumps and max_steps set the size of the run, so they cannot be traced by jit, vmap or grad. "
            "Give them as plain Python integers."
        )
    varying = {
        key: settings.pop(key)
        for key in ("t0", "t_end", "rtol", "atol", "max_step", "seed")
        if key in settings
    }
    names, first_mode = tuple(varying), list(automaton.modes).index(settings["mode"])
    watch = Watch.of(automaton, system) if automaton.claims else None

    def run(x0: Array, p: Array, rising: Array, ranks: Array, *values: Array) -> list[Any]:
        options = Options.of(p, settings | dict(zip(names, values, strict=True)), watch is not None)
        loop = Loop(system, without_series(settings["solver"]), automatic="atol" not in names, traced=True)
        due = system.timers.first(options.t0, p, Moment.of(x0, first_mode, options.seed))
        if system.timers.waits:  # no error can be raised from here, so the run fails at once
            x0 = failures.unless(jnp.any(jnp.isnan(due)), x0)
        start = Carry.start(system, options.t0, x0, first_mode, options, due)
        readings = Readings.at(rising, start.at(p)) if settings["t_eval"] else None
        budget = settings["max_steps"] + settings["max_jumps"]
        advance = partial(loop.advance, start, options, budget, 1, rows + 1)
        if watch is None:
            c, buffers = advance(readings=readings)
        else:
            c, buffers, followed = _watched(advance, watch, start, options, readings)
        status = jnp.where(c.status == SUSPECT, int(Status.ZENO), c.status)
        status = jnp.where(status == RUNNING, int(Status.MAX_STEPS), status)
        has_failed = failures.is_failure(status)
        x = limit_order(system, c.x)
        t, x = failures.unless(has_failed, c.t), failures.unless(has_failed, x)
        found = [t, x, buffers.jumps.rows[:rows], jnp.stack([c.t, status, c.j, c.mode])]
        if watch is not None:
            margin, violated_at, holds = followed.figures(watch, p)
            holds &= jnp.any(status == _WHOLE_ENDS)
            found += [failures.unless(has_failed, margin), violated_at, holds.astype(float)]
        if readings is None:
            return found
        states = buffers.pieces.ended(system.flows, c.at(p), c.peak, has_failed)  # type: ignore[attr-defined]
        # The order is restored in here, since JAX may transpose outer operations in single precision.
        return [*found, states[ranks.astype(int)]]

    key = ("automaton", system.key, watch and watch.key, names, rows, fingerprint(sorted(settings.items())))
    given: Any = np.zeros(1) if times is None else times
    order = given.argsort()
    numbers = [
        jnp.asarray(part, float)
        for part in (automaton.spec.x0, automaton.spec.p, given[order], order.argsort(), *varying.values())
    ]
    t, x, recorded, ending, *more = transformable(
        run, *numbers, key=key, closes_over_tracers=_closes_over_tracers(automaton, system)
    )
    ending = jax.lax.stop_gradient(ending)
    status, j, mode = ending[1:].astype(np.int32)
    is_reached = np.arange(rows, dtype=np.int32) < j
    jumps = JumpRows.of(jnp.where(is_reached[:, None], recorded, failures.padding(t)))
    state, before, after = map(automaton.spec.layout.unflatten, (x, jumps.before, jumps.after))
    result = TracedResult(status, failures.time_of_end(ending[0], t), j, mode, state, jumps.t, before, after)
    if times is not None:
        result = result._replace(states=automaton.spec.layout.unflatten(more.pop()))
    if watch is not None:
        margin, violated_at, holds = more
        result = result._replace(margin=margin, violated_at=violated_at, holds=holds > 0)
    return result


def _watched(
    advance: Callable[..., tuple[Carry, Buffers]],
    watch: Watch,
    start: Carry,
    options: Options,
    readings: Readings | None,
) -> tuple[Carry, Buffers, Followed]:
    """What `advance` gives without claims, and what the watch has found of them."""
    t0, x0 = jax.lax.stop_gradient((start.t, start.x))
    followed = Followed.start(watch.start(t0, Accuracy.start(x0, start.drift)), len(x0))
    read = partial(Followed.read, watch=watch, options=options)
    c, buffers = advance(
        readings=Watching.start(len(x0), followed, readings), after_pass=partial(Watching.drained, read=read)
    )
    watching: Any = buffers.pieces
    return c, buffers._replace(pieces=watching.readings), watching.state
