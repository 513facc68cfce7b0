# A neuron at its rheobase, v' = 1 - v with the guard v >= 1, spikes six times, with a text in result.warnings.
# v = 1 - exp(-t) never reaches 1.
import sys

from texts import load

from sthybrid import simulate


def is_right():
    r = simulate(
        load("""kind = "automaton"
        state = { v = 0 }
        modes.m.flow = { v = "1 - v" }
        edges = [{ from = "m", guard = "v >= 1", reset = { v = 0 } }]"""),
        t_end=200,
    )
    print(r.status, r.j, "jumps, should be 0")
    return r.status != "finished" or r.j == 0


sys.exit(0 if is_right() else 1)
