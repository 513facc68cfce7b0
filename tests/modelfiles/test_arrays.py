"""Vectors and matrices in model files, against NumPy and matrix exponentials."""

import json

import jax
import numpy as np
import pytest
from scipy.linalg import expm

import sthybrid
from sthybrid import ModelError, simulate
from sthybrid.cli.main import main
from sthybrid.formulas.to_jax import on_arrays
from sthybrid.modelfiles.reading import parse
from sthybrid.teaching.workbench import model_of

A, x, y = np.array([[1.0, 2, 3], [4, 5, 6]]), np.array([1.0, -2, 0.5]), np.array([3.0, 4])
NAMES = f"""kind = "automaton"
parameters = {{ A = {A.tolist()}, y = [3, 4] }}
state = {{ x = {x.tolist()} }}
[modes.on]
"""
LINEAR = """
kind = "automaton"
[parameters]
k = 2
A = [[0, 1], ["-k", -0.5]]
[state]
x = [1, "k - 2"]
speed = "norm(A @ x)"
[modes.on.flow]
x = "A @ x"
[run]
t_end = 2
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("A @ x + y", A @ x + y),
        ("y @ A @ x/2", y @ A @ x / 2),
        ("-2*A @ x^2", -2 * A @ x**2),
        ("transpose(A) @ A .* (transpose(A) @ A)", (A.T @ A) ** 2),
        ("1/A + 2^A - A^2", 1 / A + 2**A - A**2),
        ("y^y*y/y", y**y),
        ("[[x[0], 1], [A[1, 2], x[-1]]] @ y", np.array([[1, 1], [6, 0.5]]) @ y),
        ("A[1][0:2] + A[:, 0] + x[1:]", A[1, :2] + A[:, 0] + x[1:]),
        ("[norm(y), norm(y)^2, sum(A), min(x), max(A), norm(-2)]", [5, 25, 21, -2, 6, 2]),
        (
            "max(x, 0) + clip(x, -1, [0, 0, 1]) + hypot(x, 1)",
            np.maximum(x, 0) + [0, -1, 0.5] + np.hypot(x, 1),
        ),
        ("if(x > 0 and x < [2, 2, 0], log(x), softplus(x))", [0, *np.logaddexp(0, x[1:])]),
        ("[1,2]*(2 -1)", [1, 2]),
    ],
)
def test_a_formula_has_numpys_value_on_the_host_and_in_jax(text, value):
    formula = parse(f'{NAMES}[define]\nz = "{text}"').definitions["z"]
    given = {"A": A, "x": x, "y": y}
    assert formula.shape == np.shape(value)
    for found in (formula.evaluate(given), on_arrays([formula], given)[0]):
        np.testing.assert_allclose(found, value, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("A*x", r"Write @ for a matrix product, or \.\*"),
        ("x/A", r"or \./"),
        ("A @ y", r"matrix of shape \(2, 3\) by a vector of shape \(2,\)"),
        ("A .* x", r"matrix of shape \(2, 3\) with a vector of shape \(3,\)"),
        ("x + y", r"\(3,\) with a vector of shape \(2,\)"),
        ("2 @ x", r"write \*"),
        ("y", r"\(2,\), and a vector of shape \(3,\) is needed"),
        ("x[0]", r"a single number, and a vector of shape \(3,\)"),
        ("x(1)", r"x\[0\] for MATLAB's x\(1\)"),
        ("x[3]", "from 0 to 2"),
        ("x[0:5]", "from 0 to 2"),
        ("x[0, 0]", "one index"),
        ("x[t]", "whole numbers"),
        ("x[1.5]", "whole numbers"),
        ("x[]", "whole numbers"),
        ("[1 2 3]", "comma between two entries"),
        ("[1, 2 -3, 4]", "comma between two entries"),
        ("[1; 2; 3]", "by rows"),
        ("[1, y]", "must be alike"),
        ("[A, A]", "one or two axes"),
        ("[1, 2, 3)", "do not match"),
        ("[1, 2, 3", r"Add a \]"),
        ("A' @ y", r"transpose\(A\)"),
        ("norm(A)*x", "different norms"),
        ("min(1)*x", "2 or more"),
    ],
)
def test_a_wrong_formula_is_refused_with_its_place(text, words):
    with pytest.raises(ModelError, match=f"line 5, modes.on.flow.x: .*{words}"):
        parse(f'{NAMES}flow = {{ x = "{text}" }}')


def test_other_misfits_are_refused():
    for old, new, words in [
        ("[0, 1],", "[0],", r"line 5.*\(1,\) and another is a vector of shape \(2,\)"),
        ("[0, 1],", "[],", "line 5.*empty list"),
        ("[run]", '[[edges]]\nfrom = "on"\nto = "on"\nguard = "x > 0"\n[run]', r"line 14.*max\(x\)"),
        ("t_end = 2", 't_end = "A[0]"', "line 12.*single number is needed"),
    ]:
        with pytest.raises(ModelError, match=words):
            parse(LINEAR.replace(old, new))
    row = [[1]] * 1001
    with pytest.raises(ModelError, match="limit is 1,000,000"):
        parse(f'{NAMES}[define]\nz = "{row} @ transpose({row})"')


def end(k=2, damping=0.5, start=None):
    return expm(2 * np.array([[0, 1], [-k, -damping]])) @ (start or [1, k - 2])


def test_arrays_and_their_entries_are_replaced_and_formulas_follow():
    model = model_of(LINEAR)
    assert simulate(model).state["x"] == pytest.approx(end())
    changed = model.replace(parameters={"A[1, 1]": -1}).replace(parameters={"k": 3})
    assert simulate(changed).state["x"] == pytest.approx(end(3, 1))
    assert changed.state["speed"] == pytest.approx(17**0.5)
    assert model.replace(parameters={"A": np.eye(2)}).replace(parameters={"k": 3}).state["speed"] == 2**0.5
    for wrong in ({"A": [1, 2]}, {"A[2, 0]": 1}, {"A[0, 0]": np.nan}):
        with pytest.raises(ModelError, match="parameters, A"):
            model.replace(parameters=wrong)


@pytest.mark.slow
def test_a_derivative_in_an_entry():
    with jax.enable_x64():
        slope = jax.grad(lambda a: simulate(model_of(LINEAR), parameters={"A[1,1]": a}).state["x"][0])(-0.5)
    assert float(slope) == pytest.approx((end(2, 0.5 - 1e-6)[0] - end(2, 0.5 + 1e-6)[0]) / 2e-6)


def test_the_command_line_sets_sweeps_and_saves_entries(tmp_path, capsys):
    (path := tmp_path / "linear.toml").write_text(LINEAR)
    given = ["--set", "A[1, 1]=-k/3", "--set", "k=3", "--set", "x=[2, 0]", "--set", "x[1]=1"]
    assert main(["run", str(path), *given, "--json", "--out", str(tmp_path / "out")]) == 0
    state = json.loads(capsys.readouterr().out)["state"]
    assert [state["x[0]"], state["x[1]"]] == pytest.approx(end(3, 1, [2, 1]))
    assert simulate(sthybrid.load_run(tmp_path / "out").model).to_dict()["state"] == state
    assert main(["sweep", str(path), "--grid", "A[1, 1]=-1,-2", "--grid", "k=3,4", "--json"]) == 0
    for row in json.loads(capsys.readouterr().out)["rows"]:
        assert [row["final.x[0]"], row["final.x[1]"]] == pytest.approx(end(row["k"], -row["A[1,1]"]))
    assert main(["run", str(path), "--set", "x=[1, 2, 3]"]) == 2
    assert "(3,), and a vector of shape (2,)" in capsys.readouterr().err


def test_crossings_resets_and_schedules_take_arrays():
    result = simulate(
        model_of("""
        kind = "automaton"
        parameters = { doses = [0.25, 2.5] }
        state = { x = [0, 0], count = 0 }
        modes.on.flow = { x = [1, "0.4"] }
        run = { t_end = 2.6 }
        [[edges]]
        from = "on"
        to = "on"
        crossing = "x - 1"
        reset = { x = "if(x >= 1, 0, x)" }
        [[edges]]
        from = "on"
        to = "on"
        at = "doses"
        reset = { count = "count + 1" }
    """)
    )
    assert result.jump_times == pytest.approx([0.25, 1, 2, 2.5, 2.5])
    assert (result.state["x"], result.state["count"]) == (pytest.approx([0.6, 0.04]), 2)


@pytest.mark.slow
def test_a_tracking_problem_takes_arrays_in_its_constraints_and_its_distances():
    model = model_of("""
        kind = "tracking"
        objective = "norm(x - [2*sin(t), 0])^2"
        constraints = ["x <= [1, 2]"]
        state = { x = [0, 0] }
        sampling = { alpha = 5, max_error = { x = [0.01, 0.1] } }
        run = { t_end = 1.5, keep = "jumps" }
    """)
    result = simulate(model)
    assert (model.settings["max_error"], result.verdict) == ((0.01, 0.1), "holds")
    assert list(result.feasibility.multipliers.values()) == pytest.approx([4 * np.sin(1.5) - 2, 0])


def test_a_dense_matrix_is_one_product():
    random = np.random.default_rng(0)
    matrix, start = random.normal(size=(300, 300)) / 300**0.5 - np.eye(300), random.normal(size=300)
    numbers = f"parameters.A = {matrix.tolist()}\nstate.x = {start.tolist()}\nrun.t_end = 1"
    model = model_of(f'kind = "automaton"\nmodes.on.flow.x = "A @ x"\n{numbers}')
    with jax.enable_x64():
        traced = jax.make_jaxpr(model.modes["on"].flow)(model.state, 0.0, model.parameters)
    assert [equation.primitive.name for equation in traced.eqns].count("dot_general") == 1 and len(
        traced.eqns
    ) < 5
    assert simulate(model, t_end=1).state["x"] == pytest.approx(expm(matrix) @ start, abs=1e-9)
