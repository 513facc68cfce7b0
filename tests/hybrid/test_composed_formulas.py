"""The formulas of model files, after `compose`."""

import jax
import numpy as np
import pytest

from sthybrid import ModelError, compose, simulate, sweep
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse


def part(parameters, state, flow="", run=""):
    tables = {"parameters": parameters, "state": state, "modes.m.flow": flow, "run": run}
    return build(parse('kind = "automaton"\n' + "\n".join(f"{k} = {{{v}}}" for k, v in tables.items())))


@pytest.fixture(scope="module")
def circuit():
    plant = part('R = 1, C = 1, tau = "R*C"', 'v = "2*R"', 'v = "-v/tau"', 't_end = "3*tau"')
    return compose({"meter": part('tau = 1, rate = "1/tau"', "q = 0", 'q = "rate"'), "plant": plant})


def test_formulas_follow_through_a_shared_parameter_until_they_are_set(circuit):
    for whole in (circuit, compose({"circuit": circuit, "more": part("", "z = 0")})):
        changed = whole.replace(parameters={"R": 2})
        assert changed.parameters == {"R": 2, "C": 1, "tau": 2, "rate": 0.5}
        assert (changed.state["v"], changed.settings["t_end"]) == (4, 6)
        pinned = whole.replace(parameters={"tau": 4}, t_end=1).replace(parameters={"R": 2})
        assert (pinned.parameters["tau"], pinned.parameters["rate"], pinned.settings["t_end"]) == (4, 0.25, 1)
    assert compose({"circuit": circuit}, t_end=1).replace(parameters={"R": 2}).settings["t_end"] == 1


def test_they_follow_in_a_sweep_and_under_grad(circuit):
    rows = sweep(circuit, grid={"R": [1, 2, 4]}, t_end=1).to_pandas()
    R = np.array([1, 2, 4])
    assert rows["final.v"].tolist() == pytest.approx(2 * R * np.exp(-1 / R))
    with jax.enable_x64():
        slope = jax.grad(lambda R: circuit.replace(parameters={"R": R}).parameters["rate"])(2.0)
    assert slope == pytest.approx(-0.25)


def test_a_formula_of_another_components_variable_follows_it_during_the_run():
    plant = part('u = 0, k = 2, gain = "k*u", twice = "2*gain"', 'x = "gain"', 'x = "twice"')
    whole = compose({"plant": plant, "ramp": part("", "u = 1", "u = 1")})
    assert (whole.parameters, whole.state) == ({"k": 2}, {"x": 2, "u": 1})
    # x' = 2 k (1 + t), from x = k
    assert simulate(whole, t_end=1, parameters={"k": 3}).state["x"] == pytest.approx(3 + 6 * 1.5)
    with pytest.raises(ModelError, match="follows a variable"):
        compose({"plant": plant, "ramp": part("gain = 0", "u = 1")})


def test_formulas_that_contradict_each_other_are_refused():
    whole = compose({"a": part('a = 1, c = "2*a"', "x = 0"), "b": part('b = 1, c = "b + 1"', "y = 0")})
    assert whole.replace(parameters={"a": 2, "b": 3}).parameters["c"] == 4
    with pytest.raises(ModelError, match="two formulas"):
        whole.replace(parameters={"a": 2})
    with pytest.raises(ModelError, match="circle"):
        compose({"a": part("y = 0", 'x = "y"'), "b": part("x = 0", 'y = "x"')})
