"""Many runs of one small automaton in one compiled call.

The call is the first that `simulate` would make for each run. A run is *clean* if that call ends it, and
leaves the host nothing to look into or to warn of. The others are left to `simulate`.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.compiler.repeating import repeated
from sthybrid.core.status import Status
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine import endings
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.claims.findings import Findings
from sthybrid.hybrid.engine.claims.linked import WatchedLoop, watched_loop
from sthybrid.hybrid.engine.claims.watch import Watch
from sthybrid.hybrid.engine.model.shared import SharedLoop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import NEVER, Moment
from sthybrid.hybrid.engine.monitors.entries import Entries
from sthybrid.hybrid.engine.monitors.ticks import Ticks
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.solvers import Solvers
from sthybrid.hybrid.engine.steps.taylor import order_for
from sthybrid.numerics.precision import float64


@float64
def clean_runs(
    automaton: Automaton, x: np.ndarray, p: np.ndarray, columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """One run for each row of the flat starts x and parameters p, with the valid settings in `columns`.

    Return the numbers of the clean runs, and their fields as in a row of a sweep, with a flat `state`.
    """
    system, settings, count = System.of(automaton), {**automaton.settings, "keep": "summary"}, len(x)
    modes, own = list(automaton.modes), Options.of(automaton.spec.p, settings)
    mode = modes.index(settings["mode"])
    options = Options.of(automaton.spec.p, {**settings, **columns}, bool(automaton.claims))
    example = Carry.start(system, own.t0, automaton.spec.x0, mode, own, np.zeros(system.timers.size))
    solvers = Solvers(automaton, system, example, own)
    shared = solvers.shared
    compiled: SharedLoop | WatchedLoop | None = shared
    if shared is not None and automaton.claims:
        compiled = watched_loop(shared, system, Watch.of(automaton, system), example, own)
    if shared is None or compiled is None:
        return np.zeros(0, int), {}
    due, is_plain = _timers(system, x, p, mode, options)
    is_plain &= np.isfinite(x).all(axis=1) & np.isfinite(p).all(axis=1) & (options.t0 <= options.t_end)
    is_plain &= np.vectorize(order_for)(options.rtol) == order_for(settings["rtol"])
    budget = is_plain * np.minimum(solvers.first_review, columns.get("max_steps", settings["max_steps"]))
    start = solvers.prepared(Carry.start(system, options.t0, x, mode, options, due))
    wanted = compiled.loop.tree if automaton.claims else jax.tree.structure((start,))  # not the buffers
    leaves = shared.leaves(start, options, budget)
    c, *watched = wanted.unflatten(
        repeated(compiled.loop.code, leaves, compiled.functions, p, wanted.num_leaves)
    )

    is_clean = np.isin(c.status, [Status.FINISHED, Status.STOPPED]) & ~c.notes.warn(system)
    if Entries(system).may_warn or Ticks.may_repeat(system):
        is_clean &= ~c.notes.jumped_at_once
    messages: Any = np.full(count, None)
    for k in np.flatnonzero(is_clean & (c.status == Status.STOPPED)):
        end = example._replace(t=c.t[k], j=c.j[k], mode=c.mode[k], x=c.x[k])
        cause = endings.by_edge(automaton, c.effort.edge[k])
        messages[k] = endings.message(automaton, Status.STOPPED, end, cause)
    fields = {"status": np.where(c.status == Status.FINISHED, "finished", "stopped"), "message": messages}
    fields |= {"t": c.t, "jumps": c.j, "mode": np.array(modes)[c.mode], "state": c.x}
    if watched:
        fields |= _verdicts(watched[0].findings)
    return np.flatnonzero(is_clean), {name: values[is_clean] for name, values in fields.items()}


def _verdicts(findings: Findings) -> dict[str, np.ndarray]:
    """Of all the claims together. The findings have a row for each run, and a column for each claim."""
    is_violated, is_in_doubt = findings.is_violated.any(axis=1), findings.last_doubt.any(axis=1)
    first = np.where(findings.is_violated, findings.onset.t, np.inf).min(axis=1)
    margin = findings.margin.min(axis=1) + 0.0  # which turns -0 into 0
    return {
        "verdict": np.select([is_violated, is_in_doubt], ["violated", "none"], "holds"),
        "violated_at": np.where(is_violated, first, np.nan),
        "margin": np.where(np.isfinite(margin), margin, np.nan),
    }


def _timers(
    system: System, x: np.ndarray, p: np.ndarray, mode: int, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """When each is first due in each run, and whether the times are valid."""
    t0, seeds = (np.broadcast_to(column, len(p)) for column in (options.t0, options.seed))
    due, is_plain = np.full((len(p), system.timers.size), NEVER), np.ones(len(p), bool)
    for k in range(len(p) if system.timers.count else 0):
        due[k], schedules = system.first_due(t0[k], p[k], Moment.of(x[k], mode, seeds[k]))
        is_plain[k] = False
        with contextlib.suppress(ModelError):
            system.timers.check(schedules)
            system.timers.check_waits(due[k])
            is_plain[k] = True
    return due, is_plain
