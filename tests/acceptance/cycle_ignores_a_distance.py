# A kick after each metre; the distance d never repeats, so it is ignored. No flow or reset of v reads d.
# By hand dv/dd = -0.1, so the return map is v -> 2 (v - 0.1) - 0.8: fixed point 1, multiplier 2, unstable.
# A refusal would be right too.
import jax.numpy as jnp
import numpy as np

from sthybrid import Automaton, Edge, Mode, ModelError, periodic_orbit

flow = Mode(lambda s: {"v": -0.1 * s["v"], "d": s["v"]})
kick = Edge("m", crossing=lambda s: jnp.sin(np.pi * s["d"]), reset=lambda s: {"v": 2 * s["v"] - 0.8})
try:
    orbit = periodic_orbit(
        Automaton(state={"v": 1.05, "d": 0.1}, modes={"m": flow}, edges=[kick], t_end=20), ignore=["d"]
    )
except ModelError:
    raise SystemExit(0)
is_right = not orbit.stable and len(orbit.multipliers) == 1 and abs(orbit.multipliers[0] - 2) < 1e-6
assert is_right, (orbit.multipliers, orbit.stable)
