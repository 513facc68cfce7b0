"""Taylor's method against closed forms and 30-digit arithmetic, and the places where it must hand over."""

import math
from itertools import pairwise

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

import sthybrid
from sthybrid import Automaton, Edge, Mode, simulate
from sthybrid.formulas.operations import FUNCTIONS
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse

# For each smooth function of formulas: its call on u, which stays within [0.2, 0.8], and the same in mpmath.
SMOOTH = {
    name: (f"{name}(u)", getattr(mp, name))
    for name in """sin cos tan sec csc cot asin acos atan sinh cosh tanh sech csch coth asinh atanh exp
    expm1 log log1p log10 erf erfc sqrt cbrt sigmoid""".split()
} | {
    "acosh": ("acosh(1 + u)", lambda u: mp.acosh(1 + u)),
    "log2": ("log2(u)", lambda u: mp.log(u, 2)),
    "atan2": ("atan2(u - 0.5, u)", lambda u: mp.atan2(u - 0.5, u)),
    "pow": ("pow(u, u) + u^-1.5 + 2^u + (u - 0.5)^n", lambda u: u**u + u**-1.5 + 2**u + (u - 0.5) ** 3),
    "hypot": ("hypot(u, 1 - u, 2)", lambda u: mp.sqrt(u**2 + (1 - u) ** 2 + 4)),
    "softplus": ("softplus(9*u - 4)", lambda u: mp.log1p(mp.exp(9 * u - 4))),
    "logsumexp": ("logsumexp(u, 1 - u)", lambda u: mp.log(mp.exp(u) + mp.exp(1 - u))),
}
OTHERS = "abs sign floor ceil min max clip mod if uniform normal exponential"


def from_text(flow, state="x = 0", more="", **settings):
    text = f'kind = "automaton"\nstate = {{ {state} }}\nmodes.m.flow = {{ {flow} }}\n{more}'
    return simulate(build(parse(text)), **settings)


def test_every_smooth_function_is_listed():
    assert {*SMOOTH, *OTHERS.split()} >= set(FUNCTIONS)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.slow
def test_each_function_has_a_series_that_is_as_accurate_between_steps_as_at_them(name):
    formula, function = SMOOTH[name]
    flow = f'x = "{formula}", u = "0.6*cos(2*t + 1)"'
    result = from_text(flow, 'x = 0, u = "0.5 + 0.3*sin(1)"', "parameters.n = 3", t_end=3)
    assert (result.status, list(result.solvers)) == ("finished", ["taylor"]) and result.steps < 80
    times = np.linspace(0, 3, 8)
    parts = [mp.quad(lambda t: function(0.5 + 0.3 * mp.sin(2 * t + 1)), span) for span in pairwise(times)]
    found = result.arc(times[1:])[:, 0]
    assert found == pytest.approx(np.cumsum(parts).astype(float), rel=2e-11, abs=2e-11)


@pytest.mark.parametrize("rtol", [1e-5, 1e-8, 1e-11, 1e-14])
def test_the_error_of_the_whole_arc_follows_the_tolerance(rtol):
    result = from_text('x = "x*(1 - x)"', "x = 1e-6", t_end=30, rtol=rtol)
    times = np.linspace(0, 30, 3001)
    errors = np.abs(result.arc(times)[:, 0] * (1 + (1e6 - 1) * np.exp(-times)) - 1)
    assert list(result.solvers) == ["taylor"] and rtol / 1e3 < errors.max() < 2 * rtol


@pytest.mark.parametrize(
    ("flow", "state", "more", "t_end", "end"),
    [
        ('x = "abs(sin(t)) + floor(t) + mod(t, 0.7)"', "x = 0", "", 7, 5 - math.cos(7) + 21 + 2.45),
        ('x = "clip(3 - x, -1, 1)"', "x = 0", "", 4, 3 - math.exp(-2)),
        (
            'x = "u(t) - x"',
            "x = 0",
            "tables.u = { x = [0, 1, 9], y = [0, 1, 1] }",
            3,
            1 - (math.e - 1) / math.e**3,
        ),
        ('x = "cos(t) - 3*sign(x - sin(2*t)/2)"', "x = 1", "", 9, math.sin(18) / 2),
    ],
    ids=["switches", "saturation", "table", "sliding"],
)
@pytest.mark.slow
def test_switches_tables_and_sliding_keep_the_series(flow, state, more, t_end, end):
    result = from_text(flow, state, more, t_end=t_end)
    assert list(result.solvers) == ["taylor"] and result.state["x"] == pytest.approx(end, abs=1e-11)


@pytest.mark.parametrize(
    ("flow", "start", "t_end", "end"),
    [
        ("sqrt(t)", 0, 400, 16000 / 3),
        ("41*t^40", 0, 1, 1),
        ("abs(t - 1)^1.5", 0, 50, (1 + 49**2.5) / 2.5),
        ("sin(t)/t", 0, 200, float(mp.si(200))),
        ("sqrt((t - 1)^2)", 0, 3, 2.5),
        ("sqrt(1 - cos(t)^2)", 0, 10 * math.pi, 20),
        ("cbrt(t - 1)", 0, 9, 11.25),
        ("atan2(sin(t), cos(t))", 0, 4 * math.pi + 1, 0.5),
        ("-sqrt(max(x, 0))", 1, 5, 0),
        ("1 + 1/(1 + (t - 50)^40)", 0, 100, 100 + math.pi / 20 / math.sin(math.pi / 40)),
        ("1 + 1/(1 + ((t - 50)/0.01)^2)^4", 0, 100, 100 + math.pi / 320),
        ("1 + tanh(100*(t - 50)) - tanh(100*(t - 50.1))", 0, 100, 100.2),
        ("1 + sin(t/20)^1000", 0, 20 * math.pi, 20 * math.pi * (1 + math.comb(1000, 500) / 2**1000)),
        ("1 + erfc(((t - 50)/0.1)^2)", 0, 100, 100 + 0.2 * math.gamma(0.75) / math.sqrt(math.pi)),
        ("1 + 1e-6*sin(300*t)", 0, 10, 10 + 1e-6 * (1 - math.cos(3000)) / 300),
    ],
)
@pytest.mark.slow
def test_what_a_series_at_one_point_does_not_show(flow, start, t_end, end):
    result = from_text(f'x = "{flow}"', f"x = {start}", t_end=t_end)
    assert (result.status, result.warnings) == ("finished", ())
    assert result.state["x"] == pytest.approx(end, rel=1e-9, abs=1e-9)
    assert sum(result.solvers.values()) == result.steps


