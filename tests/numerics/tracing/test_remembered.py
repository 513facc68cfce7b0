"""A run uses what a function computes now, even where JAX remembers an older trace of it."""

import jax
import numpy as np
import pytest
from jax import lax

from sthybrid import Automaton, Mode, simulate

WRAPPERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "piecewise": lambda rate: lambda x: jax.numpy.piecewise(x, [x > 0], [rate, rate]),
    "cond": lambda rate: lambda x: lax.cond(x > 0, rate, rate, x),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_changed_gain_is_seen(wrap):
    gains = [1.0]
    model = Automaton(state=1.0, modes={"m": Mode(wrap(lambda x: -gains[-1] * x))}, t_end=1)
    for gain in (1.0, 1.0, 1.0, 2.0):
        gains.append(gain)
        assert simulate(model).state == pytest.approx(np.exp(-gain), rel=1e-9)
