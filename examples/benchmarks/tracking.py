"""The closed-form sampler and its verification: a million samples, and up to 1000 dimensions.

python examples/benchmarks/tracking.py
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measuring import peak_megabytes, print_machine, print_table, timed

import sthybrid
from sthybrid.tracking.sampling.closed_form import closed_form_stretch
from sthybrid.tracking.sampling.sample import stretch_length
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.verify.totals import Totals

SAMPLES = 1_000_000


def sample(setup: Setup, count: int) -> list[Any]:
    """The first half of `simulate`: stretches of samples, not yet verified."""
    stretches, x, t = [], setup.problem.spec.x0, 0.0
    while count:
        stretches.append(
            closed_form_stretch(setup, x, t, min(count, stretch_length(len(x))), lambda t, j: None)
        )
        x, t, count = stretches[-1].x, stretches[-1].t, count - len(stretches[-1].table)
    return stretches


def verify(setup: Setup, stretches: list[Any]) -> bool:
    totals = Totals(0.0, setup.problem.spec.x0)
    for stretch in stretches:
        totals = totals.after(setup, stretch)
    return all(check.holds for check in totals.checks.values())


def numpy_loop(count: int) -> np.ndarray:
    """Algorithm 1 on the paper's example, with derivatives by hand and np.roots."""
    omega, alpha, epsilon, x, t, times = math.pi / 5, 5, 0.01, 0.0, 0.0, np.empty(count)
    for k in range(count):
        grown, c = np.exp(x * x / 2), np.cos(2 * omega * t) ** 2
        g = x - np.cos(omega * t) + c * x * grown
        mixed = omega * np.sin(omega * t) - 2 * omega * np.sin(4 * omega * t) * x * grown
        v, s = -(alpha * g + mixed) / (1 + c * (1 + x * x) * grown), abs(g)
        b = (3.7212 * abs(v) + 2 * 2.6924) * abs(v) + 6.9369
        phi = [b * b / 2, 1.5 * alpha * s * b, s * b + (alpha * s) ** 2, -alpha * s * s]
        roots = np.roots(
            phi if s * s / 2 >= epsilon else [phi[0] / 4, phi[1] / 3, phi[2] / 2, phi[3], s * s / 2 - epsilon]
        )
        step = roots[roots.imag == 0].real.max()
        times[k], x, t = t, x + v * step, t + step
    return times


def long_run() -> None:
    setup = Setup.of(sthybrid.load("paper").replace(t_end=1e9, route="closed-form"))
    compiling, _ = timed(lambda: verify(setup, sample(setup, 100)))
    sampling, stretches = timed(lambda: sample(setup, SAMPLES), 3)
    verifying, holds = timed(lambda: verify(setup, stretches))
    looping, times = timed(lambda: numpy_loop(SAMPLES))
    gap = np.abs(times[:1000] - stretches[0].table.t[:1000]).max()
    works = {"closed-form sampler": sampling, "verification": verifying, "NumPy loop": looping}
    rows = [(name, f"{seconds:.2f}", f"{seconds / sampling:.1f}") for name, seconds in works.items()]
    print_table((f"{SAMPLES:,} samples", "seconds", "time ÷ the sampler's"), rows)
    print(f"Bound holds: {holds}. The first 1000 times agree to {gap:.0e}.")
    print(f"Compiling {compiling:.1f} s; peak memory {peak_megabytes():.0f} MB.\n")


def in_dimension(size: int) -> tuple[Any, ...]:
    mixing = np.random.default_rng(0).normal(size=(size, size)) / size
    phases, count = np.linspace(0, 1, size), {1: 200_000, 10: 20_000, 100: 500, 1000: 10}[size]

    def objective(x: Any, t: Any, p: Any) -> Any:
        return jnp.sum((x - jnp.cos(t + phases)) ** 2) / 2 + jnp.sum(jax.nn.softplus(p @ x))

    bounds = {
        "C_xxx": 0.1 * np.linalg.norm(mixing, 2) ** 2 * np.abs(mixing).max(),
        "C_xxt": 0,
        "C_xtt": size**0.5,
    }
    problem = sthybrid.TrackingProblem(
        objective=objective,
        state=np.zeros(size),
        parameters=mixing,
        bounds=bounds,
        alpha=1,
        epsilon=0.01,
        t_end=1e9,
    )
    setup = Setup.of(problem)
    compiling, _ = timed(lambda: sample(setup, 2))
    seconds, stretches = timed(lambda: sample(setup, count), 3)

    @jax.jit
    def factorise(states: Any, p: Any) -> Any:
        return jax.lax.map(lambda x: jnp.linalg.cholesky(jax.hessian(objective)(x, 0.0, p))[-1], states)

    states = np.concatenate([stretch.table.x for stretch in stretches])
    floor, _ = timed(lambda: factorise(states, mixing).block_until_ready(), 4)
    return size, f"{1e6 * seconds / count:,.2f}", f"{seconds / floor:.2f}", f"{compiling:.1f}"


if __name__ == "__main__":
    print_machine("numpy")
    long_run()
    header = ("dimensions", "µs a sample", "time ÷ JAX's Hessian and Cholesky", "compiling, s")
    print_table(header, [in_dimension(size) for size in (1, 10, 100, 1000)])
