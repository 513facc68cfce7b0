"""Under jax.jit the bundled ball takes its zeno edge and rests, as it does without jit."""

import jax

import sthybrid

ball = sthybrid.load("bouncing-ball")
with jax.enable_x64(True):
    result = jax.jit(lambda e: sthybrid.simulate(ball, parameters={"e": e}, t_end=5, t_eval=[4.0]))(0.5)
    assert float(result.t) == 5 and float(result.states["h"][0]) == 0
