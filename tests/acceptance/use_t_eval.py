"""States at chosen times, also under jax.grad. A dose of 1 is given at t = 0 and at t = 2."""

import jax
import numpy as np

from sthybrid import Automaton, Edge, Mode, simulate

dose = Edge("on", "on", at=[0, 2], reset=lambda c: c + 1)
model = Automaton(
    state=0.0, parameters={"k": 0.5}, modes={"on": Mode(lambda c, t, p: -p["k"] * c)}, edges=[dose], t_end=2.3
)
times = np.arange(0, 2.35, 0.1)  # the last exceeds t_end by a rounding error
level = lambda k: np.exp(-k * times) + (times >= 2) * np.exp(-k * (times - 2))
assert np.allclose(simulate(model, t_eval=times).states, level(0.5), atol=1e-9)
assert np.allclose(simulate(model).arc(times)[:, 0], level(0.5), atol=1e-9)
slope = jax.grad(lambda k: simulate(model, parameters={"k": k}, t_eval=times).states.sum())(0.5)
assert abs(slope - level(0.5 + 1e-20j).sum().imag * 1e20) < 1e-7
