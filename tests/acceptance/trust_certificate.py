"""A switch in t that enters f linearly. Nothing may be proved across it."""

import jax.numpy as jnp
import numpy as np

import sthybrid

f = lambda x, t: jnp.where((3 < t) & (t < 3.05), (x - 5) ** 2 / 2, (x - jnp.sin(t)) ** 2 / 2)
problem = sthybrid.TrackingProblem(objective=f, state=0.0, alpha=5, epsilon=0.01, t_end=7, keep="jumps")
run = sthybrid.simulate(problem)
stepped_over = run.t > 3.02 and not np.any(np.abs(run.sample_times - 3) < 1e-6)
assert not (stepped_over and sthybrid.certify(run).outcome == "proved"), "proved, though V reaches 12"
bound = sthybrid.derive_bounds(problem, names=["C_xtt"], region=(-6, 6))["C_xtt"].certified
assert bound == np.inf, f"g jumps in t, and C_xtt is certified as {bound}"
