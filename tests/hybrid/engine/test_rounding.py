"""Times that differ only by rounding count as one. The truth comes from whole numbers."""

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, ModelError, simulate
from sthybrid.core.model import pinned


def read(x, t, p):
    ticks = (t - p["t0"]) / p["dt"]
    return {
        "floor": jnp.floor(ticks),
        "ceil": jnp.ceil(ticks),
        "divided": (t - p["t0"]) // p["dt"],
        "mod": jnp.mod(t - p["t0"], p["dt"]),
        "from": 1.0 * (t >= p["third"]),
        "beyond": 1.0 * (t > p["third"]),
        "on": 1.0 * (t == p["third"]),
    }


SAMPLER = pinned(
    Automaton(
        state=dict.fromkeys(("floor", "ceil", "divided", "mod", "from", "beyond", "on"), 0.0),
        parameters={"dt": 1.0, "t0": 0.0, "third": 3.0},
        modes={"m": Mode()},
        edges=[Edge("m", "m", every=lambda p: p["dt"], reset=read)],
        outputs={"tick": lambda x, t, p: read(x, t, p)["floor"]},
    )
)


@pytest.mark.parametrize("t0", [0, -7.3, 1e6])
@pytest.mark.parametrize("dt", [0.1, 0.3, 0.7, 0.01, 1.1])
def test_a_tick_reads_its_own_number(dt, t0):
    k = np.arange(1, 201)
    typed = np.array([float(f"{t0 + dt * n:.2f}") for n in k])
    result = simulate(SAMPLER, parameters={"dt": dt, "t0": t0, "third": typed[2]}, t0=t0, t_end=typed[-1])
    wanted = np.column_stack([k, k, k, 0 * k, k >= 3, k > 3, k == 3])
    assert np.array_equal(result.arc.after, wanted)
    assert np.array_equal(result.arc(typed), wanted)
    assert np.array_equal(result.arc(typed[1:], side="before"), wanted[:-1])
    assert np.array_equal(result.arc(typed, k), wanted)
    assert np.array_equal(result.outputs(typed)[:, 0], k)


def test_a_time_that_passes_an_end_by_rounding_counts_as_that_end():
    arc = simulate(Automaton(state=0.0, modes={"m": Mode(lambda x: 1.0)}), t0=0.1 + 0.2, t_end=0.7).arc
    assert arc([0.3, 7 * 0.1]).tolist() == arc([arc.t0, arc.t_end]).tolist()
    for t in (0.3 - 1e-13, 0.7 + 1e-13, np.nan, np.inf):
        with pytest.raises(ModelError, match="lies outside the arc"):
            arc(t)


@pytest.mark.parametrize(("dt", "t_end"), [(0.3, 0.9), (0.1, 0.3), (0.1, 0.7), (1, 5)])
def test_a_guard_on_a_floor_fires_at_each_tick_and_at_the_end(dt, t_end):
    tick = Edge("m", "m", guard=lambda n, t, dt: jnp.floor(t / dt) > n, reset=lambda n: n + 1)
    counter = Automaton(state=0.0, parameters=dt, modes={"m": Mode()}, edges=[tick])
    wanted = dt * np.arange(1, round(t_end / dt) + 1)
    assert simulate(counter, t_end=t_end).jump_times == pytest.approx(wanted, abs=1e-14)


def test_a_chain_of_timers_does_not_drift():
    edges = [Edge("on", "off", after=0.003), Edge("off", "on", after=0.007)]
    result = simulate(Automaton(state=0.0, modes={"on": Mode(), "off": Mode()}, edges=edges), t_end=100)
    assert result.jump_times[1::2] == pytest.approx(np.arange(1, 10_001) / 100, rel=4e-16, abs=0)


def test_a_crossing_that_comes_with_a_change_of_mode_fires_in_the_next():
    count = lambda mode: Edge(
        mode, mode, crossing=lambda x: jnp.sin(jnp.pi * x[0]), reset=lambda x: [x[0], x[1] + 1]
    )
    edges = [Edge("day", "night", every=3), Edge("night", "day", every=3), count("day"), count("night")]
    modes = dict.fromkeys(("day", "night"), Mode(lambda x: [1.0, 0.0]))
    assert simulate(Automaton(state=[0.0, 0.0], modes=modes, edges=edges), t_end=20.5).state[1] == 20
