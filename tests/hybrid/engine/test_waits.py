"""An edge's `after` may read the state and draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, compose, load, load_run, save_run, simulate, sweep

# x' = -x, and each wait is as long as x is at its start.
DECAY = """kind = "automaton"
state = { x = 1 }
parameters = { k = 1 }
modes.on.flow = { x = "-x" }
edges = [{ from = "on", after = "k*x" }]
run = { t_end = 2 }
"""


def times_until(t_end, x0=1.0, k=1.0):
    times = [0.0]
    while (t := times[-1] + k * x0 * np.exp(-times[-1])) < t_end:
        times.append(t)
    return times[1:]


@pytest.fixture
def decay(tmp_path):
    (tmp_path / "decay.toml").write_text(DECAY)
    return load(tmp_path / "decay.toml")


def test_a_wait_is_computed_from_the_state_at_its_start(decay, tmp_path):
    assert simulate(decay).jump_times == pytest.approx(times_until(2), abs=1e-10)
    assert simulate(compose({"a": decay})).jump_times == pytest.approx(times_until(2), abs=1e-10)
    save_run(simulate(decay, t_end=1.2), tmp_path / "run")
    assert load_run(tmp_path / "run").resume(t_end=2).jump_times == pytest.approx(times_until(2), abs=1e-10)
    rows = sweep(decay, grid={"x": [0.5, 1.0, 1.5], "k": [0.7, 1.0]}).rows
    assert [row["jumps"] for row in rows] == [len(times_until(2, row["x"], row["k"])) for row in rows]


def test_a_wait_reads_the_state_after_the_jump_and_only_in_its_own_mode():
    edges = [
        Edge("off", "on", after=1.0, reset=lambda x: 4.0),
        Edge("on", "off", after=lambda x, t: jnp.sqrt(x), reset=lambda x: -1.0),
    ]
    model = Automaton(state=-1.0, modes={"off": Mode(), "on": Mode()}, edges=edges, t_end=6.5)
    assert simulate(model).jump_times == pytest.approx([1, 3, 4, 6])
    with pytest.raises(ModelError, match="'on → off': after is negative or undefined"):
        simulate(model, mode="on")


def test_a_negative_wait_ends_the_run():
    edge = Edge("m", after=lambda x, t: x, reset=lambda x: x - 1)
    result = simulate(Automaton(state=1.5, modes={"m": Mode()}, edges=[edge]), t_end=9)
    assert (result.status, result.t) == ("non_finite", 2)
    assert "wait of edge" in result.message


def test_rounding_does_not_choose_the_branch_of_a_wait():
    """Three waits of 0.3 end at 0.8999999999999999."""
    edge = Edge("m", after=lambda x, t: jnp.where(t >= 0.9, 1.0, 0.3))
    result = simulate(Automaton(state=0.0, modes={"m": Mode()}, edges=[edge]), t_end=2)
    assert result.jump_times == pytest.approx([0.3, 0.6, 0.9, 1.9])


def test_a_wait_that_stays_zero_is_chatter_at_once(decay):
    result = simulate(decay, parameters={"k": 0}, max_jumps=10)
    assert (result.status, result.zeno_time) == ("zeno", 0)


def test_a_random_wait_may_be_zero_and_is_drawn_anew_after_a_move():
    edge = Edge("on", after=lambda x, t, p: jnp.maximum(sthybrid.uniform(p, 1), 0))
    model = Automaton(state=0.0, parameters=0.5, modes={"on": Mode(), "off": Mode()}, edges=[edge])
    assert simulate(model, parameters=-9.0, t_end=5).status == "finished"  # nine waits in ten are 0
    returned = simulate(model, t_end=0.1).resume(t_end=0.2, mode="off").resume(t_end=2, mode="on")
    assert returned.jump_times[2] - 0.2 != pytest.approx(simulate(model, t_end=2).jump_times[0])


@pytest.mark.slow
def test_random_waits_are_independent_of_each_other_and_of_the_reset():
    draw = lambda x, t: sthybrid.exponential(1.0)
    model = Automaton(state=0.0, modes={"m": Mode()}, edges=[Edge("m", after=draw, reset=draw)], t_end=2000)
    result = simulate(model)
    waits, drawn = np.diff(result.jump_times, prepend=0), result.arc.after[:, 0]
    assert stats.kstest(waits, "expon").pvalue > 0.01
    pairs = (waits[1:], waits[:-1]), (waits, drawn), (waits[1:], drawn[:-1])
    assert max(abs(np.corrcoef(*pair)[0, 1]) for pair in pairs) < 4 / len(waits) ** 0.5
    assert simulate(model, t_end=700).resume(t_end=2000).jump_times == pytest.approx(
        result.jump_times, abs=1e-9
    )
    assert simulate(model, seed=1).jump_times[0] != result.jump_times[0]


@pytest.mark.slow
def test_a_derivative_follows_the_wait(decay):
    """The second jump comes at x + x exp(-x)."""
    second = lambda x: simulate(decay, state={"x": x}, max_jumps=20).jump_times[1]
    assert jax.grad(second)(0.5) == pytest.approx(1 + 0.5 * np.exp(-0.5), rel=1e-9)
