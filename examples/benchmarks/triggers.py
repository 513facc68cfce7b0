"""The samples that each trigger takes on some applied problems, and what a sample costs.

python examples/benchmarks/triggers.py
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_table, timed, timed_in_turns

import sthybrid
from sthybrid.compiler import machine_code
from sthybrid.tracking.sampling.closed_form import closed_form_stretch
from sthybrid.tracking.setup import Setup

STRATEGIES = ("third-order", "tight", "local", "lookahead", "event", "best-period")


def feeder(size: int = 30) -> sthybrid.TrackingProblem:
    """Reactive power holds the voltages along a line near 1, against loads that swing."""
    places = np.arange(1, size + 1)
    reactance = np.minimum.outer(places, places) / size**2

    def objective(q: Any, t: Any) -> Any:
        voltage = reactance @ (q - 3 * jnp.sin(t / 2 + places / 10))
        return jnp.sum(q**2 / 2 + jax.nn.softplus(4 * voltage - 2) + jax.nn.softplus(-4 * voltage - 2))

    return sthybrid.TrackingProblem(
        objective=objective, state=np.zeros(size), alpha=5, epsilon=0.01, t_end=20
    )


def regression(size: int = 100) -> sthybrid.TrackingProblem:
    """Logistic regression on 200 points that turn slowly."""
    first, second = np.random.default_rng(0).normal(size=(2, 200, size)) / size**0.5

    def objective(w: Any, t: Any) -> Any:
        scores = jnp.cos(t / 2) * (first @ w) + jnp.sin(t / 2) * (second @ w)
        return jnp.sum(jax.nn.softplus(-scores)) + w @ w / 2

    return sthybrid.TrackingProblem(
        objective=objective, state=np.zeros(size), alpha=5, epsilon=0.01, t_end=10
    )


def seconds_a_sample(result: sthybrid.TrackingResult) -> float:
    """Of the compiled sampling alone, with nothing verified."""
    setup = Setup.of(result.model)
    start = setup.objective.extended(setup.problem.spec.x0)
    sample = lambda most: closed_form_stretch(setup, start, 0.0, most, lambda t, j: False)
    one, whole = lambda: sample(1), lambda: sample(100_000)
    once, found = timed(whole, repeats=2)
    # A call costs more than a few dozen cheap samples do, so short runs are repeated for about a second.
    overhead, seconds = timed_in_turns((one, whole), max(3, round(1 / once)))
    return (seconds - overhead) / (len(found.table) - 1)


def stepper_costs() -> list[list[Any]]:
    problem = sthybrid.load("robot")
    plain, bounded = sthybrid.Stepper(problem), sthybrid.Stepper(problem, max_acceleration={"wall": 1.0})
    paper, x = sthybrid.Stepper(sthybrid.load("paper")), {"x": 1.5, "y": 0.0}
    own = dict(list(sthybrid.load("paper").parameters.items())[:1])
    calls = {
        "paper, third-order": (lambda: paper({"x": 0.0}, 0.0), lambda: paper({"x": 0.0}, 0.0, own)),
        "robot, local": (lambda: plain(x, 0.0), lambda: plain(x, 0.0, {"wall": 1.5})),
        "robot, with a bounded signal": (
            lambda: plain(x, 0.0),
            lambda: bounded(x, 0.0, {"wall": 1.5}, {"wall": 0}),
        ),
    }
    times = {name: timed_in_turns(pair, 20_000) for name, pair in calls.items()}
    return [
        [name, f"{without * 1e6:.0f}", f"{given / without:.2f}"] for name, (without, given) in times.items()
    ]


def main() -> None:
    machine_code._SECONDS_TO_START = -math.inf  # optimise at once, as a long run would in the end
    print_machine()
    problems = {name: sthybrid.load(name) for name in ("paper", "obstacles", "dispatch", "logged-track")}
    for name, barrier in ("obstacles", 30), ("dispatch", 20):
        problems[name] = problems[name].replace(barrier=barrier)
    rows = []
    for name, problem in (problems | {"feeder": feeder(), "regression": regression()}).items():
        results = sthybrid.compare(problem).results
        done = {
            key: result
            for key, result in results.items()
            if key in STRATEGIES and result.status == "finished"
        }
        micro = lambda result: f" ({float(f'{seconds_a_sample(result) * 1e6:.2g}'):g})"
        cells = {key: f"{r.samples}{'' if key == 'event' else micro(r)}" for key, r in done.items()}
        rows.append([name, len(results["local"].arc.names), *(cells.get(key, "–") for key in STRATEGIES)])
    print("Samples, and in brackets the µs that each takes:\n")
    print_table(["problem", "variables", *STRATEGIES], rows)
    print_table(["Stepper", "µs a call", "with new parameters ÷ without"], stepper_costs())


if __name__ == "__main__":
    main()
