"""A resumed run against the run that never stopped, and against closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, load, simulate, uniform
from sthybrid.runs.document import run_files


def ramp(*edges, **more):
    modes = {"on": Mode(lambda x, t, p: {"x": p["a"]}), "off": Mode()}
    return Automaton(
        state={"x": 0.0, "n": 0.0}, parameters={"a": 1.0, "T": 1.0}, modes=modes, edges=edges, **more
    )


def reloaded(result, folder):
    for name, content in run_files(result, None).items():
        (folder / name).write_bytes(content)
    return sthybrid.load_run(folder)


@pytest.mark.parametrize(
    "name",
    ["bouncing-ball", "thermostat", "lossy-network", "dry-friction", "sliding-mode", "neuron", "fireflies"],
)
def test_stopping_anywhere_changes_nothing(name, tmp_path):
    whole = simulate(model := load(name))
    marks = [
        *whole.jump_times[:6],
        *whole.sliding.ravel()[:4],
        *np.random.default_rng(0).uniform(0, whole.t, 6),
    ]
    stops = sorted(t for t in marks if t < whole.t)
    parts = simulate(model, t_end=stops[0])
    for k, t in enumerate([*stops[1:], whole.t]):
        parts = (reloaded(parts, tmp_path) if k == 3 else parts).resume(t_end=t)
    times = np.linspace(0, whole.t, 97)[1:-1] * 0.99991
    assert (parts.status, parts.mode, parts.warnings) == (whole.status, whole.mode, whole.warnings)
    assert parts.arc(times) == pytest.approx(whole.arc(times), abs=1e-8)
    assert parts.sliding == pytest.approx(whole.sliding, abs=1e-8) and parts.zeno_time == pytest.approx(
        whole.zeno_time
    )
    assert parts.jump_times[:20] == pytest.approx(whole.jump_times[:20], abs=1e-8)
    assert parts.j == len(parts.jump_times) and (whole.zeno_time or parts.j == whole.j)
    assert parts.arc.names == model.spec.names and sum(parts.solvers.values()) == parts.steps


@pytest.mark.slow
def test_a_new_state_is_a_jump_that_shifts_no_timer_and_no_draw():
    model = ramp(Edge("on", every=1, reset=lambda x: {"n": x["n"] + uniform(0, 1)}))
    first = pickle.loads(pickle.dumps(simulate(load("thermostat"), t_end=1)))
    assert first.resume(t_end=2).state == pytest.approx(simulate(load("thermostat"), t_end=2).state)
    moved = simulate(model, t_end=1.5).resume(t_end=3.5, state={"x": 10})
    assert moved.state == pytest.approx({"x": 12, "n": simulate(model, t_end=3.5).state["n"]})
    assert moved.jump_times.tolist() == [1, 1.5, 2, 3] and moved.arc.jump_edges[1] == "resume"
    assert (moved.j, moved.arc.before[1, 0], moved.arc.after[1, 0]) == pytest.approx((4, 1.5, 10))


@pytest.mark.parametrize(
    ("cause", "stop", "T", "times"),
    [
        ({"every": lambda p: p["T"]}, 2, 0.5, [1, 2, 2.5, 3]),
        ({"every": lambda p: p["T"]}, 1.5, 0.75, [1, 1.5, 2.25, 3]),
        ({"at": lambda p: jnp.array([p["T"], 2.0])}, 2, 2.5, [1, 2, 2.5]),
        ({"after": lambda p: p["T"]}, 1.5, 1.75, [1, 2.75]),
        ({"after": lambda p: p["T"]}, 1.9, 0.5, [1, 1.9, 2.4, 2.9]),
    ],
)
def test_a_timer_follows_its_parameter(cause, stop, T, times):
    result = simulate(ramp(Edge("on", **cause)), t_end=stop).resume(t_end=3.1, parameters={"T": T})
    assert result.jump_times == pytest.approx(times)


def test_outputs_and_claims_read_the_parameters_of_their_own_time(tmp_path):
    text = 'kind = "automaton"\nparameters.a = 1\nstate.x = 0\ndefine.y = "a*x"\n'
    text += 'modes.on.flow.x = "a"\nclaims.low = "y <= 9"'
    (path := tmp_path / "ramp.toml").write_text(text)
    result = simulate(load(path), t_end=1).resume(t_end=2, parameters={"a": 3})
    for own in (result, reloaded(result, tmp_path)):
        assert own.outputs([0.5, 1.5]).ravel() == pytest.approx([0.5, 7.5])
        assert own.violated_at == pytest.approx(5 / 3)
        assert own.resume(t_end=3).state["x"] == pytest.approx(7)
    with pytest.raises(ModelError, match="one set of parameters"):
        sthybrid.check_lyapunov(result, lambda x: x["x"])


def test_a_stopped_run_goes_on_and_a_mode_can_be_set():
    stops = Edge("on", crossing=lambda x: jnp.sin(x["x"] - 1), direction="up", stop=True)
    second = simulate(ramp(stops, Edge("off", "on", after=2)), t_end=20).resume()
    assert second.jump_times == pytest.approx([1, 1 + 2 * np.pi]) and not second.warnings
    assert second.resume(mode="off").t == pytest.approx(3 + 4 * np.pi)


def test_a_change_sets_off_no_crossing_and_warns():
    model = ramp(Edge("on", "off", crossing=lambda x: x["x"] - 5))
    result = simulate(model, t_end=1).resume(t_end=2, state={"x": 7})
    assert result.mode == "on" and "carried" in result.warnings[0]


@pytest.mark.parametrize("keep", ["arc", "summary"])
def test_chosen_times_go_on(keep):
    result = simulate(ramp(), t_end=1, t_eval={"every": 0.4}, keep=keep).resume(t_end=2, parameters={"a": 2})
    assert result.states["x"] == pytest.approx([0, 0.4, 0.8, 1.4, 2.2, 3])


@pytest.mark.parametrize(
    ("name", "changes"), [("relative-error", {}), ("relative-error", {"period": 0.05}), ("paper", {})]
)
def test_loops_and_tracking_runs_resume(name, changes, tmp_path):
    whole, first = (simulate(load(name), t_end=t_end, **changes) for t_end in (2, 1))
    for parts in (first.resume(t_end=2), reloaded(first, tmp_path).resume(t_end=2)):
        assert parts.sample_times == pytest.approx(whole.sample_times) and parts.verdict == whole.verdict
        assert parts.ideal(1.5) == pytest.approx(whole.ideal(1.5))


def test_both_plants_of_a_loop_take_a_change():
    loop = sthybrid.SampledLoop(
        plant=lambda x, u: u, control=lambda x, t, p: -p * x, state=1.0, parameters=1.0, period=0.25
    )
    result = simulate(loop, t_end=0.6).resume(t_end=1, state=2.0, parameters=2.0)
    assert result.samples == 4 and result.state == pytest.approx((2 - 0.15 * 0.75**2) / 2)
    assert result.ideal_state == pytest.approx(2 * np.exp(-0.8))


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("thermostat", {"t_end": 0.5}, "lies before t = 1"),
        ("thermostat", {"t0": 0.5}, "t0 cannot change"),
        ("thermostat", {"state": {"TT": 1}}, "Did you mean 'T'"),
        ("relative-error", {"longest": 1}, "cannot be added"),
        ("paper", {"alpha": 1}, "Stepper"),
    ],
)
def test_what_cannot_change_is_refused(name, changes, message):
    with pytest.raises(ModelError, match=message):
        simulate(load(name), t_end=1).resume(**changes)
