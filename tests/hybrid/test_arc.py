"""The hybrid arc and the Lyapunov check, on a ball in the textbook's form."""

import csv
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import HybridSystem, ModelError, SampledLoop, check_lyapunov, held, simulate

# Dropped from 1 under gravity 2, it lands at t = 1, 2, 2.5 and 2.75.
BALL = HybridSystem(
    C=lambda x: x[0] >= 0,
    f=lambda x: [x[1], -2],
    D=lambda x: (x[0] <= 0) & (x[1] < 0),
    g=lambda x, t, p: [x[0], -p["e"] * x[1]],
    state=[1.0, 0.0],
    parameters={"e": 0.5},
    t_end=2.6,
)
exactly = lambda value: pytest.approx(np.array(value), abs=1e-14)


@pytest.fixture(scope="module")
def arc():
    return simulate(BALL).arc


def test_jumps_and_flows(arc):
    assert arc.jump_times == exactly([1, 2, 2.5])
    assert arc.flow_lengths == exactly([1, 1, 0.5, 0.1])
    assert arc.before == exactly([[0, -2], [0, -1], [0, -0.5]])
    assert arc.after == exactly([[0, 1], [0, 0.5], [0, 0.25]])
    assert (arc.jump_edges, arc.names, arc.j_end) == (["jump"] * 3, ("x[0]", "x[1]"), 3)


def test_evaluation(arc):
    t, landing = np.linspace(0, 0.99, 50), arc.jump_times[0]
    assert arc(t) == exactly(np.column_stack([1 - t**2, -2 * t]))
    assert arc(landing, side="before") == exactly([0, -2])
    assert arc([landing, landing], [0, 1]) == exactly([[0, -2], [0, 1]])
    assert arc(landing) == exactly([0, 1])
    for place in [(3,), (1.5, 0), (1.5, 9), (math.nan,)]:
        with pytest.raises(ModelError):
            arc(*place)


def test_select_transform_and_restrict(arc):
    energy = arc.transform(lambda x: {"E": 2 * x["x[0]"] + x["x[1]"] ** 2 / 2, "h": x["x[0]"]})
    part = energy.select("E").restrict(t=(0.5, 2.2))
    assert part([0.5, 0.7, 1.5, 2.2]) == exactly([[2], [2], [0.5], [0.125]])
    assert part.domain == exactly([[0.5, 1], [1, 2], [2, 2.2]])
    middle = arc.restrict(j=(1, 2)).restrict(t=(1.25, 9))
    assert (middle.j0, middle.j_end, middle.t0) == (1, 2, 1.25)
    assert middle(1.5, 1) == exactly([0.25, 0])
    assert arc.select("x").names == arc.names
    with pytest.raises(ModelError, match="No part"):
        arc.restrict(t=(5, 6))


def test_export(arc, tmp_path):
    t, j, x = arc.to_numpy()
    assert np.all(np.diff(t) >= 0) and np.all(np.diff(t)[np.diff(j) == 1] == 0) and set(j) == {0, 1, 2, 3}
    assert x == exactly(arc(t, j))
    arc.transform(lambda x: {"=1+1": x["x[0]"]}).to_csv(tmp_path / "arc.csv")
    header, *rows = csv.reader((tmp_path / "arc.csv").read_text().splitlines())
    assert header == ["t", "j", "mode", "'=1+1"]
    assert [float(row[3]) for row in rows] == x[:, 0].tolist()


def test_keeping_less():
    jumps, summary = simulate(BALL, keep="jumps"), simulate(BALL, keep="summary")
    assert jumps.arc.after == exactly([[0, 1], [0, 0.5], [0, 0.25]])
    assert (summary.arc, summary.j, summary.state.tolist()) == (None, 3, jumps.state.tolist())
    with pytest.raises(ModelError, match='keep="arc"'):
        jumps.arc(0.5)


def test_a_nested_state_keeps_its_shape():
    class Body(NamedTuple):
        q: np.ndarray
        v: np.ndarray

    flow = lambda x: {"body": Body(x["body"].v, jnp.zeros(2))}
    state = {"z": np.eye(2), "body": Body(np.zeros(2), np.array([1.0, 2.0]))}
    result = simulate(HybridSystem(None, flow, None, None, state=state, t_end=3))
    assert result.state["body"].q.tolist() == [3, 6] and result.state["z"].tolist() == [[1, 0], [0, 1]]
    assert result.arc.names[3:5] == ("z[1,1]", "body.q[0]")


