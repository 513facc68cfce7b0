"""A stiff motor under digital control with noise. Each of its 500 samples excites the fast current anew."""

import numpy as np
from scipy.linalg import expm

from sthybrid import Automaton, Edge, Mode, normal, simulate

J, b, K, R, L, h = 3.2284e-6, 3.5077e-6, 0.0274, 4, 2.75e-6, 1e-3
A, B = np.array([[0, 1, 0], [0, -b / J, K / J], [0, -K / L, -R / L]]), np.array([0, 0, 1 / L])
sample = Edge("on", every=h, first=0, reset=lambda x: {"u": 2 * (1 - x["x"][0] - normal(0, 1e-3))})
motor = Mode(lambda x: {"x": A @ x["x"] + B * x["u"]})
result = simulate(Automaton(state={"x": [0, 0, 0], "u": 0}, modes={"on": motor}, edges=[sample]), t_end=0.5)

x, held = np.zeros(3), expm(h * np.block([[A, B[:, None]], [np.zeros(4)]]))[:3]
for u in result.arc(h * (np.arange(500) + 0.5))[:, 3]:
    x = held @ np.append(x, u)
assert np.allclose(result.state["x"], x, rtol=1e-8, atol=0), result.state
assert result.steps < 500 * 50, result.solvers  # stability would ask for 200 explicit steps a sample
