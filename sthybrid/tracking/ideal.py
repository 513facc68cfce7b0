"""The ideal Newton flow x' = h(x, t), along which V = V(t0) exp(-2 alpha (t - t0))."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sthybrid.compiler import notice
from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Arc
from sthybrid.core.model import pinned
from sthybrid.hybrid.automaton import Automaton, Conduct, Mode
from sthybrid.hybrid.engine.run import run_until
from sthybrid.numerics.interrupts import abandonable
from sthybrid.numerics.layout import Layout
from sthybrid.numerics.maximise import Panels, maximise
from sthybrid.numerics.precision import EPS, float64
from sthybrid.tracking.newton import newton_flow, with_multipliers
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.checks import Check
from sthybrid.tracking.verify.values import Lyapunov, lyapunov_at

# The ideal flow is a companion to the run, so unless max_steps is set it may take only this many steps.
_MOST_STEPS = 50_000
_GROWTH = 1e4  # from the error that a solver allows in one step to that of its dense output over a run


class _NewtonFlow(Automaton):
    # The decay of V checks this flow, at less cost in compiling than a watch on its pulses.
    conduct = Conduct(most_watched=0, has_own_atol=True)


class Ideal(NamedTuple):
    arc: Arc | None
    check: Check | None
    warnings: list[str]


@contextlib.contextmanager
def compiling_ideal_flow(setup: Setup, interrupted: Callable[[], bool]) -> Iterator[None]:
    """Compile the flow on another thread meanwhile, by running it for no time.

    The block waits for that thread, also if it ends in an error. Only Ctrl-C leaves the thread behind.
    """

    def run() -> None:
        # The real run raises any error again. After Ctrl-C, an error is how Python's exit ends the thread.
        with contextlib.suppress(Exception):
            ideal_flow(setup, setup.numbers.t0, 1.0, lambda: False)

    def wait() -> None:
        if not interrupted():
            with abandonable(), notice.compiling():
                thread.join()

    thread = threading.Thread(target=float64(run))
    thread.start()
    try:
        yield
    except Exception:
        wait()
        raise
    wait()


def ideal_flow(setup: Setup, t_end: float, scale: float, interrupted: Callable[[], bool]) -> Ideal:
    """Integrate and check the flow. `scale` is the size of the state, which sets the absolute tolerance."""
    problem, numbers = setup.problem, setup.numbers
    options = {"atol": problem.settings["rtol"] * (scale or 1.0), "max_steps": _MOST_STEPS}
    options |= {
        k: v
        for k, v in problem.spec.given.items()
        if k in ("solver", "rtol", "atol", "max_step", "max_steps")
    }

    def flow(x: Any, t: Any, p: Any) -> Any:
        return layout.unflatten(newton_flow(objective, layout.flatten(x, "state"), t, p[1:], p[0]))

    objective, layout, state = setup.objective.written, problem.spec.layout, problem.state
    if objective.multipliers:
        start = objective.extended(problem.spec.x0), np.float64(numbers.t0), numbers.p
        first = kernel(("multipliers", objective.key), lambda: partial(with_multipliers, objective))(*start)
        names = [*layout.names, *(f"multiplier {k + 1}" for k in range(objective.multipliers))]
        state = dict(zip(names, np.asarray(first), strict=True))
        layout = Layout.of(state)

    automaton = _NewtonFlow(
        state=state,
        parameters=np.append(numbers.alpha, numbers.p),
        modes={"ideal": Mode(flow=flow)},
        t0=numbers.t0,
        t_end=t_end,
        **options,
    )
    run = run_until(pinned(automaton, ("ideal", objective.key, layout)), lambda t, j: interrupted())
    assert run.arc is not None
    warnings = []
    if run.status != "finished":
        warnings.append(
            "The ideal flow ends early. It is the continuous-time solution that is computed for comparison, "
            f"so the sampled run is not affected. {run.message}"
        )
    if run.t == numbers.t0:
        return Ideal(None, None, warnings)
    check = _decay(setup, run.arc, max(automaton.settings["rtol"], options["atol"] / (scale or 1.0)))
    if not check.holds:
        warnings.append(
            "The ideal flow is inaccurate. It is the continuous-time solution that is computed for "
            f"comparison, and at t = {check.t:.6g} the norm of its gradient is off by {-check.margin:.3g}. "
            "Set max_step or a smaller rtol. The sampled run and its verdict are not affected."
        )
    arc = run.arc
    if objective.multipliers:
        arc = arc.select(*problem.spec.layout.names)
    return Ideal(arc, check, warnings)


def _decay(setup: Setup, arc: Arc, accuracy: float) -> Check:
    """|g| = sqrt(2V) against its exact decay, allowing for an error of `accuracy` a step in the state.

    The decay starts afresh at each break, where g may jump.
    """
    objective, numbers, span = setup.objective, setup.numbers, arc.t_end - arc.t0
    starts = np.array([arc.t0])
    if objective.stops_at_breaks and objective.breaks:
        starts = np.append(starts, objective.breaks.between(arc.t0, arc.t_end, numbers.p))
    lengths = objective.claimed(starts, np.diff(starts, append=arc.t_end))

    def probe(t: np.ndarray) -> Lyapunov:
        x = arc(t)
        return lyapunov_at(objective, x, np.zeros_like(x), t, numbers.p)

    coarse = probe(np.append(starts, np.linspace(arc.t0, arc.t_end, 64)))
    tolerance = float(np.nanmax(coarse.g_error) * (4 + _GROWTH * accuracy / EPS))

    def evaluate(k: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        t = np.minimum(starts[k] + tau, arc.t_end)
        exact = np.sqrt(2 * coarse.V[k]) * np.exp(-numbers.alpha * (t - starts[k]))
        gap = np.sqrt(2 * probe(t.ravel()).V).reshape(t.shape) - exact
        return np.array([gap, -gap]), np.full((2, *tau.shape), tolerance)

    panels = Panels.covering(lengths, span / max(8, 128 // objective.size))
    found = maximise(evaluate, panels, 4 * np.spacing(abs(starts) + lengths), budget=500)
    side, k = np.unravel_index(found.value.argmax(), found.value.shape)
    gap = abs(float(found.value[side, k]))
    return Check(
        "ideal", gap <= tolerance, 0.0 - gap, tolerance, float(starts[k] + found.position[side, k]), None
    )
