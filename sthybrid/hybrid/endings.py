"""Why a run stopped and what to beware of, in words."""

import math

from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.carry import Carry
from sthybrid.hybrid.jumping import LONGEST_CASCADE
from sthybrid.hybrid.result import Status, state_text
from sthybrid.hybrid.zeno import Limit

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
        return f"the reset of edge {automaton.edges[int(c.failed_edge)].name!r} is not finite"
    return {
        Status.MAX_JUMPS: f"the next jump would pass max_jumps = {automaton.settings['max_jumps']}",
        Status.BLOCKED: "the invariant lets the state flow no further, and no edge is enabled",
        Status.NON_FINITE: "the flow is not finite beyond this point: it overflows or leaves its domain",
        Status.STEP_FAILURE: "no step is short enough to meet the tolerance. The solution may escape to "
        "infinity here, or the flow may be singular",
        Status.MAX_STEPS: f"the run has used max_steps = {automaton.settings['max_steps']}. If the flow is "
        "stiff, set solver to kvaerno5",
        Status.INTERRUPTED: "interrupted",
    }[status]


def _zeno(automaton: Automaton, c: Carry, limit: Limit) -> str:
    edges = ", ".join(dict.fromkeys(repr(automaton.edges[edge].name) for edge in sorted(limit.edges)))
    if not limit.chatter or c.rebounds:
        return f"Zeno behaviour. Jumps by {edges} accumulate at t = {limit.t:.10g}"
    count = f"{LONGEST_CASCADE} times" if c.cascade >= LONGEST_CASCADE else "for ever"
    return (
        f"chattering. Jumps by {edges} repeat {count} without time passing, since a guard that holds after a "
        "jump fires at once"
    )


def warnings(c: Carry) -> tuple[str, ...]:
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
    return tuple(found)
