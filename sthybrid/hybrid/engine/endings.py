"""Why a run stopped and what to beware of, in words."""

import math

from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.jumping import LONGEST_CASCADE
from sthybrid.hybrid.engine.system import System
from sthybrid.hybrid.engine.zeno import Limit
from sthybrid.hybrid.result import Status, state_text
from sthybrid.hybrid.textbook import HybridSystem

STALLED = (
    "the steps have become far too short to reach t_end. If the flow is stiff, set solver to kvaerno5; if it "
    "switches back and forth across a discontinuity, give each side a mode"
)
OUT_OF_MEMORY = 'the record has reached 4 GB. Set keep to "jumps" or "summary"'


def message(automaton: Automaton, status: Status, c: Carry, limit: Limit | None, cause: str = "") -> str:
    """One sentence on where and why the run stopped."""
    mode = list(automaton.modes)[int(c.mode)]
    if status == Status.FINISHED:
        return f"Reached t_end = {float(c.t):.10g} in mode {mode!r}."
    state = state_text(automaton._layout.unflatten(c.x))
    place = f"t = {float(c.t):.10g}, j = {int(c.j)}, in mode {mode!r} ({state})"
    return f"Stopped at {place}: {cause or _cause(automaton, status, c, limit)}."


def _cause(automaton: Automaton, status: Status, c: Carry, limit: Limit | None) -> str:
    if status == Status.ZENO and limit is not None:
        return _zeno(automaton, c, limit)
    if c.failed_edge >= 0:
        return f"{automaton._called('reset', automaton.edges[int(c.failed_edge)].name)} is not finite"
    mode = list(automaton.modes)[int(c.mode)]
    invariant, flow = (automaton._called(role, mode) for role in ("invariant", "flow"))
    no_jump = "it is not in the jump set D" if isinstance(automaton, HybridSystem) else "no edge is enabled"
    return {
        Status.MAX_JUMPS: f"the next jump would pass max_jumps = {automaton.settings['max_jumps']}",
        Status.BLOCKED: f"{invariant} lets the state flow no further, and {no_jump}",
        Status.NON_FINITE: f"{flow} is not finite beyond this point: it overflows or leaves its domain",
        Status.STEP_FAILURE: "no step is short enough to meet the tolerance. The solution may escape to "
        "infinity here, or the flow may be singular",
        Status.MAX_STEPS: f"the run has used max_steps = {automaton.settings['max_steps']}. If the flow is "
        "stiff, set solver to kvaerno5",
        Status.INTERRUPTED: "interrupted",
    }[status]


def _zeno(automaton: Automaton, c: Carry, limit: Limit) -> str:
    edges = _edge_names(automaton, limit)
    if not limit.chatter or c.rebounds:
        return f"Zeno behaviour. Jumps by {edges} accumulate at t = {limit.t:.10g}"
    count = f"{LONGEST_CASCADE} times" if c.cascade >= LONGEST_CASCADE else "for ever"
    why = (
        "g leaves the state in D"
        if isinstance(automaton, HybridSystem)
        else "a guard that holds after a jump fires at once"
    )
    return f"chattering. Jumps by {edges} repeat {count} without time passing, since {why}"


def hidden_chatter(automaton: Automaton, zeno_edge: int, limit: Limit) -> str:
    return (
        f"At t = {limit.t:.10g} the zeno edge {automaton.edges[zeno_edge].name!r} was reached by chattering: "
        f"jumps by {_edge_names(automaton, limit)} repeated at one instant, with no flow between them. "
        "A guard that still holds after its jump fires again at once. Add the direction of motion, as in "
        "h <= 0 and v < 0, or use a crossing."
    )


def _edge_names(automaton: Automaton, limit: Limit) -> str:
    return ", ".join(dict.fromkeys(repr(automaton.edges[edge].name) for edge in sorted(limit.edges)))


def warnings(automaton: Automaton, system: System, c: Carry) -> tuple[str, ...]:
    """What the loop noticed that could make its answer wrong."""
    found = []
    if not math.isnan(c.doubtful_at):
        found.append(
            f"Near t = {float(c.doubtful_at):.10g} a guard or crossing stays within the error of "
            "integration of its threshold, so that error decides whether and when it fires."
        )
    if not math.isnan(c.undefined_at):
        found.append(
            f"At t = {float(c.undefined_at):.10g} part of a guard, crossing or invariant is undefined (NaN). "
            "A comparison with NaN counts as false."
        )
    for notes in (c.crossings, c.conflicts):
        found += [] if notes is None else notes.warnings(automaton, system)
    return tuple(found)
