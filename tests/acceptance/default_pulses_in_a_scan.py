# Three unit doses, summed by lax.scan in a flow, are all stepped over.
# x' = doses - x/100 gives exp(-1) + sum exp(-(100 - c)/100), to 1e-6 for doses this narrow.
import sys

import jax
import jax.numpy as jnp
import numpy as np

import sthybrid
from sthybrid import Automaton, Mode, simulate


def is_right():
    doses = np.array([13.0, 37.0, 71.0])
    dose = lambda t, c: jnp.exp(-(((t - c) / 0.05) ** 2)) / (0.05 * np.pi**0.5)
    flow = lambda x, t: jax.lax.scan(lambda total, c: (total + dose(t, c), None), 0.0, doses)[0] - x / 100
    r, exact = (
        simulate(Automaton(state=1.0, modes={"m": Mode(flow)}), t_end=100),
        np.exp(-1) + np.exp(doses / 100 - 1).sum(),
    )
    print(r.status, r.state, "should be", exact)
    return r.status != "finished" or abs(r.state - exact) < 1e-5


try:
    sys.exit(0 if is_right() else 1)
except sthybrid.ModelError as error:
    print("refused:", error)
