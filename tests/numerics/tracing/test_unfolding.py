"""Switches and pulses inside lax.cond and lax.scan, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sthybrid import Automaton, Edge, Mode, simulate
from sthybrid.numerics.tracing.unfolding import unfolded
from sthybrid.numerics.unstable import jaxpr_as_fun

ROWS = np.array([0.5, -1.0, 2.0])


def counted(x, t, p, count):
    return lax.fori_loop(0, count, lambda k, total: 0.5 * total + jnp.exp(-((t - k * p) ** 2)), x)


def stacked(x, t, p, reverse):
    def turn(carried, row):
        total, start = carried
        return (total + jnp.maximum(t - start, 0.0), start + row * p), (total, start)

    return lax.scan(turn, (0.0, 1.0), ROWS, reverse=reverse)


def chained(x, t, p, count, reverse=False):
    turn = lambda y, row: (jnp.maximum(y - row, jnp.tanh(t * row)), y)
    return lax.scan(turn, x, np.linspace(0, 1, count), reverse=reverse)


FUNCTIONS = [
    lambda x, t, p: lax.cond(x > t, lambda: (x, x > 2), lambda: (jnp.sqrt(t - x), t > 1)),
    lambda x, t, p: lax.switch(t.astype(int), [jnp.sin, jnp.cos, lambda y: p * y], x),
    lambda x, t, p: counted(x, t, p, 40),
    lambda x, t, p: stacked(x, t, p, False),
    lambda x, t, p: stacked(x, t, p, True),
    lambda x, t, p: chained(x, t, p, 3),
    lambda x, t, p: chained(x, t, p, 3, reverse=True),
    lambda x, t, p: chained(x, t, p, 30),
    lambda x, t, p: lax.map(
        lambda row: lax.cond(t > row, lambda: counted(x, t, row, 2), lambda: x), ROWS * x
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_value_stays_the_same(function):
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(function)(*np.ones(3))
        assert (opened := unfolded(traced)) is not traced
        both = jax.jit(lambda *at: (jaxpr_as_fun(traced)(*at), jaxpr_as_fun(opened)(*at)))
        for at in np.random.default_rng(0).uniform(-1, 4, (20, 3)):
            for old, new in zip(*both(*at), strict=True):
                np.testing.assert_allclose(new, old, rtol=1e-14)


@pytest.mark.parametrize("count", [3, 80])
@pytest.mark.slow
def test_narrow_doses_in_a_scan_all_arrive(count):
    times = np.linspace(13, 71, count)
    dose = lambda t, c: jnp.exp(-(((t - c) / 0.01) ** 2)) / (0.01 * math.pi**0.5)
    flow = lambda x, t: lax.scan(lambda total, c: (total + dose(t, c), None), 0.0, times)[0]
    assert simulate(Automaton(state=0.0, modes={"on": Mode(flow)}), t_end=100).state == pytest.approx(count)


@pytest.mark.slow
def test_a_flow_a_guard_and_a_claim_see_into_a_branch():
    window = lambda t, start: lax.cond(t > start, lambda: t < start + 1e-6, lambda: False)
    model = Automaton(
        state={"x": 0.0, "y": 1.0},
        modes={
            "on": Mode(
                lambda s, t: {
                    "x": lax.cond(window(t, 3), lambda: 1e6, lambda: 0.0),
                    "y": lax.cond(s["y"] > 0, lambda: -1.0, lambda: 1.0),  # it slides from t = 1
                }
            )
        },
        edges=[Edge("on", guard=lambda s, t: window(t, 7), stop=True)],
        claims={"outside": lambda s, t: ~window(t, 5)},
    )
    result = simulate(model, t_end=10)
    assert [result.state["x"], result.violated_at, result.t] == pytest.approx([1, 5, 7])
    np.testing.assert_allclose(result.sliding, [[1, 7]])


@pytest.mark.slow
def test_the_branch_that_is_not_taken_has_no_say():
    """Its floor would switch without end at t = 1, and its logarithm is undefined until then."""
    flow = lambda s, t: lax.cond(abs(t - 1) > 0.25, lambda: jnp.floor(1 / (t - 1)), lambda: 0.0)
    guard = lambda s, t: lax.cond(t - 1 > 0, lambda y: jnp.log(y) > 0, lambda y: False, t - 1)
    model = Automaton(state=0.0, modes={"on": Mode(flow)}, edges=[Edge("on", guard=guard, stop=True)])
    result = simulate(model, t_end=3)
    assert (result.t, result.state, result.warnings) == (pytest.approx(2), pytest.approx(-0.75), ())
