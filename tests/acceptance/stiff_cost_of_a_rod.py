"""The heat equation on 1000 cells, from an eigenvector. An explicit solver would need 7000 steps."""

import jax.numpy as jnp
import numpy as np

from sthybrid import Automaton, Mode, simulate

N = 1000
wave, k = np.cos(2 * np.pi * (np.arange(N) + 0.5) / N), 0.01 * N**2
flow = lambda u: k * jnp.diff(jnp.concatenate([u[:1], u, u[-1:]]), 2)
result = simulate(Automaton(state=1 + wave / 2, modes={"on": Mode(flow)}, t_end=1, keep="summary"))
want = 1 + wave / 2 * np.exp(-4 * k * np.sin(np.pi / N) ** 2)
assert result.status == "finished" and np.abs(result.state - want).max() < 1e-10, result.message
assert list(result.solvers) == ["picard", "radau"] and result.steps < 60, result.solvers
