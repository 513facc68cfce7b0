# A matrix built with jax.numpy is float32, and the run goes on with a PrecisionWarning, 2e-6 off at rtol 1e-11.
# x'' = -x/10 gives cos(t/sqrt(10)).
import sys

import jax.numpy as jnp
import numpy as np

from sthybrid import Automaton, Mode, simulate


def is_right():
    A = jnp.array([[0, 1], [-0.1, 0]])
    x = simulate(Automaton(state=[1.0, 0.0], modes={"m": Mode(lambda x: A @ x)}), t_end=1000).state[0]
    print(x, "should be", exact := np.cos(1000 / 10**0.5))
    return abs(x - exact) < 1e-8


sys.exit(0 if is_right() else 1)
