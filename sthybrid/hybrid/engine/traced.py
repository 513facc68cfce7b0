"""Runs inside jax.jit, vmap and differentiation, where results must be arrays of a fixed shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.transformable import transformable
from sthybrid.errors import ModelError
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.jumping import JumpRows
from sthybrid.hybrid.engine.loop import Loop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import RUNNING, SUSPECT, Options
from sthybrid.hybrid.result import Status
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array
from sthybrid.settings import is_traced, without_series

RECORDED_JUMPS = 1000  # unless max_jumps is set


class TracedResult(NamedTuple):
    """A run as arrays. Those over jumps have max_jumps entries, or 1000, and hold NaN from entry j on."""

    status: Array  # a Status number
    t: Array
    j: Array
    mode: Array  # the index of the mode
    state: Any
    jump_times: Array
    before: Any  # the states, with the jumps along the first axis of every leaf
    after: Any


def is_under_transformation(automaton: Automaton) -> bool:
    numbers = (automaton._x0, automaton._p, *automaton.settings.values())
    return any(map(is_traced, numbers))


def run_traced(automaton: Automaton, system: System) -> TracedResult:
    """The whole run in one call of the loop. It ends at a Zeno point, with no host to go on from there."""
    settings = {**automaton.settings, "keep": "jumps"}
    rows = automaton._settings.get("max_jumps", RECORDED_JUMPS)
    if is_traced(rows) or is_traced(settings["max_steps"]):
        raise ModelError("max_jumps and max_steps set the size of the run, so they cannot be traced.")
    varying = {
        key: settings.pop(key)
        for key in ("t0", "t_end", "rtol", "atol", "max_step", "seed")
        if key in settings
    }
    names, first_mode = tuple(varying), list(automaton.modes).index(settings["mode"])

    def run(x0: Array, p: Array, *values: Array) -> list[Any]:
        options = Options.of(p, settings | dict(zip(names, values, strict=True)))
        loop = Loop(system, without_series(settings["solver"]), automatic="atol" not in names, traced=True)
        start = Carry.start(system, options.t0, x0, first_mode, options, system.timers.first(options.t0, p))
        c, buffers = loop.advance(start, options, settings["max_steps"] + settings["max_jumps"], 1, rows + 1)
        return [c.t, c.x, buffers.jumps.rows[:rows], jnp.stack([c.status, c.j, c.mode]).astype(float)]

    key = ("automaton", system.key, names, rows, fingerprint(sorted(settings.items())))
    numbers = [jnp.asarray(part, float) for part in (automaton._x0, automaton._p, *varying.values())]
    t, x, recorded, counts = transformable(
        run, *numbers, key=key, closes_over_tracers=system.closes_over_tracers
    )
    code, j, mode = jax.lax.stop_gradient(counts).astype(np.int32)
    jumps = JumpRows.of(jnp.where((np.arange(rows, dtype=np.int32) < j)[:, None], recorded, jnp.nan))
    status = jnp.where(
        code == RUNNING, int(Status.MAX_STEPS), jnp.where(code == SUSPECT, int(Status.ZENO), code)
    )
    state, before, after = map(automaton._layout.unflatten, (x, jumps.before, jumps.after))
    return TracedResult(status, t, j, mode, state, jumps.t, before, after)
