"""Timed, final, random and shared jumps, and crossings of many entries, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, simulate
from sthybrid.core.model import pinned
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse


def from_text(text):
    return build(parse(f'kind = "automaton"\n{text}'))


# A light that goes on at given times and off after a while. It is sampled while on.
LIGHT = from_text("""
    parameters = {hold = 0.25, period = 0.1, first = 0}
    state = {lit = 0, n = 0}
    define = {twice = "2*lit", more = "twice + n + t", busy = "n > 2"}
    modes = {off = {}, on = {flow = {lit = "1"}}}
    edges = [
        {name = "on", from = "off", to = "on", at = [1, "first", 0.2, 1, 2.05]},
        {name = "tick", from = "on", to = "on", every = "period", reset = {n = "n + 1"}},
        {name = "off", from = "on", to = "off", after = "hold"},
        {name = "end", from = "off", to = "off", at = 3, stop = true},
    ]
    run = {t_end = 4}""")


@pytest.mark.parametrize("priority", ["jump", "flow"])
def test_timed_edges_fire_only_in_their_modes_and_other_loops_do_not_restart_after(priority):
    result = simulate(LIGHT, priority=priority)
    times = [0, 0.1, 0.2, 0.25, 1, 1, 1.1, 1.2, 1.25, 2.05, 2.1, 2.2, 2.3, 2.3, 3]
    assert result.arc.jump_edges == "on tick tick off on tick tick tick off on tick tick tick off end".split()
    assert result.jump_times == pytest.approx(times, abs=1e-15)
    assert (result.status, result.t, len(result.warnings)) == ("stopped", 3, 0)
    assert result.to_dict()["outputs"] == pytest.approx({"twice": 1.5, "more": 12.5, "busy": 1})
    assert "'end' ends the run" in result.message


def test_each_listed_time_fires_also_if_it_is_listed_again():
    dose = Edge("m", at=lambda p: p, reset=lambda n: n + 1)
    model = pinned(Automaton(state=0.0, parameters=np.zeros(5), modes={"m": Mode()}, edges=[dose], t_end=5))
    for times in ([0, 0, 5, 5, 5], [2, 1, 2, 1, 2], [0.3, 0.1 + 0.2, 4, 4, 4], [-1, -1, 1, 1, 6]):
        result = simulate(model, parameters=np.array(times, float))
        assert result.jump_times == pytest.approx(sorted(t for t in times if 0 <= t <= 5), abs=1e-15)
        assert result.warnings == ()
    paused = simulate(model, parameters=np.array([1.0, 2, 2, 2, 3]), t_end=2)
    assert paused.resume(t_end=5).state == 5
    assert paused.resume(t_end=5, parameters=np.array([4.0, 4, 4, 2, 3])).state == 4 + 4


def test_a_time_that_is_listed_twice_changes_the_mode_twice():
    times = [1, 1, 2]
    edges = [
        Edge("*", at=times, reset=lambda n: n + 1, name="count"),
        Edge("off", "on", at=times, name="on"),
        Edge("on", "off", at=times, name="off"),
    ]
    result = simulate(Automaton(state=0.0, modes={"off": Mode(), "on": Mode()}, edges=edges), t_end=3)
    assert result.arc.jump_edges == ["count", "count", "on", "off", "count", "on"]
    assert result.warnings == ()


def test_ticks_do_not_drift_and_start_from_t0():
    result = simulate(LIGHT, parameters={"hold": 1e9, "first": -7}, t0=-7, t_end=993, keep="jumps")
    assert np.abs(result.jump_times[1:] - (np.arange(1, 10001) - 70) / 10).max() < 3e-13
    with pytest.raises(ModelError, match="'tick': every must be a positive number"):
        simulate(LIGHT, parameters={"period": 0})


def test_outputs_are_saved_and_drawn_beside_the_state(tmp_path):
    result = simulate(LIGHT)
    sthybrid.save_run(result, tmp_path / "run")
    assert (tmp_path / "run" / "arc.csv").read_text().splitlines()[0] == "t,j,mode,lit,n,twice,more,busy"
    assert sthybrid.load_run(tmp_path / "run").outputs(1.15) == pytest.approx([0.8, 5.95, 1])
    assert sthybrid.plot.flows(result, "more").get_ylabel() == "more"
    assert result.arc.names == ("lit", "n")


@pytest.mark.slow
def test_derivatives_follow_a_schedule():
    with jax.enable_x64():
        lit = jax.jacfwd(lambda hold: simulate(LIGHT, parameters={"hold": hold}, max_jumps=30).state["lit"])
        assert lit(0.26) == pytest.approx(3)


def test_a_tick_changes_the_mode_once_and_a_python_run_is_saved_whole(tmp_path):
    edges = [
        Edge("a", "b", every=1),
        Edge("b", "a", every=1),
        Edge("b", "b", after=lambda p: p, reset=lambda x: x + 1),
    ]
    model = Automaton(
        state=0.0,
        parameters=0.4,
        modes={"a": Mode(), "b": Mode()},
        edges=edges,
        outputs={"y": lambda x, t: x * t},
    )
    result = simulate(model, t_end=3)
    assert result.jump_times == pytest.approx([1, 1.4, 1.8, 2, 3])
    sthybrid.save_run(result, tmp_path / "run")
    loaded = sthybrid.load_run(tmp_path / "run")
    assert (loaded.model.edges[0].every, loaded.outputs(2.5)) == (1, pytest.approx([5]))


@pytest.mark.slow
def test_draws_follow_their_laws_and_their_seed():
    model = from_text("""
        state = {u = 0, w = 0, g = 0, e = 0}
        modes = {on = {}}
        run = {t_end = 4000, keep = "jumps"}
        [[edges]]
        from = "on"
        to = "on"
        every = 1
        reset = {u = "uniform(2, 5)", w = "uniform(2, 5)", g = "normal(1, 3)", e = "exponential(0.5)"}""")
    draws = simulate(model).arc.after
    laws = stats.uniform(2, 3), stats.uniform(2, 3), stats.norm(1, 3), stats.expon(scale=0.5)
    assert min(stats.kstest(column, law.cdf).pvalue for column, law in zip(draws.T, laws, strict=True)) > 1e-3
    assert np.abs(np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) - np.eye(8)).max() < 4 / math.sqrt(4000)
    rows = sthybrid.sweep(model, grid={"seed": [0, 1, 2]}).rows
    assert rows[0]["final.g"] == draws[-1, 2]
    assert len({row["final.g"] for row in rows}) == 3


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_a_thousand_cells_fire_by_one_crossing():
    drive = np.append(np.linspace(1.5, 3, 998), [3, 3])
    reset = lambda x: {"v": jnp.where(sthybrid.fired(), 0, x["v"]), "n": x["n"] + sthybrid.fired()}
    spike = Edge("on", "on", crossing=lambda x: x["v"] - 1, direction="up", reset=reset)
    state = {"v": np.zeros(1000), "n": np.zeros(1000)}
    network = Automaton(state=state, modes={"on": Mode(lambda x: {"v": drive - x["v"]})}, edges=[spike])
    result, periods = simulate(network, t_end=0.8, keep="summary"), np.log(drive / (drive - 1))
    assert result.state["n"].tolist() == (0.8 // periods).tolist()
    assert result.state["v"] == pytest.approx(drive * -np.expm1(-(0.8 % periods)), abs=1e-9)
    assert (result.j, result.warnings) == (result.state["n"].sum() - 2, ())


def swapping(name, other, **cause):
    edge = Edge("on", "on", label="swap", reset=lambda x: {name: x[other]}, **cause)
    return Automaton(state={name: float(name == "a")}, modes={"on": Mode()}, edges=[edge])


def test_edges_with_one_label_fire_together_from_the_state_before():
    gate = Automaton(
        state={"c": 0.0},
        modes={"shut": Mode(), "open": Mode()},
        edges=[Edge("shut", "open", at=[1.5]), Edge("open", "open", label="swap")],
    )
    whole = sthybrid.compose({"a": swapping("a", "b", every=1), "b": swapping("b", "a"), "gate": gate})
    result = simulate(whole, t_end=3.5)
    assert result.jump_times.tolist() == [1.5, 2, 3]
    assert result.arc.after[:, :2].tolist() == [[1, 0], [0, 1], [1, 0]]
    guards = {
        "a": swapping("a", "b", guard=lambda x, t: t > 1),
        "b": swapping("b", "a", guard=lambda x: x["b"] < 1),
    }
    assert simulate(sthybrid.compose(guards), t_end=2).jump_times == pytest.approx([1])
    with pytest.raises(ModelError, match="only guards can be combined"):
        sthybrid.compose(guards | {"b": swapping("b", "a", every=1)})


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ('modes.m.flow.x = "-x(t - 1)"', "A delay in a flow"),
        ('modes.m.flow.x = "normal(0, 1)"', "only a reset can use it.* Noise in a flow"),
        ("modes.m = {}\nrun.t_end = -1", "only forwards"),
        ('modes.m = {}\ndefine = {a = "b", b = "a + x"}', "defined by itself"),
        ('modes.m = {}\ndefine = {x = "1"}', "same name"),
        ('modes.m = {}\ndefine.a = "x"\nparameters.k = "a"', "'x' is a state variable"),
        (
            'modes.m = {}\nedges = [{from = "m", to = "m", every = 0}]',
            r"edges\[0\].every: every must be a pos",
        ),
        ('modes.m = {}\nedges = [{from = "m", to = "m", every = "x"}]', "only parameters"),
        ('modes.m = {}\nedges = [{from = "m", to = "m", after = 1, at = [1]}]', "exactly one of"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(line, text):
    with pytest.raises(ModelError, match=text):
        simulate(from_text(f"state.x = 1\n{line}"))


def test_a_draw_outside_a_reset_is_refused():
    with pytest.raises(ModelError, match="only a reset can call it"):
        simulate(Automaton(state=0.0, modes={"on": Mode(lambda x: sthybrid.normal(0, 1))}), t_end=1)


def test_a_parameter_called_seed_is_still_what_set_means():
    file = parse('kind = "automaton"\nparameters.seed = 1\nstate.x = 1\nmodes.m = {}\nrun.t_end = 1')
    changed = file.with_overrides(["seed=2", "run.seed=3"])
    assert (changed.parameters["seed"], changed.settings["seed"]) == (2, 3)
