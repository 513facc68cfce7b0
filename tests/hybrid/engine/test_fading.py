"""Event functions that fade into rounding noise fire nothing. Those that really get to zero still do."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, SampledLoop, held, simulate
from sthybrid.core.model import pinned

# The input steps to 1 at the time `on`, and later to 2. With power < 1, v gets to its input in finite time.
drive = lambda t, p: jnp.where(t >= p["on"], 1.0, 0.0) + jnp.where(t >= p["more"], 1.0, 0.0)
charge = Mode(lambda v, t, p: p["rate"] * (drive(t, p) - v))
finite = Mode(lambda v, t, p: jnp.maximum(1 - v, 0.0) ** p["power"])
is_high = lambda v, t, p: v >= p["level"]
NEURON = pinned(
    Automaton(
        state=0.0,
        parameters={"on": 0.0, "more": 1e9, "rate": 1.0, "level": 1.0, "power": 0.5},
        modes={**dict.fromkeys(("guard", "crossing", "ticks", "day", "night"), charge), "finite": finite},
        edges=[
            Edge(["guard", "ticks", "day", "finite"], guard=is_high, stop=True),
            Edge("crossing", crossing=lambda v, t, p: v - p["level"], stop=True),
            Edge("ticks", every=0.1),
            Edge("night", guard=lambda v, t, p: p["level"] <= v, stop=True),
            Edge("day", "night", every=0.7),
            Edge("night", "day", every=0.7),
        ],
        t_end=200,
    )
)


@pytest.mark.parametrize("mode", ["guard", "crossing", "ticks", "day"])
@pytest.mark.slow
def test_a_threshold_that_is_only_approached_fires_once_it_is_really_passed(mode):
    for given in ({}, {"on": 150.0, "rate": 100.0}):
        result = simulate(NEURON, mode=mode, parameters=given)
        assert (result.status, result.warnings) == ("finished", ())
    result = simulate(NEURON, mode=mode, parameters={"more": 120.05})
    assert result.status == "stopped" and result.t == pytest.approx(120.05, abs=1e-11)


def test_a_threshold_just_short_of_the_limit_fires():
    result = simulate(NEURON, parameters={"level": 1 - 2**-30})
    assert result.t == pytest.approx(30 * math.log(2), abs=1e-4)


@pytest.mark.parametrize(("power", "error"), [(0.5, 1e-6), (0.8, 0.01)])
@pytest.mark.slow
def test_a_threshold_that_is_reached_in_finite_time_fires(power, error):
    result = simulate(NEURON, mode="finite", parameters={"power": power})
    assert result.status == "stopped" and result.t == pytest.approx(1 / (1 - power), abs=error)


def test_a_function_stays_faded_when_the_run_is_resumed():
    for pause in (20, 30, 60):
        assert simulate(NEURON, t_end=pause).resume(t_end=200).status == "finished"


def broadcast(own):
    is_due = lambda x, t, p: (x[own] - x[2 + own]) ** 2 >= p**2 * (x[2] - x[3]) ** 2
    return Edge("m", guard=is_due, reset=lambda x: x.at[2 + own].set(x[own]))


AGENTS = pinned(
    Automaton(
        state=np.zeros(4),
        parameters=0.3,
        modes={"m": Mode(lambda x: (x[3] - x[2]) * jnp.array([1, -2, 0, 0]))},
        edges=[broadcast(0), broadcast(1)],
        t_end=60,
    )
)


@pytest.mark.parametrize("share", [0.01, 0.1, 0.3, 0.6])
@pytest.mark.parametrize(("a", "b"), [(1, 4), (300, 301), (-1e-9, 7e-9), (1e12, -1e11)])
def test_agents_that_agree_go_on_to_the_end(a, b, share):
    result = simulate(AGENTS, state=np.array([a, b, a, b], float), parameters=share)
    assert (result.status, result.warnings) == ("finished", ())
    assert result.state == pytest.approx((2 * a + b) / 3, rel=1e-11, abs=0)


@pytest.mark.slow
def test_broadcasts_that_happen_to_fall_close_together_are_no_zeno_behaviour():
    random = np.random.default_rng(0)
    for _ in range(500):
        start, share = 1000 + random.normal(size=2), random.uniform(0.05, 0.4)
        assert simulate(AGENTS, state=np.tile(start, 2), parameters=share).status == "finished"


def test_a_fast_clock_at_a_late_time_has_not_faded():
    """After one long wait, t - last stays within a few hundred roundings for many seconds."""
    t0, period = 2.0**30, 2.0**-7
    tick = Edge("m", guard=lambda x, t: t >= x[0], reset=lambda x: [x[0] + period])
    model = Automaton(state=[t0 + 1000], modes={"m": Mode()}, edges=[tick], t0=t0, t_end=t0 + 1500)
    times = simulate(model, keep="jumps").jump_times - t0
    assert times == pytest.approx(1000 + period * np.arange(64_001), rel=0, abs=1e-6)


@pytest.mark.parametrize("start", [0.0, 1 - 1e-7])
@pytest.mark.parametrize("gain", [2.0, 3.0])
@pytest.mark.slow
def test_a_disturbance_wakes_a_loop_that_has_settled(start, gain):
    """It then settles where (1 + gain) (1 - x) is 0.1, give or take the share that the trigger allows."""
    loop = SampledLoop(
        plant=lambda x, u, t: 1 - x + u - jnp.where(t > 60, 0.1, 0.0),
        control=lambda x, t, p: p * (1 - x),
        when=lambda x: abs(held() - x) > 0.1 * abs(1 - x),
        state=start,
        parameters=gain,
    )
    result = simulate(loop, t_end=80)
    assert result.status == "finished" and 1 - result.state == pytest.approx(0.1 / (1 + gain), rel=0.1)


def test_a_reset_that_puts_a_faded_function_on_zero_fires_it():
    full = Edge("on", guard=lambda v: v >= 1, stop=True)
    topped_up = Edge("on", at=[31], reset=lambda v: jnp.minimum(v + 0.5, 1.0))
    model = Automaton(state=0.0, modes={"on": Mode(lambda v: 1 - v)}, edges=[full, topped_up], t_end=80)
    assert simulate(model).t == 31
    assert simulate(model, t_end=30).resume(state=1.0, t_end=80).t == 30


def test_a_deadline_at_a_late_time_does_not_fade():
    t0 = 1.7e9
    edges = [Edge("on", at=[t0 + 1], reset=lambda d, t: t + 0.125)]
    edges += [Edge("on", guard=lambda d, t: t >= d, reset=lambda d: d + 0.125)]
    result = simulate(Automaton(state=1e12, modes={"on": Mode()}, edges=edges), t0=t0, t_end=t0 + 3)
    np.testing.assert_array_equal(result.jump_times - t0, np.arange(8, 25) / 8)
