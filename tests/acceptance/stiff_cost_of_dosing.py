"""A drug that binds fast to its target, dosed every 14 days, against SciPy's LSODA."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from sthybrid import Automaton, Edge, Mode, simulate


def flow(y):
    drug, target, bound = y
    binding = 1e3 * drug * target - 10 * bound
    return [-0.1 * drug - binding, 1 - 0.5 * target - binding, binding - 0.2 * bound]


want = np.array([0.0, 2.0, 0.0])
for t in range(0, 363, 14):
    span = t, min(t + 14, 363)
    want = solve_ivp(lambda t, y: flow(y), span, want + [100, 0, 0], "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]

dose = Edge("m", every=14, first=0, reset=lambda y: y + jnp.array([100.0, 0, 0]))
result = simulate(Automaton(state=[0.0, 2.0, 0.0], modes={"m": Mode(flow)}, edges=[dose], t_end=363))
assert np.allclose(result.state, want, rtol=1e-8, atol=0), result.message
assert result.steps < 26 * 100 and result.compiler == "llvm", result.solvers
