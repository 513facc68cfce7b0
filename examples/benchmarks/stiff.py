"""Stiff and large models at default settings, against the fastest peer at an error of 1e-8.

python examples/benchmarks/stiff.py [PART OF A NAME ...]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for all alike

import contextlib
import io
import sys
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import numpy as np
from measuring import in_own_process, print_machine, print_table, timed, timed_in_turns, warm
from stiff_models import LARGE, SMALL, Problem

ERROR = 1e-8  # at the end, in each variable, as a share of its size or else of a thousandth of the largest
TOLERANCES = [10 ** (-k / 2) for k in range(12, 25)]
Peer = Callable[[float], np.ndarray]  # from the tolerance to the last state


def ours(problem: Problem) -> Callable[[], np.ndarray]:
    import jax.numpy as jnp

    import sthybrid

    modes = {"on": sthybrid.Mode(lambda x, t: problem.flow(x, t, jnp))}
    model = sthybrid.Automaton(state=np.array(problem.start, float), modes=modes, t_end=problem.t_end)
    fixed = sthybrid.simulate(model, keep="summary").model
    return lambda: sthybrid.simulate(fixed).state


def diffsol(problem: Problem) -> Peer:
    import pydiffsol
    import sympy

    names = sympy.symbols(f"y:{len(problem.start)}")
    slopes = [sympy.ccode(slope) for slope in problem.flow(names, sympy.Symbol("t"), sympy)]
    starts = [f"{name} = {float(value)}" for name, value in zip(names, problem.start, strict=True)]
    ode = pydiffsol.Ode(f"u_i {{ {', '.join(starts)} }} F_i {{ {', '.join(slopes)} }}")

    def run(tolerance: float) -> np.ndarray:
        ode.rtol, ode.atol = tolerance, tolerance / 1000
        return ode.solve_dense(np.zeros(0), np.array([float(problem.t_end)])).ys[:, -1]

    return run


def cvode(problem: Problem, tolerance: float) -> np.ndarray:
    from sksundae.cvode import CVODE

    def flow(t: float, x: np.ndarray, slope: np.ndarray) -> None:
        slope[:] = problem.flow(x, t, np)

    banded = (
        {} if problem.band is None else {"linsolver": "band", "lband": problem.band, "uband": problem.band}
    )
    solver = CVODE(flow, rtol=tolerance, atol=tolerance / 1000, max_num_steps=10**5, **banded)
    solver.init_step(0.0, np.array(problem.start, float))
    return solver.step(problem.t_end).y


def lsoda(problem: Problem, tolerance: float) -> np.ndarray:
    from scipy.integrate import odeint

    settings = {"rtol": tolerance, "atol": tolerance / 1000, "ml": problem.band, "mu": problem.band}
    return odeint(problem.flow, problem.start, [0, problem.t_end], (np,), mxstep=10**5, **settings)[-1]


def dop853(problem: Problem, tolerance: float) -> np.ndarray:
    from scipy.integrate import solve_ivp

    flow = lambda t, x: problem.flow(x, t, np)
    settings = {"rtol": tolerance, "atol": tolerance / 1000}
    return solve_ivp(flow, (0, problem.t_end), problem.start, "DOP853", **settings).y[:, -1]


def peers(name: str, problem: Problem) -> dict[str, Peer]:
    if name in LARGE and problem.band is None:
        found = {"DOP853": partial(dop853, problem)}
        # Its work arrays are dense.
        return found | {"LSODA": partial(lsoda, problem)} if len(problem.start) <= 300 else found
    found = {"LSODA": partial(lsoda, problem), "CVODE": partial(cvode, problem)}
    return found | {"diffsol": diffsol(problem)} if name in SMALL else found


def true_state(name: str, problem: Problem) -> np.ndarray:
    from scipy.integrate import solve_ivp

    settings: dict[str, object] = {"method": "LSODA", "lband": problem.band, "uband": problem.band}
    if name in LARGE and problem.band is None:
        settings = {"method": "DOP853"}
    flow = lambda t, x: problem.flow(x, t, np)
    run = solve_ivp(flow, (0, problem.t_end), problem.start, rtol=1e-12, atol=1e-14, **settings)
    assert run.success, run.message
    return run.y[:, -1]


def error_of(state: np.ndarray, truth: np.ndarray) -> float:
    return float(np.max(np.abs(state - truth) / np.maximum(np.abs(truth), np.abs(truth).max() / 1000)))


def loosest(peer: Peer, truth: np.ndarray) -> Callable[[], np.ndarray] | None:
    for tolerance in TOLERANCES:
        with contextlib.suppress(RuntimeError), contextlib.redirect_stdout(io.StringIO()):
            if error_of(peer(tolerance), truth) <= ERROR:
                return partial(peer, tolerance)
    return None


def compared(name: str, problem: Problem) -> tuple[list[str], float]:
    """A row of the table, and its ratio."""
    others = peers(name, problem)
    truth = true_state(name, problem)
    runs = {key: run for key, peer in others.items() if (run := loosest(peer, truth))}
    run = ours(problem)
    warm(run)
    own, *theirs = timed_in_turns([run, *runs.values()], 7)
    best, peer = min(zip(theirs, runs, strict=True))
    figures = (
        f"{error_of(run(), truth):.0e}",
        f"{own * 1e3:.3g}",
        peer,
        f"{best * 1e3:.3g}",
        f"{own / best:.2f}",
    )
    return [name, *figures], own / best


def first_answer(name: str) -> float:
    """In a process that has compiled nothing, as a multiple of the time to import JAX and Diffrax."""
    importing = timed(lambda: (__import__("jax"), __import__("diffrax")))[0]
    return timed(lambda: ours(SMALL[name]))[0] / importing


def main(parts: list[str]) -> None:
    print_machine("scipy", "scikit-sundae", "pydiffsol")
    warnings.simplefilter("ignore")  # of peers at tolerances that they cannot meet
    for group in (SMALL, LARGE):
        found = [compared(*item) for item in group.items() if any(part in item[0] for part in parts or [""])]
        if found:
            rows, ratios = zip(*found, strict=True)
            mean = ["geometric mean", "", "", "", "", f"{geometric_mean(ratios):.2f}"]
            print_table(["model", "error", "sthybrid, ms", "fastest peer", "its ms", "ratio"], [*rows, mean])
    if not parts:
        firsts = [in_own_process(__file__, "--first", name)[0] for name in SMALL]
        print(f"The first answer of a small model takes {geometric_mean(firsts):.2f} times the import.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--first"]:
        print(first_answer(sys.argv[2]))
    else:
        main(sys.argv[1:])
