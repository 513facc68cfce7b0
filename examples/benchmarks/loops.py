"""What a periodic loop with a claim costs, divided by its bare automaton: one run, and one row of a sweep.

    python examples/benchmarks/loops.py

The bare automaton has the plant, the held controls and one edge with `every`. It has no claim and no ideal
twin. The two take turns, so that a busy machine slows both alike.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_table, timed_in_turns, warm

import sthybrid

ROWS = 1000
FEEDBACK = """
parameters = { A = [[0, 1], [-2, 3]], B = [0, 1], K = [1, -4], h = 0.1 }
run = { t_end = 10 }
"""
BODY = """
parameters = { h = 0.005 }
run = { t_end = 5 }
"""
TORQUES = '{ u = "-a*b - 2*b*c - a - c", w = "2*a*b*c + 3*c^2 - b" }'


class Pair(NamedTuple):
    loop: sthybrid.SampledLoop
    bare: sthybrid.Automaton
    draw: dict[str, tuple[float, float]]  # what the sweep varies


def loaded(text: str) -> sthybrid.Automaton | sthybrid.SampledLoop:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.toml")).write_text(text)
        return sthybrid.load(path)


def feedback() -> Pair:
    loop = """
        kind = "loop"
        state = { x = [1, 0] }
        plant = { x = "A @ x + B*u" }
        control = { u = "K @ x" }
        sampling = { period = "h" }
        claims = { bounded = "x @ x <= 4" }
    """
    bare = """
        kind = "automaton"
        state = { x = [1, 0], u = 1 }
        modes.hold.flow = { x = "A @ x + B*u" }
        edges = [{ from = "hold", every = "h", reset = { u = "K @ x" } }]
    """
    return Pair(loaded(loop + FEEDBACK), loaded(bare + FEEDBACK), {"h": (0.08, 0.12)})


def rigid_body() -> Pair:
    loop = f"""
        kind = "loop"
        state = {{ a = 0.1, b = 0.2, c = 0.3 }}
        plant = {{ a = "u", b = "w", c = "a*b" }}
        control = {TORQUES}
        sampling = {{ period = "h" }}
        define = {{ V = "(a + c)^2/2 + (b - c^2)^2/2 + c^2" }}
        claims = {{ falls = "der(V) <= 0" }}
    """
    bare = f"""
        kind = "automaton"
        state = {{ a = 0.1, b = 0.2, c = 0.3, u = -0.54, w = 0.082 }}
        modes.hold.flow = {{ a = "u", b = "w", c = "a*b" }}
        edges = [{{ from = "hold", every = "h", reset = {TORQUES} }}]
    """
    return Pair(loaded(loop + BODY), loaded(bare + BODY), {"h": (0.004, 0.006)})


def pendulum() -> Pair:
    torque = lambda x, t, p: -p["k"] * x["q"] - 4 * x["w"]
    swing = lambda x, u: {"q": x["w"], "w": 9.81 * jnp.sin(x["q"]) + u}
    state, shared = {"q": 0.5, "w": 0.0}, {"parameters": {"k": 20.0}, "t_end": 10}
    claims = {"upright": lambda x: jnp.abs(x["q"]) <= 0.6}
    loop = sthybrid.SampledLoop(
        plant=swing, control=torque, period=0.05, claims=claims, state=state, **shared
    )
    bare = sthybrid.Automaton(
        state=state | {"u": -10.0},
        modes={"hold": sthybrid.Mode(lambda x: swing(x, x["u"]))},
        edges=[sthybrid.Edge("hold", every=0.05, reset=lambda x, t, p: {"u": torque(x, t, p)})],
        **shared,
    )
    return Pair(loop, bare, {"k": (15, 25)})


def cells(work: Callable[..., object], pair: Pair, turns: int, count: int = 1) -> tuple[float, list[str]]:
    """The ratio, and the cells that show it after the two times."""
    works = [partial(work, model) for model in (pair.loop, pair.bare)]
    for own in works:
        warm(own, 5)
    loop, bare = timed_in_turns(works, turns)
    return loop / bare, [f"{1e3 * loop / count:.3f}", f"{1e3 * bare / count:.3f}", f"{loop / bare:.1f}"]


def main() -> None:
    print_machine()
    pairs = {
        "state feedback, 100 samples, a file": feedback(),
        "a rigid body, 1000 samples, a file": rigid_body(),
        "a pendulum, 200 samples, Python": pendulum(),
    }
    rows, ratios = [], []
    for name, pair in pairs.items():
        run = cells(sthybrid.simulate, pair, turns=50)
        row = cells(partial(sthybrid.sweep, draw=pair.draw, draws=ROWS), pair, turns=3, count=ROWS)
        rows.append([name, *run[1], *row[1]])
        ratios.append([run[0], row[0]])
    run_mean, row_mean = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["geometric mean", "", "", f"{run_mean:.1f}", "", "", f"{row_mean:.1f}"])
    print_table(("loop", "a run, ms", "bare", "ratio", "a row, ms", "bare", "ratio"), rows)


if __name__ == "__main__":
    main()
