"""A run that is resumed twice, once on a tick, is the run that was never stopped."""

import numpy as np

from sthybrid import Automaton, Edge, Mode, simulate, uniform

edges = [
    Edge("on", "on", at=[1, 4], reset=lambda x: x + 1),
    Edge("on", "on", every=0.7, reset=lambda x: x + uniform(0, 1)),
    Edge("on", "off", after=2.5),
    Edge("off", "on", crossing=lambda x: x - 0.3, direction="down"),
]
model = Automaton(
    state=0.5, modes={"on": Mode(lambda x: -0.1 * x), "off": Mode(lambda x: -2 * x)}, edges=edges
)
whole = simulate(model, t_end=9)
parts = simulate(model, t_end=1).resume(t_end=4.4).resume(t_end=9)
assert (parts.j, parts.mode) == (whole.j, whole.mode) and abs(parts.state - whole.state) < 1e-9
assert np.allclose(parts.jump_times, whole.jump_times, atol=1e-9)
