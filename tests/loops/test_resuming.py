"""Loops that are resumed with changes between two samples, against closed forms."""

import numpy as np
import pytest
from scipy.signal import StateSpace

from sthybrid import SampledLoop, held, simulate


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
