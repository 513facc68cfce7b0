"""A rimless wheel rolls down a slope. Its gait and the multiplier of its return map are known in closed form."""

import jax.numpy as jnp
import numpy as np
from scipy.integrate import quad

from sthybrid import Automaton, Edge, Mode, periodic_orbit

spoke, slope = np.pi / 8, 0.08
land = lambda x: {"q": slope - spoke, "w": np.cos(2 * spoke) * x["w"]}
step = Edge("roll", "roll", name="step", guard=lambda x: x["q"] >= slope + spoke, reset=land)
roll = Mode(lambda x: {"q": x["w"], "w": jnp.sin(x["q"])})
orbit = periodic_orbit(
    Automaton(state={"q": 0.0, "w": 1.0}, modes={"roll": roll}, edges=[step], t_end=50), edge="step"
)
w = np.sqrt(4 * np.sin(spoke) * np.sin(slope)) / np.tan(2 * spoke)
period = quad(
    lambda q: (w**2 + 2 * (np.cos(slope - spoke) - np.cos(q))) ** -0.5, slope - spoke, slope + spoke
)[0]
assert abs(orbit.state["w"] - w) < 1e-8 and abs(orbit.period - period) < 1e-7
assert orbit.stable and abs(orbit.multipliers[0] - np.cos(2 * spoke) ** 2) < 1e-7