@pytest.mark.parametrize("power", [8, 40])
def test_no_step_passes_over_a_pole_that_lies_near_the_path(power):
    model = Automaton(
        state=np.zeros(2),
        parameters=np.zeros(1),
        modes={"m": Mode(lambda x, t, p: [1, 1 + 1 / (1 + (100 * (x[0] - p[0])) ** power)])},
    )
    found = [simulate(model, parameters=[centre], t_end=100).state[1] for centre in np.linspace(20, 80, 9)]
    assert found == pytest.approx([100 + 0.02 * math.pi / power / math.sin(math.pi / power)] * 9, abs=1e-9)


@pytest.mark.parametrize("centre", [0, 1])
def test_the_series_does_not_creep_into_a_zero_over_zero(centre):
    """Within 1e-8 of the centre this formula gives 0 for 1/2, so no solver can be more exact than that."""
    result = from_text(f'x = "(1 - cos(t - {centre}))/(t - {centre})^2"', t_end=centre + 2.3)
    end = sum(mp.si(side) + (mp.cos(side) - 1) / side for side in (centre, 2.3) if side)
    assert result.state["x"] == pytest.approx(float(end), abs=3e-8)


def test_the_series_is_taken_up_again_after_a_point_that_has_none():
    solvers = from_text('x = "sqrt(t)*cos(t)"', t_end=2000).solvers
    assert solvers["taylor"] > 10 * solvers["dopri8"] > 0


def test_a_stiff_flow_is_handed_over_even_if_the_series_was_asked_for():
    result = from_text('x = "-1e7*(x - cos(t))"', t_end=10, solver="taylor")
    assert list(result.solvers) == ["taylor", "radau"]
    assert result.state["x"] == pytest.approx(math.cos(10) + 1e-7 * math.sin(10), abs=1e-9)


@pytest.mark.parametrize("solver", [None, "taylor"])
def test_a_loop_of_unknown_length_in_a_flow_has_no_series(solver):
    def root(a):
        return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-15 * a, lambda r: (r + a / r) / 2, a)

    result = simulate(Automaton(state=1.0, modes={"m": Mode(root)}), t_end=2, solver=solver)
    assert list(result.solvers) == ["dopri8"] and result.state == pytest.approx(4, rel=1e-10)


@pytest.mark.slow
def test_a_long_series_must_be_asked_for():
    speeds = np.linspace(1, 2, 16)
    flow = lambda x: speeds + 0.1 * jnp.sin(x - x[:, None]).sum(axis=1)
    model = Automaton(state=np.zeros(16), modes={"m": Mode(flow)}, t_end=1)
    plain, asked = simulate(model), simulate(model, solver="taylor")
    assert (list(plain.solvers), list(asked.solvers)) == (["picard"], ["taylor"])
    assert asked.state == pytest.approx(plain.state, rel=1e-10)


def test_the_result_does_not_depend_on_where_the_loop_returns_to_the_host(monkeypatch):
    from sthybrid.hybrid.engine import run

    tank = Automaton(
        state={"h": 0.0},
        modes={"m": Mode(lambda x, t: {"h": 1 + jnp.abs(jnp.sin(t)) - jnp.sqrt(x["h"])})},
        edges=[Edge("m", "m", guard=lambda x: x["h"] >= 1, reset=lambda x: {"h": 0.0})],
        t_end=10,
    )
    whole = simulate(tank)
    monkeypatch.setattr(run, "_FIRST_PASSES", 1)
    monkeypatch.setattr(run, "_MOST_PASSES", 1)
    single = simulate(tank)
    assert single.solvers == whole.solvers and len(whole.solvers) == 2
    assert (single.jump_times.tolist(), single.state) == (whole.jump_times.tolist(), whole.state)


@pytest.mark.slow
def test_a_plain_jump_takes_no_step_of_its_own():
    """A step from the wall would ask for the flow there."""
    asked = []

    def speed(x):
        asked.append(float(x))
        return np.float32(1)

    flow = lambda x: jax.pure_callback(
        speed, jax.ShapeDtypeStruct((), np.float32), x, vmap_method="sequential"
    )
    edges = [Edge("m", "m", crossing=lambda x: x - 1, reset=lambda x: 0.0)]
    result = simulate(Automaton(state=0.0, modes={"m": Mode(flow)}, edges=edges), t_end=3.5, max_step=0.3)
    assert result.jump_times == pytest.approx([1, 2, 3]) and 0.0 in asked and 1.0 not in asked


def test_the_solvers_are_saved_with_a_run(tmp_path):
    result = simulate(sthybrid.load("impact-pendulum"), t_end=3)
    sthybrid.save_run(result, tmp_path / "run")
    assert (
        sthybrid.load_run(tmp_path / "run").solvers == result.to_dict()["solvers"] == {"taylor": result.steps}
    )
