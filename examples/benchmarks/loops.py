"""What a periodic loop with a claim costs, divided by its bare automaton: one run, and one row of a sweep.

    python examples/benchmarks/loops.py

The bare automaton has the plant, the held controls and one edge with `every`. It has no claim and no ideal
twin. The two take turns, so that a busy machine slows both alike.
"""

import tempfile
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
    varied: tuple[str, str]  # in the sweep of each
    span: tuple[float, float]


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
        sampling = { period = 0.1 }
        claims = { bounded = "x @ x <= 4" }
    """
    bare = """
        kind = "automaton"
        state = { x = [1, 0], u = 1 }
        modes.hold.flow = { x = "A @ x + B*u" }
        edges = [{ from = "hold", every = "h", reset = { u = "K @ x" } }]
    """
    return Pair(loaded(loop + FEEDBACK), loaded(bare + FEEDBACK), ("period", "h"), (0.08, 0.12))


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
    return Pair(loaded(loop + BODY), loaded(bare + BODY), ("h", "h"), (0.004, 0.006))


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
    return Pair(loop, bare, ("k", "k"), (15, 25))


def sweep(model: sthybrid.Automaton | sthybrid.SampledLoop, name: str, span: tuple[float, float]) -> None:
    sthybrid.sweep(model, draw={name: span}, draws=ROWS)


def measured(pair: Pair) -> list[float]:
    """The seconds of a run of the loop and of the bare automaton, and then those of a row of each."""
    models = pair.loop, pair.bare
    sweeps = [partial(sweep, model, name, pair.span) for model, name in zip(models, pair.varied, strict=True)]
    for work in sweeps:
        warm(work, 15)  # which also optimises the code of single runs
    rows = np.array(timed_in_turns(sweeps, 5)) / ROWS
    return [*timed_in_turns([partial(sthybrid.simulate, model) for model in models], 100), *rows]


def main() -> None:
    print_machine()
    pairs = {
        "state feedback, 100 samples, a file": feedback(),
        "a rigid body, 1000 samples, a file": rigid_body(),
        "a pendulum, 200 samples, Python": pendulum(),
    }
    rows, ratios = [], []
    for name, pair in pairs.items():
        run, bare_run, row, bare_row = 1e3 * np.array(measured(pair))
        ratios.append([run / bare_run, row / bare_row])
        runs = f"{run:.2f}", f"{bare_run:.2f}", f"{run / bare_run:.1f}"
        rows.append([name, *runs, f"{row:.2f}", f"{bare_row:.2f}", f"{row / bare_row:.1f}"])
    run_mean, row_mean = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["geometric mean", "", "", f"{run_mean:.1f}", "", "", f"{row_mean:.1f}"])
    print_table(("loop", "a run, ms", "bare", "ratio", "a row, ms", "bare", "ratio"), rows)


if __name__ == "__main__":
    main()
