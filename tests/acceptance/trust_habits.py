"""Habits from SciPy, MATLAB and NumPy must not give a wrong number in silence. Right code must stay quiet."""

import numpy as np
from noticing import noticed

from sthybrid import Automaton, Edge, Mode, TrackingProblem, simulate

rng = np.random.default_rng(0)
flowing = lambda flow, state, **more: simulate(
    Automaton(state=state, modes={"m": Mode(flow)}, t_end=2, **more)
)
timer = lambda reset: simulate(
    Automaton(
        state=1.0,
        modes={"m": Mode(lambda x: -1.0)},
        edges=[Edge("m", "m", guard=lambda x: x <= 0, reset=reset)],
        t_end=9,
    )
)
mistakes = {
    "(t, y)": lambda: flowing(lambda t, y: -y, 1.0),
    "(x, p)": lambda: flowing(lambda x, p: -p * x, 1.0, parameters=3.0),
    "(t, x) objective": lambda: simulate(
        TrackingProblem(
            objective=lambda t, x: (x - 2 * t) ** 2 / 2, state=0.0, alpha=5, epsilon=0.01, t_end=3
        )
    ),
    "indices from 1": lambda: flowing(lambda x: [x[2], -x[1]], [1.0, 0.0]),
    "a NumPy draw": lambda: timer(lambda x: rng.exponential()),
}
silent = [name for name, run in mistakes.items() if not noticed(run)]
assert not silent, f"silent: {silent}"
assert not noticed(lambda: flowing(lambda y, time: [y[-1], -y[0] + time], [1.0, 0.0])), "a false alarm"
