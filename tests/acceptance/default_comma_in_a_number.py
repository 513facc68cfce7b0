# Forgiving leading zeros turns invalid TOML into other numbers: [0,05, 1] is read as [0, 5, 1].
# TOML 1.0 and 1.1 forbid 05, and the manual says that anything ambiguous is refused.
import sys

from texts import load

import sthybrid
from sthybrid import simulate


def is_right():
    r = simulate(
        load("""kind = "automaton"
        state = { c = 0 }
        modes.m = {}
        edges = [{ from = "m", at = [0,05, 1], reset = { c = "c + 1" } }]"""),
        t_end=6,
    )
    print(r.jump_times, "should be [0.05, 1]")
    return r.jump_times.tolist() == [0.05, 1]


try:
    sys.exit(0 if is_right() else 1)
except sthybrid.ModelError as error:
    print("refused:", error)
