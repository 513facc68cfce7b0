# After compose, changing R does not change tau = "R*C", as it does in the component alone.
# v' = -v/(R C) gives v(1) = exp(-1/2) for R = 2, C = 1.
import sys

import numpy as np
from texts import load

import sthybrid
from sthybrid import Automaton, Mode, simulate


def is_right():
    plant = load("""kind = "automaton"
        parameters = { R = 1, C = 1, tau = "R*C" }
        state = { v = 1 }
        modes.m.flow = { v = "-v/tau" }""")
    clock = Automaton(state={"c": 0.0}, modes={"m": Mode(lambda x: {"c": 1.0})})
    v = simulate(sthybrid.compose({"plant": plant, "clock": clock}), parameters={"R": 2}, t_end=1).state["v"]
    print(v, "should be", np.exp(-0.5))
    return abs(v - np.exp(-0.5)) < 1e-9


sys.exit(0 if is_right() else 1)
