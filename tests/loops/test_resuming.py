"""Loops that are resumed with changes between two samples, against closed forms."""

import numpy as np
import pytest
from scipy.signal import StateSpace

from sthybrid import SampledLoop, held, load_run, simulate
from sthybrid.runs.document import run_files
from sthybrid.runs.spreadsheet import csv_of


def test_held_values_keep_the_old_parameter_until_the_next_sample():
    def plant(x, u, t, p):
        as_argument, from_outside = held(lambda x, t, p: p["r"] - x["x"]), held(lambda x: p["r"] - x["x"])
        return {"x": u, "I": as_argument, "J": from_outside, "K": p["r"]}

    state = dict.fromkeys("xIJK", 0.0)
    control = lambda x, t, p: p["r"] - x["x"]
    loop = SampledLoop(plant=plant, control=control, state=state, parameters={"r": 1.0}, period=1)
    run = simulate(loop, t_end=0.5).resume(t_end=0.75, parameters={"r": 3})
    run = run.resume(t_end=1.5, parameters={"r": 5})
    # The error is 1 at the first sample, and 4 at the second.
    assert run.state == pytest.approx({"x": 3, "I": 3, "J": 3, "K": 0.5 + 0.75 + 3.75})


def test_the_output_of_a_plant_in_state_space_has_the_applied_control():
    plant = StateSpace(0.0, 1.0, 1.0, 10.0)
    loop = SampledLoop(plant=plant, control=lambda x, t, p: p - x, state=0.0, parameters=1.0, period=1)
    run = simulate(loop, t_end=0.5).resume(t_end=1.5, parameters=5.0)
    assert run.outputs([0.25, 0.75, 1.25]).ravel() == pytest.approx([10.25, 10.75, 42])
    x = 5 + (1 - np.exp(-0.5) - 5) * np.exp(-0.25)
    assert run.ideal_outputs(0.75) == pytest.approx([x + 10 * (5 - x)])


@pytest.fixture(scope="module")
def integrator():
    outputs = {"error": lambda x, t, p: p - x}
    control = lambda x, t, p: p - x
    return SampledLoop(
        plant=lambda x, u: u, control=control, outputs=outputs, state=1.0, parameters=0.0, period=0.5
    )


def test_a_moved_state_is_a_jump_of_the_arc_but_no_sample(integrator):
    run = simulate(integrator, t_end=0.75).resume(t_end=1.25, state=5.0)
    assert run.arc.jump_edges == ["sample", "resume", "sample"]
    assert [run.arc(0.75, side=side)[0] for side in ("before", "after")] == pytest.approx([0.375, 5])
    assert run.controls([0.8, 1.1]).ravel() == pytest.approx([-0.5, -4.875])
    assert (run.samples, run.sample_times.tolist(), run.steps.smallest) == (3, [0, 0.5, 1], 0.5)
    rows = np.loadtxt(csv_of(run)["samples.csv"].decode().splitlines(), delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, :4], [[0, 0, 0.5, 1], [1, 0.5, 0.5, 0.5], [2, 1, 0.25, 4.875]])


@pytest.mark.parametrize("t", [0.75, 1])
def test_a_move_at_the_very_end_shows_too(integrator, t):
    run = simulate(integrator, t_end=t).resume(state=5.0)
    assert (run.state, run.arc(t)[0], run.arc.jump_edges[-1]) == (5, 5, "resume")


def test_saved_outputs_are_right_up_to_a_change(integrator, tmp_path):
    run = simulate(integrator, t_end=0.25).resume(t_end=0.5, parameters=3.0)
    for name, content in run_files(run, None).items():
        (tmp_path / name).write_bytes(content)
    t = np.linspace(0.005, 0.495, 50)
    truth = np.where(t < 0.25, 0, 3) - (1 - t)
    assert load_run(tmp_path).outputs(t).ravel() == pytest.approx(truth)
