"""The samples that keep a given distance from the minimiser, and how long the run and its proof take.

python examples/benchmarks/max_error.py
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_table
from triggers import feeder, regression

import sthybrid


def problems() -> dict[str, tuple[sthybrid.TrackingProblem, float]]:
    def made(objective: Any, state: Any) -> sthybrid.TrackingProblem:
        return sthybrid.TrackingProblem(objective=objective, state=state, alpha=5, t_end=10)

    def weighted(x: Any, t: Any) -> Any:
        return ((x[0] - jnp.sin(t)) ** 2 + 1e8 * (x[1] - jnp.cos(t)) ** 2) / 2 + jax.nn.softplus(x[0] + x[1])

    return {
        "paper": (sthybrid.load("paper"), 0.05),
        "x in millimetres": (made(lambda x, t: (x / 1000 - jnp.sin(t)) ** 2 / 2, 0.0), 1.0),
        "one term weighted 1e8": (made(weighted, np.array([2.0, 0.0])), 0.01),
        **{name: (sthybrid.load(name), 0.05) for name in ("obstacles", "dispatch", "logged-track")},
        "feeder": (feeder(), 0.1),
        "regression": (regression(), 0.1),
    }


def main() -> None:
    print_machine()
    rows = []
    for name, (problem, distance) in problems().items():
        problem, began = problem.replace(max_error=distance, keep="jumps"), time.perf_counter()
        result, ran = sthybrid.simulate(problem, trigger="lookahead"), time.perf_counter()
        outcome, proved = sthybrid.certify(result).outcome, time.perf_counter()
        counts = (
            result.samples,
            np.count_nonzero(result.table.e),
            sthybrid.simulate(problem, trigger="event").samples,
        )
        seconds = f"{ran - began:.1f}", f"{proved - ran:.1f}"
        rows.append([name, len(result.arc.names), f"{distance:g}", *counts, *seconds, outcome])
    heads = ["variables", "max_error", "lookahead", "steered", "event", "run, s", "certify, s", "outcome"]
    print_table(["problem", *heads], rows)


if __name__ == "__main__":
    main()
