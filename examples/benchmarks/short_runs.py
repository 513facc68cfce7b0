"""What one call costs: the pendulum over 0.1 s from a file and in Python, and a row of a sweep over 3 s.

    python examples/benchmarks/short_runs.py

Each is divided by SciPy's run over 0.1 s at the same tolerance. They take turns, so that a busy machine slows
all alike.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_table, timed, warm
from scipy.integrate import solve_ivp

import sthybrid

ROWS = 10_000


def with_scipy() -> Any:
    wall: Any = lambda t, y: y[0] + 0.2
    wall.terminal, wall.direction = True, -1
    flow = lambda t, y: [y[1], -9.81 * math.sin(y[0])]
    return solve_ivp(flow, (0, 0.1), [1.0, 0.0], "DOP853", events=wall, rtol=1e-11, atol=1e-14)


def in_python() -> sthybrid.Automaton:
    swing = sthybrid.Mode(lambda s, t, p: {"x": s["v"], "v": -p["g"] * jnp.sin(s["x"])})
    wall, bounce = lambda s, t, p: s["x"] - p["wall"], lambda s, t, p: {"v": -p["e"] * s["v"]}
    return sthybrid.Automaton(
        state={"x": 1.0, "v": 0.0},
        parameters={"g": 9.81, "wall": -0.2, "e": 1.0},
        modes={"swing": swing},
        edges=[sthybrid.Edge("swing", "swing", crossing=wall, direction="down", reset=bounce)],
    )


def main() -> None:
    print_machine("scipy")
    file, python = sthybrid.load("impact-pendulum"), in_python()
    works = {
        "SciPy": (with_scipy, 1),
        "a file": (lambda: sthybrid.simulate(file, t_end=0.1), 1),
        "Python": (lambda: sthybrid.simulate(python, t_end=0.1), 1),
        "a row of a sweep": (lambda: sthybrid.sweep(file, draw={"x": (0.5, 1.5)}, draws=ROWS, t_end=3), ROWS),
    }
    for work, _ in works.values():
        warm(work)
    turns = [
        [timed(work, 20 if count == 1 else 1)[0] / count for work, count in works.values()] for _ in range(20)
    ]
    seconds = np.min(turns, axis=0)
    rows = [
        (name, f"{1e3 * own:.3f}", f"{own / seconds[0]:.3f}")
        for name, own in zip(works, seconds, strict=True)
    ]
    print_table(("work", "ms", "÷ SciPy's"), rows)


if __name__ == "__main__":
    main()
