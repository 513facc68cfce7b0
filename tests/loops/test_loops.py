"""Sampled loops against matrix exponentials, python-control and closed forms."""

import json
import pickle

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, signal

import sthybrid
from sthybrid import ModelError, SampledLoop, der, held, simulate
from sthybrid.cli.main import main
from sthybrid.teaching.workbench import model_of

A, B = np.array([[0.0, 1.0], [2.0, -0.1]]), np.array([[0.0], [1.0]])
K = control.lqr(A, B, np.eye(2), 1)[0]
LQR = f"""
kind = "loop"
[parameters]
A = {A.tolist()}
B = {B.tolist()}
K = {K.tolist()}
[state]
x = [1, 0]
[plant]
x = "A @ x + B @ u"
[control]
u = "-K @ x"
[sampling]
period = 0.25
[run]
t_end = 5
"""
# Between samples x = x_k (1 - tau), so the error reaches sigma |x| after sigma/(1 + sigma).
INTEGRATOR = """
kind = "loop"
parameters = { sigma = 0.25, d = 0 }
state = { x = 1 }
plant = { x = "u + d" }
control = { u = "-x" }
sampling = { when = "abs(held(x) - x) >= sigma*abs(x)" }
claims = { falls = "der(x^2) <= 0" }
run = { t_end = 1.9 }
"""


def discrete(count):
    plant = control.c2d(control.ss(A, B, np.eye(2), 0), 0.25)
    return np.array([np.linalg.matrix_power(plant.A - plant.B @ K, k)[:, 0] for k in range(count + 1)])


def check_lqr(result):
    assert result.sample_times == pytest.approx(0.25 * np.arange(20))
    assert result.arc(0.25 * np.arange(21)) == pytest.approx(discrete(20), abs=1e-11)
    assert result.controls(result.sample_times + 0.1) == pytest.approx(-discrete(19) @ K.T, abs=1e-10)
    t = np.linspace(0, 5, 4001)
    ideal = linalg.expm((A - B @ K) * t[:, None, None])[:, :, 0]
    assert result.ideal(t) == pytest.approx(ideal, abs=1e-10)
    assert result.ideal_controls(t) == pytest.approx(-ideal @ K.T, abs=1e-9)
    assert result.largest_difference == pytest.approx(
        np.linalg.norm(result.arc(t) - ideal, axis=1).max(), rel=1e-5
    )


def test_a_sampled_lqr_in_a_file_agrees_with_c2d():
    result = simulate(model_of(LQR))
    check_lqr(result)
    assert (result.verdict, result.compiler, result.arc.names) == ("none", "llvm", ("x[0]", "x[1]"))
    assert (result.steps.smallest, result.steps.largest) == pytest.approx((0.25, 0.25))
    check_lqr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_the_plant_may_be_a_system_of_another_library(make):
    loop = SampledLoop(plant=make(A, B, [[3, 0]], [[2]]), control=lambda x: -K @ x, period=0.25, state=[1, 0])
    check_lqr(result := simulate(loop, t_end=5))
    assert result.outputs(0.1) == pytest.approx(3 * result.arc(0.1)[0] - 2 * K[0, 0])
    with pytest.raises(ModelError, match="discrete time"):
        SampledLoop(plant=make(A, B, [[3, 0]], [[2]], dt=0.1), control=lambda x: 0.0, period=1, state=[1, 0])


@pytest.mark.parametrize(
    ("settings", "step"),
    [
        ({}, 0.2),
        ({"shortest": 0.3}, 0.3),
        ({"longest": 0.15}, 0.15),
        ({"check_every": 0.07}, 0.21),
        ({"check_every": 0.1}, 0.2),
        ({"check_every": 0.05, "longest": 0.15}, 0.15),
        ({"check_every": 0.1, "shortest": 0.3}, 0.3),
        ({"period": 0.4}, 0.4),
        ({"period": 0.4, "longest": 0.3}, 0.3),
    ],
)
@pytest.mark.slow
def test_each_limit_and_rule_gives_its_step(settings, step):
    result = simulate(model_of(INTEGRATOR), **settings)
    times = np.arange(0, 1.9, step)
    assert result.sample_times == pytest.approx(times, abs=1e-12) and not result.warnings
    assert result.arc.j_end == result.samples - 1
    assert result.state["x"] == pytest.approx((1 - step) ** (len(times) - 1) * (1 - 1.9 + times[-1]))
    assert result.ideal_state["x"] == pytest.approx(np.exp(-1.9))


