# A digital PD controller with (x - held(x))/h silently loses its D term, since held(x) is x there.
# The reference is the exact recursion of the double integrator under that controller.
import sys

from texts import load

import sthybrid
from sthybrid import simulate


def is_right():
    r = simulate(
        load("""kind = "loop"
        state = { x = 1, v = 0 }
        plant = { x = "v", v = "u" }
        control = { u = "-x - 2*(x - held(x))/0.1" }
        sampling = { period = 0.1 }"""),
        t_end=20,
    )
    x, v, last = 1.0, 0.0, 1.0
    for _ in range(200):
        u = -x - 2 * (x - last) / 0.1
        x, v, last = x + 0.1 * v + 0.005 * u, v + 0.1 * u, x
    print(r.state["x"], "should be", x, r.warnings)
    return abs(r.state["x"] - x) < 1e-8


try:
    sys.exit(0 if is_right() else 1)
except sthybrid.ModelError as error:
    print("refused:", error)
