"""The ideal Newton flow x' = h(x, t), along which V = V(t0) exp(-2 alpha (t - t0))."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sthybrid.errors import ModelError
from sthybrid.hybrid.arc import Arc
from sthybrid.hybrid.automaton import Automaton, Mode
from sthybrid.hybrid.engine.run import run_until
from sthybrid.numerics.maximise import Panels, maximise
from sthybrid.numerics.precision import EPS, float64
from sthybrid.tracking.newton import newton_flow
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.checks import Check
from sthybrid.tracking.verify.values import lyapunov_at

# The ideal flow is a companion to the run, so unless max_steps is set it may take only this many steps.
_MOST_STEPS = 50_000
_GROWTH = 1e4  # from the error that a solver allows in one step to that of its dense output over a run


class Ideal(NamedTuple):
    arc: Arc | None
    check: Check | None
    warnings: list[str]


def compile_ideal_flow(setup: Setup) -> threading.Thread:
    """Start compiling the flow on a thread of its own, by running it for no time."""

    def run() -> None:
        with contextlib.suppress(ModelError):  # the real run raises it again
            ideal_flow(setup, setup.numbers.t0, 1.0, lambda: False)

    thread = threading.Thread(target=float64(run))
    thread.start()
    return thread


def ideal_flow(setup: Setup, t_end: float, scale: float, interrupted: Callable[[], bool]) -> Ideal:
    """Integrate and check the flow. `scale` is the size of the state, which sets the absolute tolerance."""
    problem, numbers = setup.problem, setup.numbers
    options = {"atol": problem.settings["rtol"] * (scale or 1.0), "max_steps": _MOST_STEPS}
    options |= {
        k: v for k, v in problem._settings.items() if k in ("solver", "rtol", "atol", "max_step", "max_steps")
    }

    def flow(x: Any, t: Any, p: Any) -> Any:
        vector = problem._layout.flatten(x, "state")
        return problem._layout.unflatten(newton_flow(setup.objective, vector, t, p[1:], p[0]))

    automaton = Automaton(
        state=problem.state,
        parameters=np.append(numbers.alpha, numbers.p),
        modes={"ideal": Mode(flow=flow)},
        t0=numbers.t0,
        t_end=t_end,
        **options,
    )._pinned(("ideal", setup.objective.key))
    automaton._most_watched = 0  # the decay of V checks this flow, at less cost in compiling
    run = run_until(automaton, lambda t, j: interrupted())
    assert run.arc is not None
    warnings = []
    if run.status != "finished":
        warnings.append(f"The ideal flow ends early, which does not affect the sampled run. {run.message}")
    if run.t == numbers.t0:
        return Ideal(None, None, warnings)
    check = _decay(setup, run.arc, max(automaton.settings["rtol"], options["atol"] / (scale or 1.0)))
    if not check.holds:
        warnings.append(
            f"The ideal flow is inaccurate: at t = {check.t:.6g} its |g| is off by {-check.margin:.3g}. Set "
            "max_step or a smaller rtol. The sampled run and its verdict are not affected."
        )
    return Ideal(run.arc, check, warnings)


def _decay(setup: Setup, arc: Arc, accuracy: float) -> Check:
    """|g| = sqrt(2V) against its exact decay, allowing for an error of `accuracy` a step in the state."""
    numbers, span = setup.numbers, arc.t_end - arc.t0

    def probe(tau: np.ndarray) -> Any:
        t = np.minimum(arc.t0 + tau.ravel(), arc.t_end)
        x = arc(t)
        return lyapunov_at(setup.objective, x, np.zeros_like(x), t, numbers.p), t

    coarse, _ = probe(np.linspace(0, span, 64))
    tolerance = float(np.nanmax(coarse.g_error) * (4 + _GROWTH * accuracy / EPS))

    def evaluate(_: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, t = probe(tau)
        gap = np.sqrt(2 * here.V) - np.sqrt(2 * coarse.V[0]) * np.exp(-numbers.alpha * (t - arc.t0))
        return np.reshape([gap, -gap], (2, *tau.shape)), np.full((2, *tau.shape), tolerance)

    panels = Panels.covering(np.array([span]), span / max(8, 128 // setup.objective.size))
    found = maximise(evaluate, panels, np.array([4 * np.spacing(abs(arc.t0) + span)]), budget=500)
    side = int(found.value[:, 0].argmax())
    gap = abs(float(found.value[side, 0]))
    return Check(
        "ideal", gap <= tolerance, 0.0 - gap, tolerance, arc.t0 + float(found.position[side, 0]), None
    )
