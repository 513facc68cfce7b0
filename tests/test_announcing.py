"""A caller that never looks at a result still hears of Ctrl-C, of a failure and of the warnings."""

import signal
import warnings
from pathlib import Path

import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, RunWarning, SampledLoop, held, simulate
from sthybrid.cli.main import main

ESCAPE = Automaton(state={"x": 1.0}, modes={"on": Mode(lambda s: {"x": s["x"] ** 2})}, t_end=2)
TICKS = """kind = "automaton"
state = { n = 0 }
modes.on = {}
edges = [{ from = "on", every = 1, reset = { n = "n + 1" } }]
run = { t_end = 2e6, keep = "summary" }
"""


def heard(compute):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RunWarning)
        result = compute()
    own = [warning for warning in caught if warning.category is RunWarning]
    assert {warning.filename for warning in own} <= {__file__}
    return result, [str(warning.message) for warning in own]


def test_a_failure_warns_at_the_callers_line_also_after_resuming():
    first, texts = heard(lambda: simulate(ESCAPE, t_end=0.5))
    assert texts == []
    whole, texts = heard(lambda: first.resume(t_end=2))
    assert texts == [whole.message] and whole.status == "step_failure"


def test_each_entry_of_the_warnings_is_heard_once():
    model = sthybrid.load(Path(__file__).parent / "acceptance" / "notice_kick_over_threshold.toml")
    result, texts = heard(lambda: simulate(model))
    assert texts == list(result.warnings) != []
    assert heard(lambda: result.resume(t_end=result.t))[1] == []


def test_a_sweep_gives_one_summary():
    _, texts = heard(lambda: sthybrid.sweep(ESCAPE, grid={"x": [0.1, 1, 2]}))
    assert len(texts) == 1 and "Of 3 runs, 2 failed" in texts[0]
    assert heard(lambda: sthybrid.sweep(ESCAPE, grid={"x": [0.1, 0.2]}))[1] == []


@pytest.mark.slow
def test_a_sweep_is_heard_if_a_run_that_stops_has_a_warning():
    empty = Edge("on", guard=lambda s: s["h"] <= 0, stop=True)
    tank = Automaton(state={"h": 1.0}, modes={"on": Mode(lambda s: {"h": -(s["h"] ** 0.5)})}, edges=[empty])
    result, texts = heard(lambda: sthybrid.sweep(tank, grid={"t_end": [1, 3]}))
    assert result.rows[1]["status"] == "stopped" and "0 failed and 1 have warnings" in texts[0]


def test_only_a_limit_on_jumps_that_the_user_has_set_is_a_normal_end(tmp_path, capsys):
    (path := tmp_path / "ticks.toml").write_text(TICKS)
    assert [main(["run", str(path), *more]) for more in ([], ["--set", "max_jumps=5"])] == [1, 0]
    assert capsys.readouterr().err.count("max_jumps") >= 2
    assert len(heard(lambda: simulate(sthybrid.load(path)))[1]) == 1
    assert heard(lambda: simulate(sthybrid.load(path), max_jumps=5))[1] == []


def test_ctrl_c_in_the_last_chunk_of_a_short_run_is_not_lost():
    with pytest.raises(KeyboardInterrupt) as caught:
        simulate(ESCAPE, t_end=0.5, progress=lambda t, j: signal.raise_signal(signal.SIGINT))
    assert caught.value.result.state["x"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("control", "name"),
    [
        (lambda s: held()["x"] - s["x"], "x"),
        (lambda s, t: -s["x"] * (t - held(lambda s, t: t)), "t"),
        (lambda s: -held()["x"] - s["v"], None),
    ],
)
def test_a_control_may_not_read_a_value_beside_its_held_value(control, name):
    plant = lambda s, u: {"x": s["v"], "v": u}
    loop = SampledLoop(plant=plant, control=control, state={"v": 0.0, "x": 1.0}, period=1, t_end=1)
    if name is None:
        assert simulate(loop).state["x"] == pytest.approx(0.5)
        return
    with pytest.raises(ModelError, match=rf"both {name} and held\({name}\)"):
        simulate(loop)
