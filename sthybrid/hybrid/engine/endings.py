"""Why a run stopped and what to beware of, in words."""

import numpy as np

from sthybrid.base.settings import LOW_ORDER_SOLVERS
from sthybrid.core.status import Status
from sthybrid.core.summaries import state_text
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.events.branches import Trouble
from sthybrid.hybrid.engine.events.sliding import MOST_SURFACES, MOST_TIED
from sthybrid.hybrid.engine.model.strays import Stray, culprit
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.monitors.effort import RecentWork
from sthybrid.hybrid.engine.monitors.limits import Limit
from sthybrid.hybrid.engine.monitors.zeno import LONGEST_CASCADE
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.textbook import HybridSystem
from sthybrid.numerics.precision import ROOT_EPS, Array

STALLED = "the steps have become far too short to reach t_end"
OUT_OF_MEMORY = (
    'the stored trajectory has reached the limit of 4 GB. To store less, set keep to "jumps" or "summary"'
)
_ROUND_OFF = (
    "Smooth the switch, for example with tanh(s/0.001) in place of sign(s), or add a separate mode for the "
    "time during which the state sticks"
)
_TROUBLES = {
    Trouble.UNSETTLED: (
        "a switch in the flow, such as sign(s) or if(s > 0, a, b), goes back and forth, and no Filippov "
        "solution keeps the state on the surface s = 0. Sliding can be simulated only where the switch acts "
        f"on the first derivative of s. {_ROUND_OFF}"
    ),
    Trouble.NOT_ADDITIVE: (
        "the state would slide on several switching surfaces at once. The sliding motion is not unique, "
        "since the switches do not enter the flow as separate terms (sign(x) + sign(y) has separate terms, "
        f"but sign(x)*sign(y) does not). {_ROUND_OFF}. If the switches pick the largest of several values, "
        "compare each value with the maximum of all, as in a >= max(a, b, c)"
    ),
    Trouble.TOO_MANY: (
        f"the state would slide on more than {MOST_SURFACES} switching surfaces at once, or more than "
        f"{MOST_TIED} values would tie for a maximum. {_ROUND_OFF}"
    ),
}
_NOT_FINITE = "It overflows, or it leaves its domain, as sqrt(x) does when x becomes negative"
_STRAY = (
    "computes an index that lies outside its array. Leave such indices out, as in "
    'jnp.where(k < len(table), table[k], 0), or keep the last entry with jnp.take(table, k, mode="clip")'
)
_OFTEN = 0.05  # of the steps. It only chooses the advice in a message.


def message(automaton: Automaton, status: Status, c: Carry, cause: str) -> str:
    """One sentence on where and why the run stopped."""
    mode = list(automaton.modes)[int(c.mode)]
    if status == Status.FINISHED:
        return f"Reached t_end = {float(c.t):.10g} in mode {mode!r}."
    state = state_text(automaton.spec.layout.unflatten(c.x))
    place = f"t = {float(c.t):.10g}, j = {int(c.j)}, in mode {mode!r} ({state})"
    return f"Stopped at {place}: {cause}."


def stray_index(automaton: Automaton, system: System, c: Carry, options: Options) -> str:
    """The cause of a run that is not finite, if it is an index; or else nothing."""
    mode = int(c.mode)
    p = np.asarray(system.with_timers(np.append(options.p, c.due)))
    if (edge := int(c.failure.edge)) >= 0:
        reset = system.traces.resets[edge]
        fired = [np.ones(aval.shape) for aval in reset.in_avals[4:]]
        own = Stray.of(reset, automaton.conduct.called("reset", automaton.edges[edge].name))
        others = []
        points = [(c.x, c.t, p, np.array([options.seed, c.j], float), *fired)]
    else:
        own = Stray.of(system.written_flows[mode], automaton.conduct.called("flow", system.modes[mode]))
        ahead = ROOT_EPS * max(float(c.elapsed), abs(float(c.t)))  # the index may be just about to leave
        others = system.strays[mode]
        points = [(c.x, c.t, p), (c.x + ahead * c.velocity, c.t + ahead, p)]
    what = culprit([own, *others] if own else others, points)
    return f"{what} {_STRAY}" if what else ""


def by_edge(automaton: Automaton, edge: Array) -> str:
    return f"edge {automaton.edges[edge].name!r} ends the run"


