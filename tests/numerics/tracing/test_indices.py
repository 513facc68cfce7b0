"""A computed index that leaves its array ends the run. One that is masked changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sthybrid import Automaton, Edge, Mode, RunWarning, SampledLoop, simulate

TABLE = np.array([1.0, 2.0, 4.0])


def row(t):
    return jnp.floor(t).astype(int)


def integral(rate, **more):
    return Automaton(state=0.0, modes={"m": Mode(lambda x, t: rate(row(t)))}, **more)


READS = {
    "entry": lambda k: jnp.asarray(TABLE)[k],
    "integers": lambda k: jnp.array([1, 2, 4])[k],
    "condition": lambda k: jnp.where(jnp.asarray(TABLE)[k] > 3, 5.0, 1.0),
    "matrix": lambda k: jnp.diag(TABLE)[k].sum(),
    "several": lambda k: jnp.asarray(TABLE)[jnp.array([k, k])].mean(),
    "from the end": lambda k: jnp.asarray(TABLE)[-1 - k],
    "update": lambda k: jnp.zeros(3).at[k].set(1.0) @ TABLE,
    "in a loop": lambda k: lax.fori_loop(0, 50, lambda _, total: total + jnp.asarray(TABLE)[k] / 50, 0.0),
    "counted by a loop": lambda k: lax.fori_loop(0, k + 1, lambda i, _: jnp.asarray(TABLE)[i], 0.0),
    "ending a loop": lambda k: lax.while_loop(lambda v: v < jnp.asarray(TABLE)[k], lambda v: v + 1, 0.0),
}
MASKED = {
    "where": lambda k: jnp.where(k < 3, jnp.asarray(TABLE)[k], 0.0),
    "cond": lambda k: lax.cond(k < 3, lambda: jnp.asarray(TABLE)[k], lambda: 0.0),
    "and": lambda k: jnp.where((k < 3) & (jnp.asarray(TABLE)[k] > 3), 7.0, 0.0),
    "some entries": lambda k: (
        jnp.where(k + np.arange(2) < 3, jnp.asarray(TABLE)[k + np.arange(2)], 0).sum() * 7 / 13
    ),
    "in a loop": lambda k: lax.fori_loop(
        0, k + 1, lambda i, _: lax.cond(i < 3, lambda: jnp.asarray(TABLE)[i], lambda: 0.0), 0.0
    ),
    "all": lambda k: jnp.where(jnp.all(jnp.array([k < 3, jnp.asarray(TABLE)[k] > 3])), 7.0, 0.0),
    "product": lambda k: (k < 3) * jnp.asarray(TABLE)[k],
    "clip": lambda k: jnp.take(jnp.array([1.0, 2.0, 4.0, 0.0]), k, mode="clip"),
}


@pytest.mark.parametrize("rate", READS.values(), ids=READS)
@pytest.mark.slow
def test_a_flow_ends_where_its_index_leaves_the_array(rate):
    with pytest.warns(RunWarning, match="flow of mode 'm' computes an index"):
        result = simulate(integral(rate), t_end=5)
    assert result.status == "non_finite"
    assert (result.t, result.state) == pytest.approx((3, 7))


@pytest.mark.parametrize("rate", MASKED.values(), ids=MASKED)
@pytest.mark.slow
def test_an_index_that_a_condition_leaves_out_is_harmless(rate):
    result = simulate(integral(rate), t_end=6)
    assert result.status == "finished"
    assert result.state == pytest.approx(7)


@pytest.mark.parametrize(("step", "t_end"), [(1.0, 3.0), (0.1, 0.3), (0.7, 2.1)])  # 3*0.7 < 2.1
@pytest.mark.engine_only
def test_a_table_may_end_with_the_run(step, t_end):
    model = Automaton(state=0.0, modes={"m": Mode(lambda x, t: jnp.asarray(TABLE)[row(t / step)])})
    result = simulate(model, t_end=t_end)
    assert result.status == "finished"
    assert result.state == pytest.approx(7 * step)


def test_a_reset_ends_the_run_at_its_first_index_outside():
    def add(x):
        return [x[0] + jnp.asarray(TABLE)[x[1].astype(int)], x[1] + 1]

    model = Automaton(state=[0.0, 0.0], modes={"m": Mode()}, edges=[Edge("m", "m", every=1.0, reset=add)])
    with pytest.warns(RunWarning, match="reset.*index"):
        result = simulate(model, t_end=9)
    assert (result.status, result.j, result.state[0]) == ("non_finite", 3, 7)


@pytest.mark.slow
@pytest.mark.engine_only
def test_a_loop_ends_at_the_first_sample_beyond_its_table():
    loop = SampledLoop(
        plant=lambda x, u: u, control=lambda x, t: jnp.asarray(TABLE)[row(t)], state=0.0, period=1.0
    )
    with pytest.warns(RunWarning, match="index"):
        result = simulate(loop, t_end=5)
    assert (result.status, result.t) == ("non_finite", 3)
    assert result.state == pytest.approx(7)


@pytest.mark.engine_only
def test_a_sample_at_t_end_needs_no_row_until_the_loop_is_resumed():
    loop = SampledLoop(
        plant=lambda x, u: u, control=lambda x, t: jnp.asarray(TABLE)[row(t)], state=0.0, period=1.0, t_end=3
    )
    result = simulate(loop)
    assert (result.status, result.samples) == ("finished", 3)
    assert (result.state, result.ideal_state) == pytest.approx((7, 7))
    with pytest.warns(RunWarning, match="index"):
        assert result.resume(t_end=4).t == 3


@pytest.mark.slow
def test_a_masked_index_has_finite_derivatives():
    def flow(x, t, p):
        return jnp.where(t < 3, p["gain"] * jnp.asarray(TABLE)[row(t)], 0.0)

    model = Automaton(state=0.0, modes={"m": Mode(flow)}, parameters={"gain": 1.0}, t_end=5)
    assert jax.grad(lambda gain: simulate(model, parameters={"gain": gain}).state)(2.0) == pytest.approx(7)


def scheduled(**trigger):
    """A counter that is raised at the times in the table."""
    tick = Edge("m", "m", name="tick", reset=lambda k: k + 1, **trigger)
    return Automaton(state=0.0, modes={"m": Mode()}, edges=[tick], t_end=9)


def next_time(k):
    return jnp.asarray(TABLE)[k.astype(int)]


@pytest.mark.parametrize(
    "trigger", [{"guard": lambda k, t: t >= next_time(k)}, {"crossing": lambda k, t: t - next_time(k)}]
)
@pytest.mark.slow
@pytest.mark.engine_only
def test_a_schedule_that_runs_out_ends_the_run_and_names_its_edge(trigger):
    with pytest.warns(RunWarning, match="'tick' computes an index"):
        result = simulate(scheduled(**trigger))
    assert (result.status, result.t, result.j) == ("non_finite", pytest.approx(4), 3)


@pytest.mark.slow
@pytest.mark.engine_only
def test_a_guard_may_test_for_the_end_of_its_schedule():
    result = simulate(scheduled(guard=lambda k, t: (k < 3) & (t >= next_time(k))))
    assert result.status == "finished"
    assert result.jump_times == pytest.approx(TABLE)


@pytest.mark.slow
@pytest.mark.engine_only
def test_an_invariant_ends_the_run_where_its_index_leaves():
    mode = Mode(lambda x: 0.5, invariant=lambda x, t: x <= jnp.asarray(TABLE)[row(t)])
    with pytest.warns(RunWarning, match="invariant of mode 'm' computes an index"):
        result = simulate(Automaton(state=0.0, modes={"m": mode}), t_end=20)
    assert (result.status, result.t) == ("non_finite", pytest.approx(3))


@pytest.mark.parametrize(
    ("start", "t_end", "verdict", "doubt"),
    [(-0.5, 3, "holds", None), (-0.5, 9, "none", "index"), (0.5, 9, "violated", None)],
)
@pytest.mark.slow
@pytest.mark.engine_only
def test_a_claim_says_nothing_beyond_its_table(start, t_end, verdict, doubt):
    below = {"below": lambda x, t: x <= jnp.asarray(TABLE)[row(t)]}
    model = Automaton(state=start, modes={"m": Mode(lambda x: 1.0)}, claims=below)
    result = simulate(model, t_end=t_end)
    assert (result.status, result.verdict, result.claims[0].doubt) == ("finished", verdict, doubt)


@pytest.mark.slow
def test_a_loop_that_counts_one_too_far_is_caught():
    def differences(count):
        return lambda x: jnp.full(3, lax.fori_loop(0, count, lambda i, total: total + x[i + 1] - x[i], 0.0))

    right = simulate(Automaton(state=TABLE, modes={"m": Mode(differences(2))}), t_end=1)
    assert right.state == pytest.approx(TABLE + 3)
    with pytest.warns(RunWarning, match="computes an index"):
        assert simulate(Automaton(state=TABLE, modes={"m": Mode(differences(3))}), t_end=1).t == 0
