"""Fit a ball's restitution and starting height to noisy bounce times, by derivatives through the jumps."""

import jax
import numpy as np
from scipy.optimize import least_squares

import sthybrid

BOUNCES = 6


def observed_times(e: float, h: float) -> np.ndarray:
    """The closed form, as a stopwatch good to a millisecond would give it."""
    fall = np.sqrt(2 * h / 9.81)
    flights = 2 * fall * e ** np.arange(1, BOUNCES)
    return np.cumsum([fall, *flights]) + np.random.default_rng(0).normal(0, 1e-3, BOUNCES)


def fit(times: np.ndarray) -> np.ndarray:
    """The e and h whose simulated bounce times are nearest to `times`."""
    ball = sthybrid.load("bouncing-ball").replace(max_jumps=BOUNCES, t_end=100)

    def bounce_times(guess: jax.Array) -> jax.Array:
        return sthybrid.simulate(ball, parameters={"e": guess[0]}, state={"h": guess[1]}).jump_times

    with jax.enable_x64(True):
        residuals = lambda guess: np.asarray(bounce_times(guess)) - times
        return least_squares(residuals, [0.5, 1.0], jax.jacfwd(bounce_times), bounds=([0.1, 0.1], [1, 10])).x


if __name__ == "__main__":
    e, h = fit(observed_times(e=0.8, h=1.5))
    print(f"e = {e:.4f} (true 0.8), h = {h:.4f} (true 1.5)")
