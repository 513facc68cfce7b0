import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import ModelError, TrackingProblem
from sthybrid.tracking.proofs.constants import derive_bounds

PAPER = sthybrid.load("paper").replace(bounds=None, region={"x": (-0.77, 0.77)})


def test_the_papers_constants():
    found = derive_bounds(PAPER)
    x, w = 0.77, np.pi / 5
    E = np.exp(x**2 / 2)
    truths = {
        "C_xx": 1 + (1 + x**2) * E,
        "C_xxx": (3 * x + x**3) * E,
        "C_xxt": 2 * w * (1 + x**2) * E,
        "C_xtt": w**2 + 8 * w**2 * x * E,
    }
    assert list(found) == ["C_xx", "C_xt", "C_xxx", "C_xxt", "C_xtt", "m"]
    for name, truth in truths.items():
        assert found[name].attained <= truth <= found[name].certified <= 1.002 * found[name].attained
    assert 0.998 < found["m"].certified <= 1 <= found["m"].attained < 1.002
    x, t = found["C_xt"].state["x"], found["C_xt"].t
    there = abs(w * np.sin(w * t) - 2 * w * np.sin(4 * w * t) * x * np.exp(x**2 / 2))
    assert found["C_xt"].attained == pytest.approx(there, rel=1e-9)


def test_a_run_derives_what_is_missing():
    result = sthybrid.simulate(PAPER, bounds={"C_xtt": 6.9369}, route="closed-form", keep="jumps")
    assert result.derived == ("C_xxx", "C_xxt")
    assert (result.samples, result.verdict) == (53, "holds")


def test_the_norms_in_three_dimensions():
    a = np.array([1.0, -2.0, 0.5])
    objective = lambda x, t: x @ x / 2 + jnp.logaddexp(0.0, a @ x) + jnp.sin(t) * x[0] * x[1] / 4
    problem = TrackingProblem(objective=objective, state=np.zeros(3), region=(-2, 2), t_end=3)
    found = derive_bounds(problem, names=["C_xxx", "C_xxt", "C_xtt"])
    for name, truth in {"C_xxx": 2 * (a @ a) * 3**0.5 / 18, "C_xxt": 1 / 4, "C_xtt": 8**0.5 / 4}.items():
        assert found[name].attained <= truth <= found[name].certified <= 1.002 * found[name].attained


def test_a_narrow_pulse_is_found_and_zero_is_zero():
    objective = lambda x, t: (x - jnp.exp(-(((t - 12.345) / 1e-5) ** 2))) ** 2 / 2
    problem = TrackingProblem(objective=objective, state=0.0, region=(-1, 1), t_end=100)
    found = derive_bounds(problem, names=["C_xtt", "C_xxx"])
    assert found["C_xtt"].attained <= 2e10 <= found["C_xtt"].certified <= 1.002 * found["C_xtt"].attained
    assert found["C_xxx"].certified == 0


def test_a_kink_in_the_region_has_no_bound():
    problem = TrackingProblem(objective=lambda x, t: x**2 + jnp.abs(x - 0.3), state=0.0, t_end=1)
    assert derive_bounds(problem, names=["C_xxx"], region=(-1, 1))["C_xxx"].certified == np.inf
    assert derive_bounds(problem, names=["C_xxx"], region=(0.5, 1))["C_xxx"].certified == 0


def test_what_is_missing_is_named():
    with pytest.raises(ModelError, match="region"):
        derive_bounds(PAPER, region=None)
    with pytest.raises(ModelError, match="Did you mean 'C_xxx'"):
        derive_bounds(PAPER, names=["c_xxx"])
    pair = TrackingProblem(objective=lambda z: z["x"] ** 2 + z["y"] ** 2, state={"x": 0.0, "y": 0.0})
    with pytest.raises(ModelError, match="range for y"):
        derive_bounds(pair, region={"x": (0, 1)}, t_end=1)
    with pytest.raises(ModelError, match="t_end"):
        derive_bounds(pair, region={"x": (0, 1), "y": (0, 1)})
    large = TrackingProblem(objective=lambda x: x @ x, state=np.zeros(200), region=(0, 1), t_end=1)
    with pytest.raises(ModelError, match="200 variables"):
        derive_bounds(large, names=["C_xxx"])
