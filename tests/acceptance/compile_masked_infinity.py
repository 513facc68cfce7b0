"""A reset masks out the diagonal of a pair sum. It is finite under jax.jit, and in a traced run of the same model."""

import jax
import jax.numpy as jnp
import numpy as np

import sthybrid


def kick(x):
    gap = x[:, None] - x[None, :]
    return jnp.sum(~jnp.eye(3, dtype=bool) * (1 / gap), axis=1)


start = np.array([-1.0, 0.0, 1.0])
wanted = jax.jit(kick)(start)
assert np.allclose(wanted, [-1.5, 0, 1.5])
modes, edge = {"a": sthybrid.Mode(), "b": sthybrid.Mode()}, sthybrid.Edge("a", "b", at=0.5, reset=kick)
result = sthybrid.simulate(sthybrid.Automaton(state=start, modes=modes, edges=[edge], t_end=1))
print("jax.jit:", wanted, "| sthybrid:", result.status, result.state, result.message)
assert result.status == "finished" and np.allclose(result.state, wanted)
