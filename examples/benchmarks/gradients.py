"""A gradient by one number, against the plain run of the same model.

    python examples/benchmarks/gradients.py

Each first call has a process of its own, with no cache on the disk. Times are those of the processor.
"""

import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from measuring import in_own_process, print_machine, print_table

import sthybrid
from sthybrid import Automaton, Mode, SampledLoop, simulate

Function = Callable[[float], float]


def of_file(name: str, varied: str, read: str, **settings: object) -> tuple[Function, float]:
    """A variable at the end of a bundled model's run, as a function of a parameter or an initial value."""
    model = sthybrid.load(name).replace(keep="summary", **settings)
    table = "state" if varied in model.state else "parameters"
    run = lambda value: simulate(model, **{table: {varied: value}}).state[read]
    return run, float(getattr(model, table)[varied])


def fit() -> tuple[Function, float]:
    times = np.linspace(0, 20, 200)
    model = sthybrid.load("impact-pendulum").replace(t_end=20, t_eval=times, keep="summary")
    return lambda e: (simulate(model, parameters={"e": e}).states["x"] ** 2).sum(), 0.9


def sampled_pendulum() -> tuple[Function, float]:
    loop = SampledLoop(
        state=np.array([1.0, 0.0]),
        parameters=1.0,
        plant=lambda x, u: [x[1], u - jnp.sin(x[0])],
        control=lambda x, t, k: -k * x[1],
        period=0.05,
        t_end=20,
    )
    return lambda k: simulate(loop, parameters=k, keep="summary").state[0], 1.0


def robertson() -> tuple[Function, float]:
    def flow(y: jax.Array, t: float, k: float) -> list[jax.Array]:
        slow, back, fast = k * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [back - slow, slow - back - fast, fast]

    model = Automaton(state=[1.0, 0.0, 0.0], parameters=0.04, modes={"on": Mode(flow)}, t_end=1e4)
    return lambda k: simulate(model, parameters=k, keep="summary").state[0], 0.04


def chain() -> tuple[Function, float]:
    flow = lambda x, t, k: k * (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)) + jnp.sin(x)
    model = Automaton(state=np.sin(np.arange(100.0)), parameters=1.0, modes={"on": Mode(flow)}, t_end=20)
    return lambda k: simulate(model, parameters=k, keep="summary").state[0], 1.0


CASES: dict[str, Callable[[], tuple[Function, float]]] = {
    "a pendulum with 831 impacts": lambda: of_file("impact-pendulum", "x", "x", t_end=1000),
    "the same with 4 impacts": lambda: of_file("impact-pendulum", "x", "x", t_end=5),
    "a fit of that pendulum at 200 times": fit,
    "a ball, through its Zeno point": lambda: of_file("bouncing-ball", "e", "h"),
    "dry friction, with sliding": lambda: of_file("dry-friction", "x", "x"),
    "a buck converter, with timers": lambda: of_file("buck-converter", "duty", "i"),
    "a loop with 400 samples": sampled_pendulum,
    "Robertson's stiff kinetics": robertson,
    "a chain of 100 variables": chain,
}


def seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def measure(name: str, is_gradient: bool) -> None:
    """Print the time of the first call, and the least of those in the next three seconds."""
    jax.config.update("jax_enable_x64", True)
    run, value = CASES[name]()
    work = lambda: float((jax.grad(run) if is_gradient else run)(value))
    first, later = seconds(work), [seconds(work)]
    while sum(later) < 3:
        later.append(seconds(work))
    print(first, min(later))


if __name__ == "__main__" and sys.argv[1:]:
    measure(sys.argv[1], sys.argv[2] == "True")
elif __name__ == "__main__":
    print_machine("llvmlite")
    rows = []
    for name in CASES:
        (first, later), (first_slope, later_slope) = (
            in_own_process(__file__, name, k) for k in (False, True)
        )
        times = f"{first_slope:.1f}", f"{first_slope / first:.1f}", f"{1e3 * later_slope:.1f}"
        rows.append((name, *times, f"{later_slope / later:.1f}"))
    print_table(("model", "first call, s", "÷ the plain run's", "later calls, ms", "÷ the plain run's"), rows)