def cause(automaton: Automaton, status: Status, c: Carry, limit: Limit | None) -> str:
    if status == Status.FINISHED:
        return ""
    if status == Status.ZENO and limit is not None:
        return _zeno(automaton, c, limit)
    if c.branches.trouble:
        return _TROUBLES[Trouble(int(c.branches.trouble))]
    if c.failure.edge >= 0:
        reset = automaton.conduct.called("reset", automaton.edges[int(c.failure.edge)].name)
        target = automaton.edges[int(c.failure.edge)].target
        waiting = [edge.name for edge in automaton.edges if edge.source == target and edge.has_varying_wait]
        waits = [automaton.conduct.called("wait", name) for name in waiting]
        if waits and reset not in waits:  # a loop has one name for all that a sample computes
            return f"{' or '.join(waits)} is negative or undefined, or else {reset} is not finite"
        return f"{reset} is not finite. {_NOT_FINITE}"
    mode = list(automaton.modes)[int(c.mode)]
    invariant, flow = (automaton.conduct.called(role, mode) for role in ("invariant", "flow"))
    no_jump = "it is not in the jump set D" if isinstance(automaton, HybridSystem) else "no edge is enabled"
    return {
        Status.MAX_JUMPS: (
            f"the next jump would pass max_jumps = {automaton.settings['max_jumps']}. Raise max_jumps to go "
            "on"
        ),
        Status.BLOCKED: (
            f"{invariant} lets the state flow no further, and {no_jump}, so the state can neither flow nor "
            "jump. Add an edge whose guard is true at this state, or widen the invariant"
        ),
        Status.NON_FINITE: f"{flow} is not finite beyond this point. {_NOT_FINITE}",
        Status.STEP_FAILURE: "no step is short enough to meet the tolerance. The solution may escape to "
        "infinity here, or the flow may be singular",
        Status.INTERRUPTED: "interrupted",
    }[status]


def _zeno(automaton: Automaton, c: Carry, limit: Limit) -> str:
    edges = _edge_names(automaton, limit)
    if not limit.chatter or c.zeno.rebounds:
        return f"Zeno behaviour. Jumps by {edges} accumulate at t = {limit.t:.10g}"
    count = f"{LONGEST_CASCADE} times" if c.cascade >= LONGEST_CASCADE else "for ever"
    why = (
        "the state is still in the jump set D after the jump map g"
        if isinstance(automaton, HybridSystem)
        else (
            "a guard that holds after a jump fires at once. Make sure that the guard is false after its "
            "jump, as with h <= 0 and v < 0 for a bouncing ball, or use a crossing"
        )
    )
    text = f"chattering. Jumps by {edges} repeat {count} without time passing, since {why}"
    modes = {automaton.edges[edge].source for edge in limit.edges}
    if len(modes) > 1:
        text += (
            ". If the state should slide between two modes, write one mode with the switch in its flow, as "
            "in if(s > 0, a, b) or jnp.where(s > 0, a, b)"
        )
    return text


def advice(status: Status, solver: object, stretch: RecentWork, is_stiff: bool) -> str:
    """What has made the steps of a run short, as a sentence to add to the reason for its end."""
    if is_stiff:
        return ". The flow is stiff: set solver to radau"
    if stretch.switches > _OFTEN:
        period = stretch.step / stretch.switches
        return f". A switch in the flow changes every {period:.2g} units of time. {_ROUND_OFF}"
    if status == Status.STEP_FAILURE:
        return ". The flow may be singular here, or may jump inside a lax loop, a lax.cond or a callback"
    if solver in LOW_ORDER_SOLVERS:
        return f". {solver} is of low order: loosen rtol, or choose another solver"
    return (
        f". The solver's steps are about {stretch.step:.2g} long: raise the limit, shorten the run or loosen "
        "rtol"
    )


def hidden_chatter(automaton: Automaton, zeno_edge: int, limit: Limit) -> str:
    return (
        f"At t = {limit.t:.10g} the zeno edge {automaton.edges[zeno_edge].name!r} was reached by chattering: "
        f"jumps by {_edge_names(automaton, limit)} repeated at one instant, with no flow between them. "
        "A guard that still holds after its jump fires again at once. Add the direction of motion, as in "
        "h <= 0 and v < 0, or use a crossing."
    )


def _edge_names(automaton: Automaton, limit: Limit) -> str:
    return ", ".join(dict.fromkeys(repr(automaton.edges[edge].name) for edge in sorted(limit.edges)))
