"""The sampled system as a hybrid automaton, whose jumps the engine finds by event detection.

    approach --(phi_k >= 0)--------> sample --(take the sample)--> approach --(V < epsilon)--> hold
    hold -----(psi_k >= epsilon)---> sample

Only approach and hold flow, with x' = v. The mode sample takes no time: it lets one reset serve both phases.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from sthybrid.core.arc import record_of
from sthybrid.core.model import pinned
from sthybrid.core.status import Status
from sthybrid.hybrid.automaton import Automaton, Conduct, Edge, Mode
from sthybrid.hybrid.engine.run import run_until
from sthybrid.numerics.precision import Array
from sthybrid.tracking.breaks import BLUR
from sthybrid.tracking.sampling.sample import RUNNING, Stretch, last_instant, table_of, take_sample
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.triggers.base import Envelope, Numbers
from sthybrid.tracking.triggers.event import Event

_TAKE = "take the sample"
_HELD = ("s", "a", "b", "e", "reach", "ceiling")
_FAR = 1e150  # stands for an infinite reach, since a state must be finite


class _Sampled(Automaton):
    conduct = Conduct(exact_resets=True, has_own_atol=True)


def sampled_automaton(setup: Setup, x: np.ndarray, t: float, most: int) -> Automaton:
    """The automaton that starts with a sample at (x, t), and blocks after `most` or at a fault."""
    objective, trigger = setup.objective, setup.trigger

    def take(z: Any, t: Array, p: Array) -> dict[str, Any]:
        numbers = Numbers.of(p, trigger)
        if objective.stops_at_breaks:  # the engine may find the time of a break a rounding error too early
            t = jnp.where(jnp.abs(t - z["latest"]) <= BLUR * jnp.abs(t), z["latest"], t)
        sample = take_sample(objective, trigger, z["x"], t, numbers)
        held = {name: getattr(sample.envelope, name) for name in _HELD} | {"x": sample.x, "v": sample.v}
        held["reach"] = jnp.minimum(held["reach"], _FAR)
        envelope = sample.envelope._replace(reach=held["reach"])
        latest = (
            envelope.time_after(t, np.inf) if trigger.promises else trigger.next_time(envelope, t, numbers)
        )
        # After a fault the next sample is due at once and none is left, so the run blocks where it is.
        good = sample.status == RUNNING
        held = {name: jnp.where(good, value, z[name]) for name, value in held.items()}
        held |= {"latest": jnp.where(good, latest, t), "left": jnp.where(good, z["left"] - 1, 0)}
        return held | {"t_k": t, "phase": sample.phase, "status": sample.status}

    def due(phase: int) -> Callable[..., Any]:
        def guard(z: Any, t: Array, p: Array) -> Array:
            numbers, overdue = Numbers.of(p, trigger), t >= z["latest"]
            if isinstance(trigger, Event):
                g, slope = objective.along(z["x"], z["v"], t, numbers.p)
                return overdue | trigger.watch(jnp.sum(g * g) / 2, jnp.sum(g * slope), numbers.epsilon, phase)
            if not trigger.promises:
                return overdue
            envelope = Envelope(
                **{name: z[name] for name in _HELD}, alpha=numbers.alpha, epsilon=numbers.epsilon
            )
            return overdue | trigger.due(envelope, t - z["t_k"], phase)

        return guard

    def may_sample(z: Any) -> Array:
        return z["left"] > 0.5

    held = Mode(flow=lambda z: {"x": z["v"]})
    scalars = dict.fromkeys(("t_k", "latest", "phase", *_HELD), 0.0) | {"status": RUNNING, "left": most}
    return _Sampled(
        state=scalars | {"x": x, "v": np.zeros_like(x)},
        parameters=setup.vector,
        modes={"sample": Mode(invariant=may_sample), "approach": held, "hold": held},
        edges=[
            Edge("sample", "approach", guard=may_sample, reset=take, name=_TAKE),
            Edge("approach", "hold", guard=lambda z: z["phase"] > 1.5, name="V < epsilon"),
            Edge("approach", "sample", guard=due(1), name="phi_k >= 0"),
            Edge("hold", "sample", guard=due(2), name="psi_k >= epsilon"),
        ],
        t0=t,
        t_end=setup.numbers.t_end,
        max_jumps=3 * most + 3,
        keep="jumps",
        # Any solver integrates a constant flow exactly, so the cheapest will do.
        solver="heun",
        atol=1.0,
        **{
            key: setup.problem.settings[key]
            for key in ("max_step", "max_steps")
            if key in setup.problem.settings
        },
    )


def event_stretch(
    setup: Setup, x: np.ndarray, t: float, most: int, interrupted: Callable[[float, int], bool]
) -> Stretch:
    """Up to `most` samples from (x, t), read from the arc of the automaton."""
    automaton = pinned(sampled_automaton(setup, x, t, most), ("sampled", setup.key))
    run = run_until(automaton, lambda t, j: interrupted(t, j // 3))
    assert run.arc is not None
    z = automaton.spec.layout.unflatten(run.arc.after[record_of(run.arc).edges == 0])
    ends = np.append(z["t_k"][1:], run.t)
    z["reach"] = np.where(z["reach"] < _FAR, z["reach"], np.inf)
    columns = (z["t_k"], ends - z["t_k"], z["phase"], *(z[name] for name in _HELD), z["x"], z["v"])
    table = table_of(np.vstack([column.T for column in columns]))
    late = (table.t >= last_instant(setup.numbers)) & (table.t > setup.numbers.t0)
    stalled = (table.step == 0) & ((np.arange(len(table)) < len(table) - 1) | (run.status == "blocked"))
    unusable = np.flatnonzero(late | stalled | (z["status"] != RUNNING))
    if len(unusable):
        k = int(unusable[0])
        if late[k] and k > 0:  # this sample is within rounding of t_end, so the step before it ends the run
            table = table.until(k - 1, setup.numbers.t_end - table.t[k - 1])
            return Stretch(table, setup.numbers.t_end, table.x[-1] + table.v[-1] * table.step[-1], "finished")
        status = Status.STEP_FAILURE if z["status"][k] == RUNNING else Status(int(z["status"][k]))
        return Stretch(table[:k], float(table.t[k]), table.x[k], status.name.lower())
    if run.status == "zeno" and len(table) > 1:
        # The steps only seemed to accumulate. If they do, one of them vanishes, which is found above.
        return Stretch(table[:-1], float(table.t[-1]), table.x[-1], None)
    if run.status == "blocked":
        ended = run.t >= last_instant(setup.numbers)
        return Stretch(table, run.t, run.state["x"], "finished" if ended else None)
    if run.status in ("finished", "interrupted"):
        return Stretch(table, run.t, run.state["x"], run.status)
    return Stretch(table, run.t, run.state["x"], run.status, f"The event search stopped. {run.message}")
