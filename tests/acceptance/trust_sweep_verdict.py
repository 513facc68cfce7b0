"""A pulse breaks the asserted constants in every run, so no row of a sweep may say holds."""

import jax.numpy as jnp
import numpy as np

import sthybrid

pulse = lambda u: jnp.floor((u + 0.005) / 10) - jnp.floor((u - 0.005) / 10)
problem = sthybrid.TrackingProblem(
    objective=lambda x, t, p: (x - jnp.sin(t) - pulse(t - p["c"])) ** 2 / 2,
    state=0.0,
    parameters={"c": 3.0},
    bounds={"C_xxx": 0, "C_xxt": 0, "C_xtt": 1},
    trigger="third-order",
    alpha=5,
    epsilon=0.01,
    t_end=7,
)
centres = np.linspace(1.03, 6.01, 12)
rows = sthybrid.sweep(problem, grid={"c": list(centres)}).rows
runs = [sthybrid.simulate(problem, parameters={"c": c}, route="closed-form", keep="jumps") for c in centres]
differ = sum(row["verdict"] != run.verdict for row, run in zip(rows, runs))
assert not differ, f"{differ} of 12 rows disagree with simulate"
