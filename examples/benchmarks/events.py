"""The event cases of tests/acceptance, for sthybrid and for three libraries inside the loop of restarts.py.

    python examples/benchmarks/events.py [SciPy] [Diffrax] [heyoka]

SciPy and Diffrax run at tolerances of 1e-11 and 1e-13, with an implicit solver for the stiff case. heyoka
runs at its default, with a cooldown of 1e-10. No solver is given a limit on the length of its steps, since
that would take knowing the answer.
"""

import functools
import json
import sys
from pathlib import Path
from typing import Any

import diffrax
import heyoka
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from measuring import print_machine, print_table
from restarts import Advance, Phase, restart_loop
from scipy.integrate import solve_ivp

import sthybrid
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.reading import read

CASES = sorted((Path(__file__).parents[2] / "tests" / "acceptance").glob("event_*.toml"))
RTOL, ATOL = 1e-11, 1e-13


def with_scipy(file: ModelFile) -> Advance:
    def advance(phase: Phase, t: float, x: Any, sides: Any) -> Any:
        events: list[Any] = [lambda t, x, k=k: phase.functions(np, t, x)[k] for k in range(len(sides))]
        for event, side in zip(events, sides, strict=True):
            event.terminal, event.direction = True, -side
        method, span = "Radau" if "solver" in file.settings else "DOP853", (t, file.settings["t_end"])
        found = solve_ivp(
            functools.partial(phase.flow, np), span, x, method, events=events, rtol=RTOL, atol=ATOL
        )
        root = next((k for k, times in enumerate(found.t_events) if len(times)), None)
        return found.t[-1], found.y[:, -1], root if found.success else "failed"

    return advance


def with_diffrax(file: ModelFile) -> Advance:
    @functools.partial(jax.jit, static_argnums=(0, 1))
    def solve(mode: str, directions: tuple[Any, ...], t: Any, x: Any) -> Any:
        phase = Phase(file, mode)
        functions = [
            lambda t, y, args, k=k, **_: phase.functions(jnp, t, y)[k] for k in range(len(directions))
        ]
        finder = optimistix.Newton(RTOL, 1e-11)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.array(phase.flow(jnp, t, y))),
            diffrax.Kvaerno5() if "solver" in file.settings else diffrax.Tsit5(),
            *(t, file.settings["t_end"], None, x),
            stepsize_controller=diffrax.PIDController(RTOL, ATOL),
            event=diffrax.Event(functions, finder, list(directions)) if functions else None,
            max_steps=2_000_000,
            throw=False,
        )

    def advance(phase: Phase, t: float, x: Any, sides: Any) -> Any:
        found = solve(phase.mode, tuple(None if side == 0 else bool(side < 0) for side in sides), float(t), x)
        root = next((k for k, fired in enumerate(found.event_mask or []) if fired), None)
        return (
            float(found.ts[-1]),
            np.array(found.ys[-1]),
            root if diffrax.is_okay(found.result) else "failed",
        )

    return advance


def with_heyoka(file: ModelFile) -> Advance:
    variables = [heyoka.expression(name) for name in file.state]

    @functools.cache
    def integrator_of(mode: str) -> Any:
        phase = Phase(file, mode)
        flow = list(
            zip(variables, map(heyoka.expression, phase.flow(heyoka, heyoka.time, variables)), strict=True)
        )
        events = [
            heyoka.t_event(function, cooldown=1e-10)
            for function in phase.functions(heyoka, heyoka.time, variables)
        ]
        return heyoka.taylor_adaptive(flow, [0.0] * len(flow), t_events=events)

    def advance(phase: Phase, t: float, x: Any, sides: Any) -> Any:
        # heyoka's own cooldowns keep an event from firing twice, so it needs no sides.
        integrator = integrator_of(phase.mode)
        if integrator.time != t:  # setting the time clears the cooldowns
            integrator.time = t
        integrator.state[:] = x
        outcome = integrator.propagate_until(float(file.settings["t_end"]), max_steps=50_000_000)[0]
        root = -int(outcome) - 1 if -len(sides) <= int(outcome) < 0 else "failed"
        return (
            integrator.time,
            integrator.state.copy(),
            None if outcome == heyoka.taylor_outcome.time_limit else root,
        )

    return advance


def judge(found: dict[str, Any], wanted: dict[str, Any]) -> str:
    """ "right", or the first thing that is wrong."""
    close = lambda a, b: np.allclose(a, b, rtol=0, atol=wanted.get("tolerance", 1e-7))
    if found["status"] not in wanted.get("status", "finished"):
        return f"ends {found['status']}"
    times = wanted.get("jump_times", wanted.get("first_jump_times", found["jump_times"]))
    own = found["jump_times"] if "jump_times" in wanted else found["jump_times"][: len(times)]
    if len(own) != len(times):
        return f"{len(own)} of {len(times)} jumps"
    pairs = [(own, times), *((found[key], wanted[key]) for key in ("t", "zeno_time") if key in wanted)]
    if not all(close(*pair) for pair in pairs):
        return "wrong time"
    states = all(close(found["state"][name], value) for name, value in wanted.get("state", {}).items())
    return "right" if states and found["mode"] == wanted.get("mode", found["mode"]) else "wrong state"


def main() -> None:
    print_machine("scipy", "diffrax", "heyoka")
    peers = {"SciPy": with_scipy, "Diffrax": with_diffrax, "heyoka": with_heyoka}
    names, rows = sys.argv[1:] or list(peers), []
    for case in CASES:
        wanted, file = json.loads(case.with_suffix(".json").read_text()), read(case)
        runs = [sthybrid.simulate(sthybrid.load(case)).to_dict()]
        runs += [restart_loop(file, peers[name](file)) for name in names]
        rows.append(
            [case.stem.removeprefix("event_").replace("_", " "), *(judge(run, wanted) for run in runs)]
        )
    totals = [f"**{column.count('right')}**" for column in list(zip(*rows, strict=True))[1:]]
    print_table(("case", "sthybrid", *names), [*rows, [f"**right, of {len(rows)}**", *totals]])


if __name__ == "__main__":
    main()
