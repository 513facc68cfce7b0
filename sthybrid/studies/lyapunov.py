"""Checking a candidate Lyapunov function along the arc of an automaton or a loop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import Number
from sthybrid.core.arc import record_of
from sthybrid.core.driver import Candidate
from sthybrid.core.run import Run
from sthybrid.core.scenes import Scene, der, showing
from sthybrid.core.status import has_failed
from sthybrid.core.summaries import state_text
from sthybrid.hybrid.along import FINEST, ArcSteps, Points, Probe, Seen
from sthybrid.hybrid.automaton import Automaton, Function
from sthybrid.hybrid.engine.model.functions import scalar
from sthybrid.numerics.precision import Array, float64
from sthybrid.numerics.tracing.functions import with_arguments

_NO_ARC = 'check_lyapunov needs the whole arc. Simulate with keep="arc".'


@dataclass(frozen=True)
class WorstPoint:
    """Where V fares worst. The condition holds there if `change` is at most `tolerance`."""

    # V' + rate V in a flow; V after less V before at a step in V, or at the jump from j to j + 1
    change: float
    tolerance: float
    t: float
    j: int
    state: Any


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovCheck:
    """A numerical check of V' <= -rate V along the flows of one arc, and of V+ <= V across its jumps."""

    holds: bool
    flow: WorstPoint | None  # None where the arc never flows
    jump: WorstPoint | None
    step: WorstPoint | None  # the largest step up of V within a flow, or None if it has none
    flow_changes: np.ndarray  # of V over each flow
    jump_changes: np.ndarray
    resolved: bool  # False if the run failed or a search ran out of its budget, and then so is `holds`

    def summary(self) -> str:
        """A few lines for a person to read."""
        places = (
            ("flows", "V' + rate V", self.flow),
            ("steps", "V+ - V", self.step),
            ("jumps", "V+ - V", self.jump),
        )
        rows = {
            label: f"{change} is at most {worst.change:.3g} (tolerance {worst.tolerance:.1g}), "
            f"at t = {worst.t:.6g}, j = {worst.j}: {state_text(worst.state)}"
            for label, change, worst in places
            if worst is not None
        }
        caveat = "(a numerical check of one arc, not a proof)"
        if self.holds:
            rows["verdict"] = f"holds {caveat}"
        elif _any_fails(self.flow, self.step, self.jump):
            rows["verdict"] = f"violated {caveat}"
        else:
            rows["verdict"] = "none, since the run has failed or V varies too fast to be checked"
        return "\n".join(f"{label:<9}{text}" for label, text in rows.items())

    def __repr__(self) -> str:
        return self.summary()


@float64
def check_lyapunov(result: Run, V: Function | Mapping[str, Function], *, rate: float = 0.0) -> LyapunovCheck:
    """Check that V' <= -rate V along the flows of one run, and that V does not step up anywhere.

    V' comes from V and the flow by automatic differentiation, and is maximised over every solver step.

    Args:
        result: The result of simulating an automaton or a loop, with its whole arc.
        V: A function of (x), (x, t) or (x, t, p), or a dictionary with one for each mode. In a loop
            it may call `held`, and the jumps are the samples.
        rate: The rate at which V should decay.

    Returns:
        A check with `holds`, the worst points `flow`, `step` and `jump`, and `summary()`. It is no proof
        of stability.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("bouncing-ball"), t_end=2)
        >>> sthybrid.check_lyapunov(result, lambda x, t, p: p["g"] * x["h"] + x["v"] ** 2 / 2).holds
        True
    """
    candidate = result.model.driver.candidate(result, V) if isinstance(result, Run) else None
    if candidate is None:
        raise ModelError(
            f"check_lyapunov takes the result of simulating an automaton or a loop, not {result!r}."
        )
    return _check(candidate, rate)


