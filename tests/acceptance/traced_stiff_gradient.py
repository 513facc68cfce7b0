"""The gradient of a stiff model that runs at default settings: Robertson's kinetics to t = 1e4.

The right value is a central difference of SciPy's LSODA. max_steps is there only to make a failure quick.
"""

import jax
from scipy.integrate import solve_ivp

from sthybrid import Automaton, Mode, Status, simulate


def flow(y, t, k):
    return [-k * y[0] + 1e4 * y[1] * y[2], k * y[0] - 3e7 * y[1] ** 2 - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2]


def left(k):
    result = simulate(model, parameters=k)
    return result.state[0], result.status


def by_scipy(k):
    return solve_ivp(lambda t, y: flow(y, t, k), (0, 1e4), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-18).y[
        0, -1
    ]


model = Automaton(
    state=[1.0, 0.0, 0.0], parameters=0.04, modes={"on": Mode(flow)}, t_end=1e4, max_steps=100_000
)
with jax.enable_x64(True):
    slope, status = jax.grad(left, has_aux=True)(0.04)
assert status == Status.FINISHED
assert abs(float(slope) / ((by_scipy(0.040004) - by_scipy(0.039996)) / 8e-6) - 1) < 1e-5