def energy(x):
    return 2 * x[0] + x[1] ** 2 / 2


@pytest.mark.parametrize(("e", "holds"), [(0.5, True), (1, True), (1 + 1e-9, False)])
def test_energy_is_a_lyapunov_function_unless_a_bounce_adds_some(e, holds):
    check = check_lyapunov(simulate(BALL, parameters={"e": e}), energy)
    assert check.holds == holds
    assert check.jump_changes[0] == pytest.approx(2 * (e**2 - 1), abs=1e-14)
    assert check.flow_changes == exactly(np.zeros(len(check.flow_changes)))


def test_the_worst_point_of_a_flow_is_found_between_the_nodes():
    check = check_lyapunov(simulate(BALL), lambda x, t: energy(x) + jnp.arctan(1e3 * (t - 1.3)))
    assert not check.holds and "violated" in check.summary()
    assert (check.flow.t, check.flow.j) == (pytest.approx(1.3, abs=1e-7), 1)
    assert check.flow.change == pytest.approx(1e3, rel=1e-8)


@pytest.mark.parametrize(
    ("extra", "time"),
    [
        (lambda x, t: jnp.where(t > 1.3, 1e-6, 0.0), 1.3),
        (lambda x, t: jnp.where(abs(t - 0.4) < 1e-6, 1e-6, 0.0), 0.4 - 1e-6),  # and down again
        (lambda x, t: 1e-6 * jnp.floor(-x[1] / 1.5), None),
        (lambda x, t: jnp.where(t > 1.3, -1.0, 0.0), math.nan),
    ],
)
def test_a_step_up_during_a_flow_fails_though_the_flow_loses_more(extra, time):
    check = check_lyapunov(simulate(BALL), lambda x, t: energy(x) - t + extra(x, t))
    if time is math.nan:
        assert check.holds and check.step is None
        return
    assert not check.holds and "violated" in check.summary() and np.all(check.flow_changes < 0)
    assert check.step.change == pytest.approx(1e-6, rel=1e-3)
    assert time is None or check.step.t == pytest.approx(time, abs=1e-8)


def test_a_loop_is_checked_between_its_samples():
    """x = x_k (1 - tau), so V = x² has V' = -2 V/(1 - tau), which turns positive after tau = 1."""
    loop = SampledLoop(plant=lambda x, u: u, control=lambda x: -x, period=0.5, state=1.0, t_end=3)
    square = lambda x: x**2
    assert check_lyapunov(simulate(loop), square, rate=2).holds
    assert not check_lyapunov(simulate(loop), square, rate=2.01).holds
    slow = check_lyapunov(simulate(loop, period=1.5), square)
    assert not slow.holds and slow.jump_changes == exactly([0])
    assert (slow.flow.t, slow.flow.state, slow.flow.change) == pytest.approx((1.5, -0.5, 1))
    assert check_lyapunov(simulate(loop), lambda x: held(square)).jump_changes[0] == pytest.approx(-0.75)


def test_a_run_that_has_failed_does_not_pass():
    check = check_lyapunov(simulate(BALL, max_steps=2), energy)
    assert not check.holds and "none, since the run has failed" in check.summary()


def test_a_rate_of_decay():
    check = check_lyapunov(simulate(BALL), {"flow": energy}, rate=0.1)
    assert (check.holds, check.flow.j, check.flow.change) == (False, 0, pytest.approx(0.2))


def test_a_variable_named_like_a_column_gets_a_column_of_its_own(tmp_path):
    state = {"j": 5.0, "mode": 6.0, "value.j": 7.0}
    arc = sthybrid.simulate(sthybrid.Automaton(state=state, modes={"on": sthybrid.Mode()}), t_end=1).arc
    arc.to_csv(tmp_path / "arc.csv", t=[1])
    header, row = (tmp_path / "arc.csv").read_text().splitlines()
    assert (header, row) == ("t,j,mode,value.value.j,value.mode,value.j", "1.0,0,on,5.0,6.0,7.0")
    assert list(arc.to_pandas()) == header.split(",")