def _check(candidate: Candidate, rate: float) -> LyapunovCheck:
    result = candidate.run
    if result is None or result.arc is None or record_of(result.arc).pieces is None:
        raise ModelError(_NO_ARC)
    automaton = result.model
    arc = result.arc
    if result.earlier_parameters:
        raise ModelError(
            "check_lyapunov needs one set of parameters for the whole run, but this run was resumed with "
            "different ones. Simulate each part as a run of its own, and check each."
        )
    rate = Number()("rate", rate)
    probe = _probe(automaton, candidate.V, rate)
    record = record_of(arc)
    # Each has a row with V at that end of every flow, and a row with its tolerance.
    starts = np.array(probe(Points.exact(record.modes, record.times[:-1], record.starts)))[:, 0]
    ends = np.array(probe(Points.exact(record.modes, record.times[1:], record.ends)))[:, 0]
    for times, values in ((record.times[:-1], starts[0]), (record.times[1:], ends[0])):
        if (j := _first(~np.isfinite(values))) is not None:
            raise ModelError(f"V is not finite at t = {times[j]:.6g}, j = {j}.")
    changes = starts[0, 1:] - ends[0, :-1]
    tolerances = starts[1, 1:] + ends[1, :-1]
    state = lambda x: candidate.state_of(automaton.spec.layout.unflatten(x))
    jump = None
    if len(changes):
        j = int(np.argmax(changes - tolerances))
        jump = WorstPoint(
            float(changes[j]), float(tolerances[j]), float(record.times[j + 1]), j, state(arc.before[j])
        )
    steps = ArcSteps(record, result.sliding, instants=False)
    flow, is_flow_resolved = _worst_flow(steps, probe, state)
    step, is_step_resolved = _worst_step(steps, probe, rate, state)
    resolved = is_flow_resolved and is_step_resolved and not has_failed(result.status, automaton)
    holds = resolved and not _any_fails(flow, step, jump)
    return LyapunovCheck(holds, flow, jump, step, ends[0] - starts[0], changes, resolved)


def _first(mask: np.ndarray) -> int | None:
    """The index of the first true entry, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def _any_fails(*points: WorstPoint | None) -> bool:
    return any(point.change > point.tolerance for point in points if point is not None)


def _worst_flow(
    steps: ArcSteps, probe: Probe, state: Callable[[np.ndarray], object]
) -> tuple[WorstPoint | None, bool]:
    if not len(steps):
        return None, True
    maxima = probe.search(1, steps.points, len(steps))
    if (bad := _first(np.isfinite(maxima.undefined))) is not None:
        raise ModelError(f"V' is not finite near t = {steps.start[bad]:.6g}, j = {steps.flow[bad]}.")
    k = np.argmax(maxima.value - maxima.tolerance, axis=1)
    at = steps.points(k, maxima.position[:, k])
    numbers = maxima.value[0, k].item(), maxima.tolerance[0, k].item(), at.t.item(), steps.flow[k].item()
    return WorstPoint(*numbers, state(at.x[0])), bool(maxima.resolved.all())


def _worst_step(
    steps: ArcSteps, probe: Probe, rate: float, state: Callable[[np.ndarray], object]
) -> tuple[WorstPoint | None, bool]:
    """No polynomial fits a step in V, so a search of V closes in on each, down to its finest panels."""
    if not len(steps):
        return None, True
    found: list[WorstPoint] = []

    def observe(seen: Seen) -> None:
        V = seen.values[0]
        slopes = seen.values[1] - rate * seen.values[0]
        widths = seen.fractions[-1] - seen.fractions[0]
        durations = widths * (steps.end - steps.start)[seen.steps]
        rises = np.diff(V, axis=0)
        tolerances = 2 * (seen.tolerances[0].max(axis=0) + np.abs(slopes).max(axis=0) * durations)
        is_step = (rises > tolerances) & (widths <= FINEST)
        if is_step.any():
            node, panel = np.unravel_index(np.where(is_step, rises, 0.0).argmax(), rises.shape)
            k = seen.steps[panel, None]
            at = steps.points(k, seen.fractions[node, panel].reshape(1, 1))
            numbers = float(rises[node, panel]), float(tolerances[panel]), at.t.item(), steps.flow[k].item()
            found.append(WorstPoint(*numbers, state(at.x[0])))

    maxima = probe.search(0, steps.points, len(steps), observe)
    if (bad := _first(np.isfinite(maxima.undefined))) is not None:
        raise ModelError(f"V is not finite near t = {steps.start[bad]:.6g}, j = {steps.flow[bad]}.")
    return max(found, key=lambda point: point.change, default=None), bool(maxima.resolved.all())


def _probe(automaton: Automaton, V: Function | Mapping[str, Function], rate: float) -> Probe:
    """Of V, and of V' + rate V."""
    if isinstance(V, Mapping) and V.keys() != automaton.modes.keys():
        raise ModelError(f"V needs one function for each mode: {', '.join(automaton.modes)}.")

    def both(function: Function, scene: Scene, numbers: Array) -> Array:
        value_of = lambda *at: scalar(with_arguments(function, "V")(*at), "V", boolean=False)
        with showing(scene):
            value = scene.call(value_of, "V")
            return jnp.stack([value, der(value_of) + numbers[0] * value])

    functions = [partial(both, V[mode] if isinstance(V, Mapping) else V) for mode in automaton.modes]
    return Probe(automaton, functions, "V", [rate])
