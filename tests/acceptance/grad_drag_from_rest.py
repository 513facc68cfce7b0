"""Fitting the drag of a body that starts at rest. |v| v is differentiable there, although |v| is not."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from sthybrid import Automaton, Mode, simulate

push = np.array([1.0, -9.81])
body = Automaton(
    state=[0.0, 0.0],
    parameters={"c": 0.03},
    modes={"on": Mode(lambda v, t, p: push - p["c"] * jnp.linalg.norm(v) * v)},
)
got = jax.grad(lambda c: simulate(body, parameters={"c": c}, t_end=2).state[1])(0.03)


def reference(c):
    flow = lambda t, v: push - c * np.linalg.norm(v) * v
    return solve_ivp(flow, (0, 2), [0, 0], method="DOP853", rtol=1e-13, atol=1e-14).y[1, -1]


want = (reference(0.03 + 1e-6) - reference(0.03 - 1e-6)) / 2e-6
assert abs(got / want - 1) < 1e-5, f"want {want}, got {got}"
