"""Which edge fires, when a run blocks, and how runs end."""

import math
import os
import signal

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, HybridSystem, Mode, ModelError, PrecisionWarning, compose, simulate
from sthybrid.core.model import pinned

timers = lambda x: {"a": 1, "b": 3}
double, increment = (lambda x: {"n": 2 * x["n"]}), (lambda x: {"n": x["n"] + 1})
EDGES = pinned(
    Automaton(
        state={"a": 0.0, "b": 0.0, "n": 1.0},
        modes={
            **dict.fromkeys(("crossings", "strict", "tick", "count", "bad reset", "leap"), Mode(timers)),
            "bounded": Mode(timers, invariant=lambda x: x["a"] <= 2),
            "circle": Mode(
                lambda x: {"a": x["n"], "n": -x["a"]}, invariant=lambda x: x["a"] ** 2 + x["n"] ** 2 <= 1
            ),
            "settle": Mode(lambda x: {"a": 1 - x["a"]}, invariant=lambda x: x["a"] < 1),
            "escape": Mode(lambda x: {"n": x["n"] ** 2}),
            "undefined": Mode(lambda x, t: {"a": jnp.sqrt(1 - t)}),
            "grow": Mode(lambda x: {"a": 1, "n": x["n"]}),
            "end": Mode(),
        },
        edges=[
            Edge("crossings", "crossings", crossing=lambda x: x["a"] - 0.1, reset=double),
            Edge("crossings", "crossings", crossing=lambda x: x["b"] - 0.3, reset=increment),
            Edge("strict", "end", guard=lambda x: x["a"] > 0.1, name="first"),
            Edge("strict", "end", guard=lambda x: x["b"] >= 0.3, name="second"),
            Edge("grow", "end", guard=lambda x: x["n"] >= math.e, name="first"),
            Edge("grow", "end", guard=lambda x: x["a"] >= 1, name="second"),
            Edge("tick", "tick", guard=lambda x: x["a"] >= 1e-4, reset=lambda x: {"a": 0}),
            Edge("count", "count", guard=lambda x: x["n"] < 5000, reset=increment),
            Edge("bounded", "end", guard=lambda x: x["a"] >= 1),
            Edge(
                "bad reset",
                "end",
                guard=lambda x: x["a"] >= 1,
                reset=lambda x: {"n": jnp.log(-x["a"])},
                name="log",
            ),
            Edge("leap", "leap", guard=lambda x: (x["a"] >= 1) & (x["a"] < 2), reset=lambda x: {"a": 4}),
            Edge("leap", "end", crossing=lambda x: x["a"] - 3),
        ],
        t_end=3,
    )
)


def test_simultaneous_crossings_both_fire_in_order():
    result = simulate(EDGES, mode="crossings")
    assert result.jump_times == pytest.approx([0.1, 0.1], abs=1e-15)
    assert result.state["n"] == 3


@pytest.mark.parametrize("mode", ["strict", "grow"])
def test_neither_strictness_nor_the_error_of_integration_changes_the_order(mode):
    assert simulate(EDGES, mode=mode).arc.jump_edges == ["first"]


def test_a_reset_across_a_surface_is_no_crossing():
    assert simulate(EDGES, mode="leap").arc.flow_modes == ["leap", "leap"]


@pytest.mark.parametrize(("priority", "instant"), [("jump", 1), ("flow", 2)])
def test_priority(priority, instant):
    assert simulate(EDGES, mode="bounded", priority=priority).jump_times == pytest.approx(
        [instant], abs=1e-15
    )


@pytest.mark.parametrize("mode", ["circle", "settle"])
def test_a_flow_along_the_boundary_of_its_invariant_is_not_blocked(mode):
    assert simulate(EDGES, mode=mode, t_end=200).status == "finished"


def test_a_start_outside_the_invariant_is_blocked():
    result = simulate(EDGES, mode="circle", state={"n": 1 + 1e-9})
    assert (result.status, result.t) == ("blocked", 0)


@pytest.mark.parametrize("t0", [0, 1e9])
def test_a_fast_clock_is_not_zeno_and_ticks_at_t_end(t0):
    result = simulate(EDGES, mode="tick", t0=t0, t_end=t0 + 1, keep="jumps")
    assert result.status == "finished"
    assert result.jump_times == pytest.approx(t0 + 1e-4 * np.arange(1, 10_001), rel=3e-16, abs=1e-14)


def test_a_long_cascade_that_ends_is_not_chattering():
    result = simulate(EDGES, mode="count")
    assert (result.status, result.j, result.state["n"]) == ("finished", 4999, 5000)


@pytest.mark.parametrize(
    ("mode", "settings", "status", "t", "words"),
    [
        ("escape", {}, "step_failure", 1, "escape"),
        ("undefined", {}, "non_finite", 1, "domain"),
        ("bad reset", {}, "non_finite", 1, "'log'"),
        ("tick", {"max_jumps": 7}, "max_jumps", 8e-4, "max_jumps = 7"),
    ],
)
def test_an_early_end_keeps_the_arc_and_says_why(mode, settings, status, t, words):
    result = simulate(EDGES, mode=mode, **settings)
    assert result.status == status
    assert result.t == result.arc.t_end == pytest.approx(t, abs=1e-8)
    assert words in result.message and repr(mode) in result.message
    assert np.isfinite(result.arc.to_numpy(1)[2]).all()


