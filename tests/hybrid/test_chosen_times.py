"""t_eval, the tables for pandas, and the edges that leave several modes or have a first tick."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, load, simulate
from sthybrid.cli.main import main
from sthybrid.teaching.workbench import model_of

TIMES = np.array([0.9, 0.0, 0.3, 1.0, 0.3])


def height(t, g, e=0.8):
    """Of a ball that is dropped from 2, until its second impact."""
    impact = (4 / g) ** 0.5
    return np.where(t < impact.real, 2 - g * t**2 / 2, (e * g * impact - g * (t - impact) / 2) * (t - impact))


@pytest.mark.parametrize("keep", ["arc", "jumps", "summary"])
def test_states_in_any_order_and_in_a_saved_run(keep, tmp_path):
    result = simulate(load("bouncing-ball"), t_end=1, t_eval=TIMES, keep=keep, parameters={"e": 0.8})
    sthybrid.save_run(result, tmp_path)
    table = pandas.read_csv(tmp_path / "arc.csv")
    for found in (result.states["h"], sthybrid.load_run(tmp_path).states["h"], table["h"].to_numpy()):
        assert found == pytest.approx(height(TIMES, 9.81), abs=1e-10)
    assert table["t"].tolist() == TIMES.tolist() == result.times.tolist()


@pytest.mark.slow
def test_derivatives_follow_an_impact():
    ball = load("bouncing-ball").replace(t_end=1)
    heights = lambda g, t: simulate(ball, parameters={"g": g, "e": 0.8}, t_eval=t).states["h"]
    with jax.enable_x64(True):
        by_g, by_t = jax.jit(jax.jacrev(heights, (0, 1)))(9.81, TIMES)
        assert jax.vmap(heights, (0, None))(jnp.array([9.0, 10.0]), TIMES)[1] == pytest.approx(
            height(TIMES, 10.0)
        )
    assert by_g == pytest.approx(height(TIMES, 9.81 + 1e-20j).imag * 1e20, abs=1e-9)
    assert np.diag(by_t) == pytest.approx(height(TIMES + 1e-20j, np.float64(9.81)).imag * 1e20, abs=1e-9)


@pytest.mark.slow
def test_a_closure_has_a_gradient_in_single_precision():
    decay = lambda k: Automaton(state=1.0, modes={"on": Mode(lambda x: -k * x)})
    with jax.enable_x64(False):
        slope = jax.grad(lambda k: simulate(decay(k), t_eval=[0.5, 1]).states[1])(1.0)
    assert slope == pytest.approx(-np.exp(-1), rel=1e-6)


@pytest.mark.parametrize("name", ["paper", "relative-error"])
@pytest.mark.slow
def test_loops_and_tracking_problems_take_it_under_jit(name):
    model = load(name).replace(t_end=1, t_eval=TIMES)
    with jax.enable_x64(True):
        traced = jax.jit(lambda t_end: simulate(model, t_end=t_end).states["x"])(1.0)
    result = simulate(model)
    assert np.ravel(result.states["x"]) == pytest.approx(result.arc(TIMES).ravel())
    assert np.ravel(traced) == pytest.approx(result.arc(TIMES).ravel())


@pytest.mark.slow
def test_times_beyond_an_early_end_are_nan():
    stop = Edge("on", guard=lambda x: x >= 0.5, stop=True)
    model = Automaton(state=0.0, modes={"on": Mode(lambda x: 1.0)}, edges=[stop], t_eval=[0.25, 0.5, 1])
    with jax.enable_x64(True):
        for states in (simulate(model).states, jax.jit(lambda x: simulate(model, state=x).states)(0.0)):
            assert states == pytest.approx([0.25, 0.5, np.nan], nan_ok=True)


def test_times_in_single_precision_warn():
    model = Automaton(state=0.0, modes={"on": Mode()}, edges=[Edge("on", every=0.7, reset=lambda x: x + 1)])
    with pytest.warns(sthybrid.PrecisionWarning, match="t_eval"):
        assert simulate(model, t_eval=np.float32([0.7, 1.4])).states.tolist() == [1, 2]


def test_the_command_line_sets_even_steps(tmp_path):
    assert (
        main(
            ["run", "thermostat", "--set", "t_end=0.3", "--set", "t_eval={every=0.1}", "--out", str(tmp_path)]
        )
        == 0
    )
    assert pandas.read_csv(tmp_path / "arc.csv")["t"].tolist() == pytest.approx([0, 0.1, 0.2, 0.3])
    assert len(sthybrid.load_run(tmp_path).times) == 4


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0, 2], "outside the run"),
        (0.1, "list of times"),
        ([np.nan], "not finite"),
        ({"every": 1e-9}, "limit"),
        ("a", "list"),
    ],
)
def test_bad_times_are_refused(given, message):
    with pytest.raises(ModelError, match=message):
        simulate(load("thermostat"), t_end=1, t_eval=given)


def test_tables_for_pandas():
    arc = simulate(load("bouncing-ball"), t_end=1, parameters={"e": 0.8}).arc
    assert arc.to_pandas()[["h", "v"]].to_numpy().tolist() == arc.to_numpy()[2].tolist()
    assert arc.to_pandas(t=[0.3, 0.9])["j"].tolist() == [0, 1]
    run = simulate(load("paper"))
    assert run.table.to_pandas()["x[0]"].tolist() == run.table.x[:, 0].tolist()
    assert run.curves(np.ones((2, 3))).to_pandas()["V"].tolist() == pytest.approx(
        [run.curves(1.0).V.item()] * 6
    )
    assert sthybrid.sweep(load("paper"), grid={"x": [0, 2]}).to_pandas()["verdict"].tolist() == [
        "holds",
        "violated",
    ]


def cycle(edge, **more):
    """x is the time, and the mode changes at t = 1 and t = 2."""
    modes = dict.fromkeys("abc", Mode(lambda x: 1.0))
    result = simulate(
        Automaton(state=0.0, modes=modes, edges=[edge, Edge("a", "b", at=1), Edge("b", "c", at=2)], **more),
        t_end=3.2,
    )
    return result, result.jump_times[np.array(result.arc.jump_edges) == edge.name].tolist()


def test_a_set_of_modes_gives_an_edge_one_name():
    assert Edge(set("hgfedcba"), "a", every=1).name == "a, b, c, d, e, f, g, h → a"


@pytest.mark.parametrize(
    ("edge", "times"),
    [
        (Edge("*", every=1), [1, 2, 3]),
        (Edge("*", every=1, first=0), [0, 1, 2, 3]),
        (Edge("*", every=1, first=-0.25), [0.75, 1.75, 2.75]),
        (Edge("*", every=0.5, first=lambda p: 2.25 * p), [2.25, 2.75]),
        (Edge(["a", "c"], every=0.75), [0.75, 2.25, 3]),
        (Edge(["a", "b"], after=0.75), [0.75, 1.5]),
        (Edge("*", crossing=lambda x: jnp.sin(jnp.pi * x)), [1, 2, 3]),
        (Edge("*", "a", every=1.5), [1.5, 3]),
    ],
)
@pytest.mark.slow
def test_an_edge_from_several_modes_fires_once(edge, times):
    result, found = cycle(edge, parameters=1.0)
    assert found == pytest.approx(times) and not result.warnings


@pytest.mark.parametrize(
    ("edge", "message"),
    [
        ('from = ["a", "z"], every = 1', "Unknown mode 'z'"),
        ("from = [], every = 1", "name of a mode"),
        ('from = "a", after = 1, first = 0', "only with every"),
    ],
)
def test_bad_edges_are_refused(edge, message):
    with pytest.raises(ModelError, match=message):
        model_of(f'kind = "automaton"\nstate.x = 0\nmodes.a = {{}}\nedges = [{{ {edge} }}]\nrun.t_end = 1')
