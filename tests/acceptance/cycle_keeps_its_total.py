"""A closed pair of tanks holds 1 litre for ever, so its periodic orbit must hold 1 litre too.

The upper tank drains into the lower one, and once a second a pump lifts a fifth of the lower tank.
Closed form: after the pump, upper = 0.2/(1 - 0.8 exp(-0.1)).
"""

import numpy as np

from sthybrid import Automaton, Edge, Mode, periodic_orbit

drain = Mode(lambda x: {"upper": -0.1 * x["upper"], "lower": 0.1 * x["upper"]})
pump = Edge(
    "on", every=1, reset=lambda x: {"upper": x["upper"] + 0.2 * x["lower"], "lower": 0.8 * x["lower"]}
)
orbit = periodic_orbit(
    Automaton(state={"upper": 0.0, "lower": 1.0}, modes={"on": drain}, edges=[pump], t_end=10)
)
upper, total = 0.2 / (1 - 0.8 * np.exp(-0.1)), sum(orbit.state.values())
is_right = abs(orbit.state["upper"] - upper) < 1e-7 and abs(total - 1) < 1e-7
assert is_right, f"want upper {upper}, total 1; got {orbit.state['upper']}, total {total}"
