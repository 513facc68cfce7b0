"""Runs inside jax.jit, vmap and differentiation, where results must be arrays of a fixed shape."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.carry import RUNNING, SUSPECT, Carry, Options
from sthybrid.hybrid.jumping import JumpRows
from sthybrid.hybrid.loop import Loop
from sthybrid.hybrid.result import Status
from sthybrid.hybrid.system import System
from sthybrid.numerics.derivatives import in_both_modes
from sthybrid.settings import is_traced

_DEFAULT_JUMPS = 1000


class TracedResult(NamedTuple):
    """A run as arrays. Those over jumps have max_jumps entries, and hold NaN from entry j on."""

    status: Any  # a Status number
    t: Any
    j: Any
    mode: Any  # the index of the mode
    state: Any
    jump_times: Any
    before: Any  # the states, with the jumps along the first axis of every leaf
    after: Any


def is_under_transformation(automaton: Automaton) -> bool:
    numbers = (automaton._x0, automaton._p, *automaton.settings.values())
    return any(map(is_traced, numbers))


def run_traced(automaton: Automaton, system: System) -> TracedResult:
    """The whole run in one pass of the compiled loop. It ends at a Zeno point, with no host to go on from it."""
    settings = {**automaton.settings, "keep": "jumps"}
    rows = settings["max_jumps"] = automaton._settings.get("max_jumps", _DEFAULT_JUMPS)
    loop = Loop(system, settings["solver"], automatic="atol" not in settings, sensitive=True)
    first_mode = list(automaton.modes).index(settings["mode"])

    def run(x0: Any, p: Any, t0: Any, t_end: Any) -> tuple[Any, Any]:
        options = Options.of(p, settings | {"t0": t0, "t_end": t_end})
        start = Carry.start(system, t0, x0, first_mode, options)
        c, buffers = loop.advance(start, options, settings["max_steps"] + rows, 1, rows + 1)
        return (c.t, c.x, buffers.jumps[:rows]), jnp.stack([c.status, c.j, c.mode]).astype(float)

    numbers = [
        jnp.asarray(v, float) for v in (automaton._x0, automaton._p, settings["t0"], settings["t_end"])
    ]
    (t, x, recorded), counts = in_both_modes(run)(*numbers)
    code, j, mode = jax.lax.stop_gradient(counts).astype(int)
    jumps = JumpRows.of(jnp.where((np.arange(rows) < j)[:, None], recorded, jnp.nan))
    status = jnp.select([code == RUNNING, code == SUSPECT], [int(Status.MAX_STEPS), int(Status.ZENO)], code)
    state, before, after = map(automaton._layout.unflatten, (x, jumps.before, jumps.after))
    return TracedResult(status, t, j, mode, state, jumps.t, before, after)
