"""Accumulating jumps, against the sums of their series."""

import math

import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, simulate
from sthybrid.base.settings import DEFAULTS
from sthybrid.core.model import pinned

pytestmark = pytest.mark.usefixtures("optimised")

fall = Mode(lambda x: {"h": x["v"], "v": -9.81})
bounce = lambda x, t, p: {"v": -p["e"] * x["v"]}
height = lambda x, t, p: x["h"] - p["floor"]
lands = lambda x, t, p: (x["h"] <= p["floor"]) & (x["v"] < 0)
BALLS = pinned(
    Automaton(
        state={"h": 2.0, "v": 0.0},
        parameters={"e": 0.7, "floor": 0.0},
        modes={
            **dict.fromkeys(("guard", "crossing", "rests", "sticks"), fall),
            "floored": Mode(fall.flow, lambda *at: height(*at) >= 0),
            "rest": Mode(),
        },
        edges=[
            Edge("guard", "guard", guard=lands, reset=bounce),
            Edge("crossing", "crossing", crossing=height, direction="down", reset=bounce),
            Edge("floored", "floored", guard=lands, reset=bounce),
            Edge("rests", "rests", guard=lands, reset=bounce),
            Edge("rests", "rest", zeno=True, name="settle"),
            Edge("sticks", "rest", guard=lambda x, t, p: lands(x, t, p) & (x["v"] > -1e-9)),
            Edge("sticks", "sticks", guard=lands, reset=bounce),
        ],
        t_end=1e4,
    )
)


def accumulation(e):
    return math.sqrt(4 / 9.81) * (1 + e) / (1 - e)


@pytest.mark.parametrize("mode", ["guard", "crossing"])
@pytest.mark.parametrize("floor", [0, 1, -50])
@pytest.mark.parametrize("e", [0.01, 0.3, 0.7, 0.99])
def test_a_ball_never_falls_through_its_floor(mode, floor, e):
    result = simulate(BALLS, mode=mode, state={"h": floor + 2}, parameters={"e": e, "floor": floor})
    assert (result.status, result.warnings) == ("zeno", ())
    assert result.t == result.zeno_time == pytest.approx(accumulation(e), abs=1e-8)
    assert result.zeno_state == pytest.approx({"h": floor, "v": 0}, abs=1e-9)
    assert result.arc.to_numpy()[2][:, 0].min() >= floor


@pytest.mark.parametrize("e", [1e-9, 1e-4])
def test_a_rebound_below_rounding_does_not_block(e):
    result = simulate(BALLS, mode="floored", state={"h": 3}, parameters={"e": e, "floor": 1})
    unresolved_flight = 2 * math.sqrt(2 * 16 * math.ulp(1) / 9.81)
    assert result.zeno_time == pytest.approx(accumulation(e), abs=unresolved_flight)


@pytest.mark.parametrize("e", [1e-9, 1e-4])
def test_a_rebound_below_rounding_is_zeno_to_within_its_own_flight(e):
    result = simulate(BALLS, mode="crossing", state={"h": 3}, parameters={"e": e, "floor": 1})
    assert (result.status, result.state["h"]) == ("zeno", 1)
    assert result.state["v"] ** 2 / (2 * 9.81) < 16 * math.ulp(1)
    assert result.t + 2 * result.state["v"] / 9.81 / (1 - e) == pytest.approx(accumulation(e), abs=1e-11)


def test_starting_on_the_floor_at_rest_is_no_crossing():
    result = simulate(BALLS, mode="crossing", parameters={"e": 0}, t_end=2)
    assert (result.status, result.j) == ("finished", 1)


def test_an_inelastic_ball_chatters_at_its_first_impact():
    result = simulate(BALLS, parameters={"e": 0})
    assert result.zeno_time == pytest.approx(accumulation(0), abs=1e-14)
    assert "chattering" in result.message


@pytest.mark.parametrize("e", [0, 0.7])
def test_a_run_goes_on_from_the_zeno_point(e):
    result = simulate(BALLS, mode="rests", parameters={"e": e})
    assert (result.status, result.mode, result.state) == ("finished", "rest", {"h": 0, "v": 0})
    assert result.arc.jump_edges[-1] == "settle"
    assert result.jump_times[-1] == result.zeno_time == pytest.approx(accumulation(e), abs=1e-12)


def test_a_long_geometric_series_that_ends_is_not_zeno():
    result = simulate(BALLS, mode="sticks")
    assert (result.status, result.mode, result.zeno_time) == ("finished", "rest", None)


def test_a_jump_limit_that_was_asked_for_is_reported_as_such():
    assert simulate(BALLS, max_jumps=40).status == "max_jumps"


def test_a_span_that_stands_for_ever():
    assert simulate(BALLS, t_end=1e100).zeno_time == pytest.approx(accumulation(0.7), abs=1e-12)


def test_a_run_that_ends_before_the_accumulation_finishes():
    assert simulate(BALLS, t_end=accumulation(0.7) - 1e-9).status == "finished"


TIMER = pinned(
    Automaton(
        state={"clock": 0.0, "k": 1.0},
        parameters={"power": 2.0, "ratio": 1.0, "uneven": 0.0},
        modes={"wait": Mode(lambda x: {"clock": 1})},
        edges=[
            Edge(
                "wait",
                "wait",
                guard=lambda x, t, p: (
                    x["clock"]
                    >= p["ratio"] ** x["k"] / x["k"] ** p["power"] * (1 + p["uneven"] * (x["k"] % 5))
                ),
                reset=lambda x: {"clock": 0, "k": x["k"] + 1},
            )
        ],
        t_end=1000,
        keep="summary",
    )
)


def test_a_cycle_of_five_uneven_flows():
    k = np.arange(1, 1000)
    result = simulate(TIMER, parameters={"power": 0, "ratio": 0.8, "uneven": 30})
    assert result.zeno_time == pytest.approx(np.sum(0.8**k * (1 + 30 * (k % 5))), abs=1e-10)


@pytest.mark.parametrize(("power", "limit"), [(2, pytest.approx(math.pi**2 / 6, abs=1e-9)), (1, None)])
@pytest.mark.slow
def test_flows_that_shrink_as_a_power_are_zeno_only_if_their_sum_is_finite(power, limit, monkeypatch):
    monkeypatch.setitem(DEFAULTS, "max_jumps", 100_000)
    assert simulate(TIMER, parameters={"power": power}).zeno_time == limit


@pytest.mark.parametrize("rtol", [1e-8, 1e-11])
def test_bounces_that_are_still_plain_to_see_are_not_taken_for_a_zeno_point(rtol):
    """Some of these jumps are decided without a step, and that must not look like a fading rebound."""
    model = Automaton(
        state=[1.0, 0.0],
        parameters=[0.0],
        modes={"air": Mode(lambda x, t, p: [x[1], -9.81 - p[0] * x[1] * abs(x[1])])},
        edges=[
            Edge("air", "air", guard=lambda x: (x[0] <= 0) & (x[1] < -1e-3), reset=lambda x: [0, -x[1] / 2]),
            Edge("air", "air", guard=lambda x: (x[0] <= 0) & (x[1] < 0), stop=True),
        ],
    )
    ends = [simulate(model, parameters=[drag], t_end=9, rtol=rtol) for drag in (0.01, 0.05, 0.1, 0.2, 0.5)]
    assert {end.status for end in ends} == {"stopped"} and all(-1e-3 <= end.state[1] < -4e-4 for end in ends)