@pytest.mark.slow
def test_a_file_and_its_twin_in_python_agree():
    V = lambda x: x["q"] ** 2 + x["q"] * x["w"] + x["w"] ** 2
    loop = SampledLoop(
        plant=lambda x, u, t, p: {"q": x["w"], "w": p["g"] * jnp.sin(x["q"]) + u["torque"]},
        control=lambda x, t, p: {"torque": jnp.clip(-p["g"] * jnp.sin(x["q"]) - x["q"] - x["w"], -3, 3)},
        after=lambda x: -0.2 * der(V) / (V(x) + 1),
        claims={"decays": lambda x, t: V(x) <= held(V) * jnp.exp(0.1 * (held(lambda x, t: t) - t))},
        state={"q": 1.0, "w": 0.0},
        parameters={"g": 2.0},
        shortest=0.05,
        t_end=4,
    )
    file = model_of("""
        kind = "loop"
        parameters = { g = 2 }
        state = { q = 1, w = 0 }
        plant = { q = "w", w = "g*sin(q) + torque" }
        control = { torque = "clip(wanted - g*sin(q), -3, 3)", wanted = "-q - held(w)" }
        sampling = { after = "-0.2*der(V)/(V + 1)", shortest = 0.05 }
        define = { V = "q^2 + q*w + w^2" }
        claims = { decays = "V <= held(V)*exp(0.1*(held(t) - t))" }
        run = { t_end = 4 }
    """)
    t, x, times = 0.0, np.array([1.0, 0.0]), []
    while t < 4:
        (q, w), _ = x, times.append(t)
        flow = lambda t, x, u=np.clip(-2 * np.sin(q) - q - w, -3, 3): [x[1], 2 * np.sin(x[0]) + u]  # noqa: B008
        wait = max(0.05, -0.2 * np.dot([2 * q + w, q + 2 * w], flow(t, x)) / (q * q + q * w + w * w + 1))
        x, t = integrate.solve_ivp(flow, (t, min(t + wait, 4)), x, rtol=1e-12, atol=1e-14).y[:, -1], t + wait
    for result in map(simulate, (loop, file)):
        assert result.sample_times == pytest.approx(times, abs=1e-9)
        assert (list(result.state.values()), result.verdict) == (pytest.approx(x, abs=1e-9), "holds")


def test_a_disturbance_makes_the_rule_zeno_and_shortest_mends_it():
    pushed = model_of(INTEGRATOR).replace(parameters={"d": -1})
    result, x = simulate(pushed), 0.8 ** np.arange(200)
    t = np.sum(0.2 * x / (x + 1))
    assert (result.status, result.zeno_time) == ("zeno", pytest.approx(t, abs=1e-9))
    assert "Zeno" in result.message and "shortest" in result.message
    mended = simulate(pushed, shortest=0.01)
    assert mended.status == "finished" and mended.steps.smallest == pytest.approx(0.01)
    assert mended.arc(mended.violated_at)[0] == pytest.approx(0, abs=1e-12)


def test_each_run_sees_what_its_functions_read_and_a_result_does_not():
    read = {"plant": 1.0, "control": 1.0, "claim": 2.0, "output": 1.0}
    loop = SampledLoop(
        plant=lambda x, u: read["plant"] * u,
        control=lambda x: -read["control"] * x,
        claims={"low": lambda x: x <= read["claim"]},
        outputs={"y": lambda x: read["output"] * x},
        state=1.0,
        period=1,
        t_end=0.25,
    )
    runs = [(simulate(loop), dict(read)) for _ in range(3)]
    for name in read:
        read[name] += 0.5
        runs.append((simulate(loop), dict(read)))
    for result, then in runs:
        rate = then["plant"] * then["control"]
        assert (result.state, result.ideal_state) == pytest.approx((1 - rate / 4, np.exp(-rate / 4)))
        assert (result.margin, *result.outputs(0)) == pytest.approx((then["claim"] - 1, then["output"]))
        assert result.ideal_controls(0) == pytest.approx(-then["control"])


def test_an_ideal_loop_that_slides_or_fails_leaves_the_sampled_one_alone():
    relay = SampledLoop(
        plant=lambda x, u: u, control=lambda x: -jnp.sign(x), period=0.3, state=1.0, t_end=2.1
    )
    result = simulate(relay)
    assert (result.state, result.ideal_state) == pytest.approx((0.1, 0), abs=1e-12)
    assert result.ideal_controls(1.5) == pytest.approx(0, abs=1e-9)
    result = simulate(SampledLoop(plant=lambda x, u: u, control=lambda x: x**2, period=1, state=1.0, t_end=2))
    assert (result.status, result.state, result.ideal_state) == ("finished", 6, None)
    assert "ideal loop ends early" in result.warnings[-1]


@pytest.mark.parametrize("keep", ["jumps", "summary"])
def test_less_is_kept_and_the_findings_stay(keep):
    loop = model_of(INTEGRATOR).replace(period=1.5)
    whole, lean = simulate(loop).to_dict(), simulate(loop, keep=keep).to_dict()
    assert whole["violated_at"] == pytest.approx(1)
    assert [lean[key] == whole[key] for key in ("samples", "steps", "claims", "ideal_state")] == [True] * 4


