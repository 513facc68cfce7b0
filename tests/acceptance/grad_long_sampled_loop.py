"""Tuning a gain that is sampled at 100 Hz for 30 s. Under jax.grad the run must not quietly end after 10 s."""

import warnings

import jax
import numpy as np

from sthybrid import Automaton, Edge, Mode, simulate

sampler = Edge("on", "on", every=0.01, reset=lambda x, t, p: {"u": -p["k"] * x["x"]})
loop = Automaton(
    state={"x": 1.0, "u": 0.0},
    parameters={"k": 0.1},
    modes={"on": Mode(lambda x: {"x": x["u"]})},
    edges=[sampler],
)
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    got = np.array(
        jax.value_and_grad(lambda k: simulate(loop, parameters={"k": k}, t_end=30).state["x"])(0.1)
    )
want = [0.999**2999, -29.99 * 0.999**2998]  # x = (1 - k/100)^2999
is_flagged = any("max_jumps" in str(warning.message) for warning in said) or np.isnan(got).all()
assert is_flagged or np.allclose(got, want, rtol=1e-6), f"want {want}, got {got}"
