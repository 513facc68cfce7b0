# Resuming a loop between samples with a new parameter changes held(...) at once, though the control stays held.
# held(r - x) was 1 at the only sample, so I(1) = 1. The output y = C x + D u of a state-space plant has the same fault.
import sys

from texts import load

from sthybrid import simulate


def is_right():
    r = simulate(
        load("""kind = "loop"
        parameters = { r = 1 }
        state = { x = 0, I = 0 }
        plant = { x = "u - x", I = "held(r - x)" }
        control = { u = "r - x" }
        sampling = { period = 1 }"""),
        t_end=0.5,
    ).resume(t_end=1, parameters={"r": 5})
    print(r.state["I"], "should be 1; u =", r.controls(0.7))
    return abs(r.state["I"] - 1) < 1e-9


sys.exit(0 if is_right() else 1)