@pytest.mark.slow
def test_a_loop_runs_under_grad_and_jit():
    loop = model_of(INTEGRATOR.replace("claims =", "# claims ="))  # traced claims have tests of their own
    final = lambda h: (1 - h) ** 9 * (9 * h - 0.9)
    with jax.enable_x64():
        by_sigma = jax.grad(lambda sigma: simulate(loop, parameters={"sigma": sigma}).state["x"])(0.25)
        run = jax.jit(lambda h: simulate(loop, check_every=h))(0.07)
        assert float(by_sigma * 1.25**2) == pytest.approx(float(jax.grad(final)(0.2)))
    assert np.asarray(run.sample_times)[:11] == pytest.approx([*(0.21 * np.arange(10)), np.nan], nan_ok=True)
    assert float(run.ideal_state["x"]) == pytest.approx(np.exp(-1.9))


def test_compare_finds_the_longest_period_that_keeps_the_claims(tmp_path, capsys):
    (path := tmp_path / "loop.toml").write_text(INTEGRATOR.replace("1.9", "4.5"))
    assert main(["compare", str(path), "--json", "--out", str(tmp_path / "out")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [(row["trigger"], row["samples"]) for row in found["rows"]][:2] == [
        ("event-triggered", 23),
        ("periodic", 23),
    ]
    assert found["best_period"] == pytest.approx(1, rel=2e-4)  # after that x passes through 0
    assert "needs claims" in sthybrid.compare(model_of(LQR)).left_out["best-period"]


def test_a_sweep_has_the_verdict_and_the_steps():
    rows = sthybrid.sweep(model_of(INTEGRATOR), grid={"period": [0.5, 1.5]}).rows
    assert [(row["verdict"], row["samples"], row["smallest_step"]) for row in rows] == [
        ("holds", 4, 0.5),
        ("violated", 2, 1.5),
    ]
    assert (rows[1]["violated_at"], rows[1]["largest_difference"]) == pytest.approx((1, 0.5 + np.exp(-1.5)))


@pytest.mark.parametrize("from_file", [True, False])
def test_a_run_is_saved_whole_and_drawn(from_file, tmp_path):
    parts = {
        "plant": lambda x, u: u,
        "control": lambda x: -x,
        "claims": {"falls": lambda x: der(jnp.square) <= 0},
    }
    loop = model_of(INTEGRATOR) if from_file else SampledLoop(**parts, state=1.0, t_end=1.9)
    paths = sthybrid.save_run(result := simulate(loop, period=1.5), tmp_path)
    assert {"arc.csv", "ideal.csv", "samples.csv", "figure.png", "report.html"} <= {
        path.name for path in paths
    }
    loaded = sthybrid.load_run(tmp_path)
    assert (loaded.to_dict(), loaded.summary()) == (result.to_dict(), result.summary())
    assert "a claim is violated" in (tmp_path / "report.html").read_text(encoding="utf-8")
    _, controls, claim, steps = sthybrid.plot.loop(loaded)
    t, u = controls.lines[0].get_xydata().T
    assert u[t != 1.5] == pytest.approx(np.where(t < 1.5, -1, 0.5)[t != 1.5])
    t, rate = claim.lines[0].get_xydata().T
    assert rate[t < 1.49] == pytest.approx(-2 * (1 - t[t < 1.49]))
    assert steps.lines[0].get_xydata().tolist() == [[0, 1.5]]
    if from_file:
        assert simulate(loaded.model).to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("when =", "period = 1, when =", "line 7.*exactly one rule"),
        ('when = "abs(held(x) - x) >= sigma*abs(x)"', "", "exactly one rule"),
        ('when = "abs(held(x) - x) >= sigma*abs(x)"', "period = 1, check_every = 1", "only with when"),
        ("when =", "shortest = 2, longest = 1, when =", "more than longest"),
        ('u = "-x"', 'u = "u - x"', "line 6.*defined by itself"),
        ('u = "-x"', 'u = "der(x)"', "line 6.*neither a flow nor a control"),
        ('u = "-x"', 'u = "log(-x)"', "control u is nan"),
        ('u = "-x"', 'x = "-x"', "same name"),
        ('u = "-x"', 'u = "[x, x]"', r"line 5.*shape \(2,\), and a single number"),
        ("x = 1", 'x = "u"', "line 4.*defined by itself"),
        ("d = 0", 'd = "held(1)"', "line 3.*fixed before the run"),
        ("plant =", "flow =", "Unknown key 'flow'"),
    ],
)
def test_a_file_is_refused_with_its_place(old, new, words):
    with pytest.raises(ModelError, match=words):
        simulate(model_of(INTEGRATOR.replace(old, new)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"when": lambda x: x > 0}, "exactly one rule"),
        ({"plant": lambda x, u: jnp.array([u, u])}, "The plant: expected shape"),
        ({"plant": control.ss(A, B, np.eye(2), 0)}, "2 variables"),
        ({"control": lambda x: None}, "return statement"),
        ({"control": lambda x: der(jnp.sin)}, "only a claim, an output or a trigger"),
        ({"period": None, "when": lambda x: x}, "must return a condition"),
        ({"claims": {"low": lambda x: x}}, "'low' must return a condition"),
    ],
)
def test_python_is_refused(changes, words):
    given = {"plant": lambda x, u: u, "control": lambda x: -x, "period": 1, "state": 1.0, "t_end": 1}
    with pytest.raises(ModelError, match=words):
        simulate(SampledLoop(**given | changes))
