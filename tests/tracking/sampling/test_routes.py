"""Both routes against the reference samples, and against each other."""

import json
from pathlib import Path

import numpy as np
import pytest

from sthybrid.core.simulation import simulate
from sthybrid.modelfiles.loading import load
from sthybrid.tracking import run

CASES = Path(__file__).parents[2] / "acceptance"


@pytest.fixture(scope="module")
def paper():
    return load(CASES / "track_third_order.toml")


def both(problem, **settings):
    routes = ("events", "closed-form")
    events, closed = (simulate(problem, route=route, keep="jumps", **settings) for route in routes)
    assert (events.status, events.samples, events.verdict) == (closed.status, closed.samples, closed.verdict)
    for name in ("t", "x", "v", "V", "b", "step", "phase"):
        np.testing.assert_allclose(
            getattr(events.table, name), getattr(closed.table, name), rtol=1e-8, atol=1e-8
        )
    assert events.t == pytest.approx(closed.t, abs=1e-8)
    return events, closed


@pytest.mark.parametrize("case", sorted(CASES.glob("track_*.toml")), ids=lambda path: path.stem)
def test_reference_cases(case):
    want = json.loads(case.with_suffix(".json").read_text())
    for result in both(load(case)):
        got = json.loads(json.dumps(result.to_dict(), allow_nan=False))
        np.testing.assert_allclose(got["sample_times"], want["sample_times"], rtol=0, atol=1e-9)
        assert (got["status"], got["verdict"]) == ("finished", want["verdict"])
        assert got["violated_intervals"] == want.get("violated_intervals", [])


def test_tight(paper):
    assert both(paper, trigger="tight")[0].samples == 45


def test_first_phase_alone_ends_at_the_jump_limit(paper):
    result, _ = both(paper, epsilon=0, max_jumps=1559)
    assert (result.status, result.samples, result.verdict) == ("max_jumps", 1560, "holds")
    assert result.sample_times[-1] < 1.5 <= result.t
    assert np.all(np.diff(result.table.V) < 0)


def test_a_step_of_zero_ends_the_run():
    start_on_the_optimum = {"state": {"x": 0.0}, "bounds": {"C_xtt": 1}, "epsilon": 0}
    for result in both(load(CASES / "track_no_curvature.toml"), **start_on_the_optimum):
        assert (result.status, result.t, result.verdict) == ("step_failure", 0, "none")
        assert "positive epsilon" in result.message


@pytest.mark.parametrize(
    ("settings", "samples"), [({"max_jumps": 0}, 1), ({"t_end": 0}, 0), ({"max_jumps": 52}, 53)]
)
def test_limits(paper, settings, samples):
    result, _ = both(paper, **settings)
    assert (result.samples, result.status) == (samples, "max_jumps" if samples == 1 else "finished")
    assert result.summary()


def test_stretches_join_without_a_seam(paper, monkeypatch):
    whole = simulate(paper, state={"x": 2.0}, route="closed-form", keep="jumps")
    monkeypatch.setattr(run, "stretch_length", lambda size: 3)
    for parts in both(paper, state={"x": 2.0}):
        np.testing.assert_allclose(parts.sample_times, whole.sample_times, atol=1e-12)
        assert parts.violated_intervals == [0, 1, 2, 3]
        assert vars(parts.steps) == pytest.approx(vars(whole.steps))
        assert (parts.entry_time, parts.worst_error) == pytest.approx((whole.entry_time, whole.worst_error))
        failing = [[(c.name, c.interval) for c in r.checks if not c.holds] for r in (parts, whole)]
        assert failing[0] == failing[1]


def test_summary_keeps_no_rows(paper):
    result = simulate(paper, route="closed-form", keep="summary")
    assert (result.samples, result.verdict) == (53, "holds")
    assert result.table is result.arc is result.sample_times is result.to_dict()["sample_times"] is None


def test_interrupt_keeps_and_verifies_what_was_computed(paper):
    def progress(t, j):
        if j > 1000:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        simulate(paper, route="closed-form", epsilon=0, progress=progress)
    result = caught.value.result
    assert (result.status, result.verdict) == ("interrupted", "none")
    assert result.checks and all(check.holds for check in result.checks)
    assert 1000 < result.samples == len(result.table) < 1_000_000
    assert result.t == result.table.t[-1] + result.table.step[-1]


def test_event_samples_where_the_true_V_turns_or_reaches_epsilon(paper):
    result = simulate(paper, trigger="event", keep="jumps")
    assert (result.samples, result.verdict) == (12, "holds")
    ends = result.curves(result.sample_times[1:], np.arange(11))
    first = result.table.phase[:-1] == 1
    np.testing.assert_allclose(ends.rate[first], 0, atol=1e-12)
    np.testing.assert_allclose(ends.V[~first], 0.01, rtol=1e-10)


def test_ideal_flow_and_curves():
    """For f = (x - 2t)²/2 the ideal flow is x = 2t + exp(-4t), and the sampled one arrives at t = 1/4."""
    result = simulate(load(CASES / "track_no_curvature.toml"))
    t = np.linspace(0, 10, 161)
    curves, gap = result.curves(t), np.maximum(1 - 4 * t, 0)
    np.testing.assert_allclose(curves.ideal[:, 0], 2 * t + np.exp(-4 * t), atol=1e-7)
    np.testing.assert_allclose(curves.optimum[:, 0], 2 * t, atol=1e-14)
    np.testing.assert_allclose(result.arc(t)[:, 0], 2 * t + gap, atol=1e-14)
    for name, exact in {
        "V": gap**2 / 2,
        "bound": gap**2 / 2,
        "rate": -4 * gap,
        "rate_bound": -4 * gap,
    }.items():
        np.testing.assert_allclose(getattr(curves, name), exact, atol=1e-13)
    assert result.arc.flow_modes == ["approach", "hold"]
    assert result.checks[-1].name == "ideal" and result.checks[-1].holds and not result.warnings
    assert "not a proof" in result.summary()


def test_trouble_in_the_ideal_flow_is_a_warning():
    result = simulate(load(CASES / "track_no_curvature.toml"), route="closed-form", max_steps=3)
    assert (result.status, result.verdict) == ("finished", "holds")
    assert "ideal flow ends early" in result.warnings[0]
    assert np.isnan(result.curves([10.0]).ideal).all()
