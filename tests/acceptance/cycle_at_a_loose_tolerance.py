# The manual's Van der Pol cycle (period 6.6633, amplitude 2) with rtol = 1e-5. It must be found, or rtol must be named
# as the cause. It must not be called an equilibrium.
from sthybrid import Automaton, Edge, Mode, ModelError, periodic_orbit

flow = Mode(flow=lambda x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]])
section = Edge("on", crossing=lambda x: x[0], direction="up")
try:
    cycle = periodic_orbit(
        Automaton(state=[1.0, 0.0], modes={"on": flow}, edges=[section], t_end=20), rtol=1e-5
    )
except ModelError as error:
    assert "rtol" in str(error), str(error)
else:
    assert abs(cycle.period - 6.6633) < 1e-2, cycle.period
