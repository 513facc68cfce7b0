"""Falsify the paper's constants: follow the gradient of the margin to a start at which the bound fails."""

import jax
import numpy as np

import sthybrid


def worst_start(problem: sthybrid.TrackingProblem, starts: np.ndarray) -> float:
    """Move all `starts` downhill in the margin, until one of them has a negative margin."""

    def margin(x: jax.Array) -> jax.Array:
        return sthybrid.simulate(problem, state={"x": x}, t_end=0.5, max_jumps=100).margin

    for _ in range(50):
        margins, slopes = map(np.asarray, jax.vmap(jax.value_and_grad(margin))(starts))
        if margins.min() < 0:
            return float(starts[margins.argmin()])
        starts = starts - 0.05 * np.sign(slopes)
    raise SystemExit("No violation was found.")


if __name__ == "__main__":
    paper = sthybrid.load("paper")
    start = worst_start(paper, np.linspace(-0.7, 0.7, 8))
    print(f"The search ends at x(0) = {start:.3f}, where the full verification says:\n")
    print(sthybrid.simulate(paper, state={"x": start}).summary())