def test_max_steps_ends_a_run():
    result = simulate(EDGES, mode="circle", t_end=1e6, max_steps=50)
    assert result.status == "max_steps" and 0 < result.steps <= 50


def test_ctrl_c_keeps_what_was_computed():
    with pytest.raises(KeyboardInterrupt) as caught:
        simulate(EDGES, mode="circle", t_end=1e6, progress=lambda t, j: os.kill(os.getpid(), signal.SIGINT))
    result = caught.value.result
    assert result.status == "interrupted" and 0 < result.t < 1e4
    assert result.arc(result.t / 2)[0] == pytest.approx(math.sin(result.t / 2), abs=1e-9)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_run_of_no_length():
    result = simulate(EDGES, t_end=0)
    assert (result.status, result.t, result.j) == ("finished", 0, 0)


def test_a_function_that_reads_a_changed_variable_does_not_run_stale_code():
    rate = [1.0]
    model = HybridSystem(None, lambda x: -rate[0] * x, None, None, state=1.0, t_end=1)
    assert simulate(model).state == pytest.approx(math.exp(-1), rel=1e-10)
    rate[0] = 2.0
    assert simulate(model).state == pytest.approx(math.exp(-2), rel=1e-10)


def test_a_composition_of_plant_sampler_and_controller():
    plant = Automaton(
        state={"x": 1.0}, parameters={"u": 0.0}, modes={"on": Mode(lambda x, t, p: {"x": p["u"]})}
    )
    tick = lambda x, t: jnp.sin(2 * np.pi * t)
    sampler = Automaton(
        state={"y": 1.0},
        modes={"even": Mode(), "odd": Mode()},
        edges=[
            Edge(a, b, crossing=tick, reset=lambda x: {"y": x["x"]})
            for a, b in (("even", "odd"), ("odd", "even"))
        ],
    )
    controller = Automaton(
        state={"u": -1.0},
        modes={"on": Mode()},
        edges=[Edge("on", "on", crossing=tick, reset=lambda x: {"u": -x["y"]})],
    )
    result = simulate(compose({"plant": plant, "sampler": sampler, "controller": controller}, t_end=1.75))
    assert result.jump_times == pytest.approx([0.5, 0.5, 1, 1, 1.5, 1.5], abs=1e-15)
    assert result.state["x"] == pytest.approx(0.5**3 * 0.75, abs=1e-15)
    assert result.mode == "sampler.odd"
    with pytest.raises(ModelError, match="both have the variable 'x'"):
        compose({"one": plant, "two": plant})
    thief = Automaton(state={"z": 0.0}, modes={"on": Mode(lambda x: {"x": 1})})
    with pytest.raises(ModelError, match="'thief' must return a dictionary of its own"):
        simulate(compose({"plant": plant, "thief": thief}, t_end=1))


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"D": lambda x: 0 < x["h"] < 1}, r"jump set D.*\(a < b\) & \(b < c\)"),
        ({"D": lambda x: x["h"]}, "must return a condition"),
        ({"f": lambda x: {"hh": 1}}, "flow map f.*Did you mean 'h'"),
        ({"f": lambda x: {"h": jnp.ones(3)}}, "expected shape"),
        ({"f": lambda x: {"h": math.sin(x["h"])}}, "jax.numpy"),
        ({"f": lambda x, t, p: {"h": p["g"]}}, "KeyError"),
        ({"state": {"h": math.nan}}, "h is nan"),
        ({"t_end": None}, "t_end is not set"),
        ({"t_edn": 1}, "Did you mean 't_end'"),
        ({"mode": "air"}, "unknown mode 'air'"),
    ],
)
def test_mistakes_are_named(parts, words):
    plain = {"C": None, "f": None, "D": None, "g": None, "state": {"h": 1.0}, "t_end": 1}
    with pytest.raises(ModelError, match=words):
        simulate(HybridSystem(**plain | parts))


def test_single_precision_input_is_pointed_out():
    with pytest.warns(PrecisionWarning):
        HybridSystem(None, None, None, None, state=np.array([0.1], np.float32))


def test_timers_of_different_periods_keep_their_order_for_a_long_time():
    edges = [
        Edge(
            "on",
            "on",
            guard=lambda x, k=k, period=period: x[k] >= period,
            reset=lambda x, k=k: x.at[k].set(0),
            name=str(k),
        )
        for k, period in enumerate([0.1, 0.3])
    ]
    result = simulate(
        Automaton(state=[0.0, 0.0], modes={"on": Mode(lambda x: [1, 1])}, edges=edges, t_end=300)
    )
    assert "".join(result.arc.jump_edges) == "0001" * 1000
