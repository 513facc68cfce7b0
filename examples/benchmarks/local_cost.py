"""What a sample costs under `local` and `lookahead`, as a multiple of its cost under `tight`.

python examples/benchmarks/local_cost.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import print_machine, print_table, timed

import sthybrid
from sthybrid.tracking.sampling.closed_form import closed_form_stretch
from sthybrid.tracking.setup import Setup


def problem(size: int) -> sthybrid.TrackingProblem:
    """Each variable follows its own sine, and a moving softplus couples them."""
    rates, normal = np.linspace(1, 2, size), np.ones(size) / size**0.5

    def objective(x: Any, t: Any) -> Any:
        return jnp.sum((x - jnp.sin(rates * t)) ** 2) / 2 + jax.nn.softplus(normal @ x - jnp.cos(t))

    return sthybrid.TrackingProblem(
        objective=objective, state=np.ones(size), region=(-3, 3), alpha=5, epsilon=1e-7, t_end=10
    )


def measure(model: sthybrid.TrackingProblem) -> tuple[int, float, float]:
    """The samples of a run, the seconds that each adds, and those of compiling. Nothing is verified."""
    with jax.enable_x64(True):
        setup = Setup.of(model)
        sample = lambda most: closed_form_stretch(setup, model.state, 0.0, most, lambda t, j: None)
        first, _ = timed(lambda: sample(1))
        overhead, _ = timed(lambda: sample(1), repeats=5)
        seconds, stretch = timed(lambda: sample(30_000), repeats=3)
    if stretch.status != "finished":
        raise RuntimeError(f"The run ended with status {stretch.status}.")
    return len(stretch.table), (seconds - overhead) / (len(stretch.table) - 1), first - overhead


def main() -> None:
    print_machine()
    rows = []
    for size in (1, 2, 10):
        found = {
            name: measure(problem(size).replace(trigger=name)) for name in ("tight", "local", "lookahead")
        }
        for name, (samples, seconds, compiling) in found.items():
            ratios = seconds / found["tight"][1], compiling / found["tight"][2]
            rows.append([size, name, samples, *(f"{number:.3g}" for number in (seconds * 1e6, *ratios))])
    print_table(
        ["dimensions", "trigger", "samples", "µs a sample", "cost ÷ tight's", "compiling ÷ tight's"], rows
    )


if __name__ == "__main__":
    main()
