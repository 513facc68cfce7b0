"""1000 impacts of the bundled pendulum, against other solvers at equal achieved accuracy.

    python examples/benchmarks/pendulum.py

The error is the largest of the impact times against their elliptic integral. SciPy runs at tolerance 1e-9.
Every other solver gets the loosest tolerance, in half decades, at which it is at least as accurate.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from measuring import in_own_process, peak_megabytes, print_machine, print_table, timed, warm
from scipy.special import ellipk, ellipkinc

G, WALL, T_END, IMPACTS = 9.81, -0.2, 1203.75, 1000
Run = Callable[[float], Any]  # from a tolerance to the impact times


def error_of(times: Any) -> float:
    k = math.sin(0.5)
    fall = (ellipk(k**2) + ellipkinc(math.asin(math.sin(-WALL / 2) / k), k**2)) / math.sqrt(G)
    return np.abs(times - fall * (1 + 2 * np.arange(IMPACTS))).max() if len(times) == IMPACTS else math.inf


def with_sthybrid() -> Run:
    import sthybrid

    model = sthybrid.load("impact-pendulum")
    return lambda tolerance: sthybrid.simulate(model, rtol=tolerance, keep="jumps").jump_times


def with_scipy() -> Run:
    from scipy.integrate import solve_ivp

    wall: Any = lambda t, y: y[0] - WALL
    wall.terminal, wall.direction = True, -1

    def run(tolerance: float) -> list[float]:
        times, t, y = [], 0.0, [1.0, 0.0]
        for _ in range(IMPACTS):
            flow = lambda t, y: [y[1], -G * math.sin(y[0])]
            solution = solve_ivp(flow, (t, T_END), y, "DOP853", events=wall, rtol=tolerance, atol=tolerance)
            t, y = solution.t[-1], solution.y[:, -1] * [1, -1]
            times.append(t)
        return times

    return run


def with_diffrax(solver_name: str) -> Run:
    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -G * jnp.sin(y[0])]))
    event = diffrax.Event(
        lambda t, y, args, **_: y[0] - WALL, optimistix.Newton(1e-12, 1e-12), direction=False
    )

    @jax.jit
    def swing(t: Any, y: Any, tolerance: Any) -> Any:
        solver, controller = getattr(diffrax, solver_name)(), diffrax.PIDController(tolerance, tolerance)
        solution = diffrax.diffeqsolve(
            term, solver, t, T_END, None, y, stepsize_controller=controller, event=event, throw=False
        )
        return solution.ts[-1], solution.ys[-1] * np.array([1, -1])

    def run(tolerance: float) -> list[float]:
        times, t, y = [], np.float64(0), np.array([1.0, 0.0])
        for _ in range(IMPACTS):
            t, y = swing(t, y, tolerance)
            times.append(t)
        return [float(t) for t in times]

    return run


def with_heyoka() -> Run:
    import heyoka

    x, v = heyoka.make_vars("x", "v")
    times: list[float] = []
    integrators: dict[float, Any] = {}

    def bounce(integrator: Any, _: int) -> bool:
        times.append(integrator.time)
        integrator.state[1] *= -1
        return True

    def run(tolerance: float) -> list[float]:
        if tolerance not in integrators:
            event = heyoka.t_event(x - WALL, callback=bounce, direction=heyoka.event_direction.negative)
            flow = [(x, v), (v, -G * heyoka.sin(x))]
            integrators[tolerance] = heyoka.taylor_adaptive(flow, [1.0, 0.0], tol=tolerance, t_events=[event])
        integrator = integrators[tolerance]
        integrator.time, integrator.state[:], times[:] = 0.0, [1.0, 0.0], []
        integrator.reset_cooldowns()
        integrator.propagate_until(T_END)
        return times

    return run


def with_pathsim() -> Run:
    from pathsim import Simulation
    from pathsim.blocks import ODE
    from pathsim.events import ZeroCrossingDown
    from pathsim.solvers import RKDP87

    def run(tolerance: float) -> list[float]:
        block = ODE(lambda y, u, t: np.array([y[1], -G * math.sin(y[0])]), np.array([1.0, 0.0]))
        bounce = lambda t: setattr(block, "state", block.state * [1, -1])
        event = ZeroCrossingDown(lambda t: block.state[0] - WALL, bounce, tolerance=tolerance)
        tolerances = {"tolerance_lte_rel": tolerance, "tolerance_lte_abs": tolerance}
        Simulation([block], [], [event], Solver=RKDP87, log=False, **tolerances).run(T_END)
        return list(event)

    return run


SOLVERS: dict[str, Callable[[], Run]] = {
    "SciPy DOP853, restart loop": with_scipy,
    "sthybrid": with_sthybrid,
    "Diffrax Tsit5 with Event, Python loop": lambda: with_diffrax("Tsit5"),
    "Diffrax Dopri8 with Event, Python loop": lambda: with_diffrax("Dopri8"),
    "heyoka": with_heyoka,
    "PathSim RKDP87": with_pathsim,
}


def measure(name: str, target: float) -> None:
    """Print the tolerance, the error, the seconds of a run and of compiling, and the peak memory."""
    run = SOLVERS[name]()
    ladder = [1e-9] if math.isinf(target) else 10 ** -np.arange(6, 14, 0.5)
    first, _ = timed(lambda: run(ladder[0]))
    compiling = max(first - timed(lambda: run(ladder[0]))[0], 0)
    tolerance = next((tolerance for tolerance in ladder if error_of(run(tolerance)) <= target), ladder[-1])
    warm(lambda: run(tolerance))
    seconds, times = timed(lambda: run(tolerance), 3 if first - compiling > 0.3 else 20)
    print(tolerance, error_of(times), seconds, compiling, peak_megabytes())


def main() -> None:
    print_machine("scipy", "diffrax", "heyoka", "pathsim")
    found: dict[str, list[float]] = {}
    for name in SOLVERS:
        found[name] = in_own_process(__file__, name, next(iter(found.values()))[1] if found else math.inf)
    ours = found["sthybrid"][2]
    rows = [
        (
            name,
            f"{tolerance:.0e}",
            f"{error:.1e}",
            f"{1e3 * run:.1f}",
            f"{run / ours:.2f}",
            f"{first:.1f}",
            f"{peak:.0f}",
        )
        for name, (tolerance, error, run, first, peak) in found.items()
    ]
    print_table(("solver", "tolerance", "error", "ms", "time ÷ sthybrid's", "compiling, s", "peak MB"), rows)


if __name__ == "__main__":
    measure(sys.argv[1], float(sys.argv[2])) if sys.argv[1:] else main()
