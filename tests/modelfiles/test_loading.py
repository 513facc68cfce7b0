"""Models built from files: their functions, and the formulas that follow a replaced parameter."""

import math

import jax
import mpmath
import numpy as np
import pytest

import sthybrid
from sthybrid import ModelError, enclose
from sthybrid.formulas.operations import FUNCTIONS
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.to_jax import FormulaFunction
from sthybrid.hybrid.engine.model.system import Firing, System
from sthybrid.modelfiles.loading import build, load
from sthybrid.modelfiles.reading import parse
from sthybrid.numerics.unstable import without_unused

SPRING = """kind = "automaton"
[parameters]
period = "2*pi/w"
w = "sqrt(k)"
k = 4
other = 1
[state]
x = "1/k"
held = "3*x"
[modes.main]
flow = { x = "-k*x" }
[run]
t_end = "2*period"
"""
TRUTH = {
    "log2": lambda x: mpmath.log(x, 2),
    "abs": abs,
    "softplus": lambda x: mpmath.log(1 + mpmath.exp(x)),
    "mod": lambda a, b: a - b * mpmath.floor(a / b),
    "pow": mpmath.power,
    "min": min,
    "max": max,
    "logsumexp": lambda *terms: mpmath.log(sum(map(mpmath.exp, terms))),
    "clip": lambda *terms: sorted(terms)[1],
}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def function(text, condition=False):
    """A formula as a function of x and the parameter n."""
    formula = FormulaFunction(parse_formula(text, Scope(["n"], ["x"]), condition=condition))
    return lambda x, n=0.0: formula({"x": x}, 0.0, {"n": n})


def primitives(text, condition=False):
    return [
        equation.primitive.name for equation in jax.make_jaxpr(function(text, condition))(np.float64(1)).eqns
    ]


def test_every_function_agrees_with_high_precision_on_the_host_and_in_jax():
    cases = {
        name: [(0.3, -0.7, 0.2)[: operation.least]] for name, operation in FUNCTIONS.items() if name != "if"
    }
    cases |= {"acosh": [(1.3,)], "cbrt": [(8.5,)], "softplus": [(-40,), (800,)], "sigmoid": [(-40,), (800,)]}
    for name in ("abs", "sign", "floor", "ceil", "mod", "atan2"):
        cases[name].append((-1.3, 0.5)[: FUNCTIONS[name].least])
    calls = [(name, arguments) for name in cases for arguments in cases[name]]
    texts = [f"{name}({', '.join(f'{a}*x' for a in arguments)})" for name, arguments in calls]
    with mpmath.workdps(50):
        truth = [float((TRUTH.get(name) or getattr(mpmath, name))(*arguments)) for name, arguments in calls]
    host = [parse_formula(text, Scope([], ["x"])).evaluate({"x": 1.0}) for text in texts]
    np.testing.assert_allclose(host, truth, rtol=2e-15)
    np.testing.assert_allclose(
        jax.jit(lambda x: [function(text)(x) for text in texts])(1.0), truth, rtol=2e-15
    )


@pytest.mark.parametrize("text", ["x^2", "x^2.0", "x^(-1)", "x²", "pow(x, 6/2)"])
def test_whole_powers_are_integer_powers(text):
    assert primitives(text) == ["integer_pow"]


def test_constants_are_folded_and_conditions_are_plain_comparisons():
    assert primitives("sqrt(2)*pi/5*x") == ["mul"]
    assert primitives("0 < x <= 1 or not x > -1", condition=True) == ["lt", "le", "and", "gt", "not", "or"]


def test_constants_mix_with_variables():
    texts = ["if(true, x, 1)", "if(x > 0 and true, 1, 2)", "2^x", "max(0, 1, x)", "logsumexp(0, 0, x)", "3"]
    found = jax.jit(lambda x: [function(text)(x) for text in texts])(2.0)
    np.testing.assert_allclose(found, [2, 1, 4, 2, math.log(2 + math.exp(2)), 3], rtol=1e-15)


def test_a_parameter_as_exponent_has_the_derivatives_of_a_polynomial():
    power = function("x^n")
    first = jax.grad(power)
    second = jax.grad(first)
    derivatives = jax.jit(lambda x, n: [f(x, n) for f in (power, first, second, jax.grad(second))])
    for x, n, expected in [(-2, 3, [-8, 12, -12, 6]), (0, 2, [0, 0, 2, 0]), (0, 1, [0, 1, 0, 0])]:
        np.testing.assert_allclose(derivatives(float(x), float(n)), expected, rtol=1e-15)
    assert math.isnan(derivatives(-2.0, 0.5)[0])
    assert jax.jit(jax.grad(first, 1))(2.0, 3.0) == pytest.approx(4 + 12 * math.log(2), rel=1e-15)


def test_a_branch_that_is_not_taken_stays_out_of_the_derivatives():
    f = function("x^2 + if(x > -5, if(x <= 0, 0, x^2.5), log(-x))")
    derivatives = jax.jit(lambda x: [f(x), jax.grad(f)(x), jax.hessian(f)(x), jax.grad(jax.grad(f))(x)])
    np.testing.assert_allclose(derivatives(-1.0), [1, -2, 2, 2], rtol=1e-15)
    np.testing.assert_allclose(derivatives(4.0), [48, 28, 9.5, 9.5], rtol=1e-15)
    np.testing.assert_allclose(derivatives(-10.0), [100 + math.log(10), -20.1, 1.99, 1.99], rtol=1e-15)


def test_results_are_double_precision_whatever_the_caller_has_set():
    with jax.enable_x64(False):
        assert float(function("x/3")(0.1)) == pytest.approx(0.1 / 3, rel=1e-15)


def test_an_automaton_keeps_the_order_and_the_text_of_its_file():
    ball = load("bouncing-ball")
    assert list(ball.parameters.items()) == [("g", 9.81), ("e", 0.7)]
    assert ball.modes["air"].flow.text == {"h": "v", "v": "-g"}
    assert ball.modes["air"].invariant.text == "h >= 0"
    assert [(edge.name, edge.zeno) for edge in ball.edges] == [("bounce", False), ("settle", True)]
    assert "[modes.rest]" in ball.replace(t_end=1).spec.origin.text


def test_formulas_follow_a_replaced_parameter():
    model = build(parse(SPRING))
    stiffer = model.replace(parameters={"k": 16})
    assert stiffer.parameters == {"period": math.pi / 2, "w": 4, "k": 16, "other": 1}
    assert (stiffer.state, stiffer.settings["t_end"]) == ({"x": 1 / 16, "held": 3 / 16}, math.pi)
    assert model.settings["t_end"] == 2 * math.pi


def test_a_value_that_was_given_stays():
    model = build(parse(SPRING)).replace(state={"x": 5}, t_end=1).replace(parameters={"k": 16})
    assert (model.state, model.settings["t_end"]) == ({"x": 5, "held": 15}, 1)
    model = build(parse(SPRING).with_overrides(["w=1"])).replace(parameters={"k": 16})
    assert model.parameters["period"] == 2 * math.pi


def test_bounds_and_region_follow_until_they_are_given_or_removed():
    text = 'kind = "tracking"\nobjective = "k*x^2"\nparameters.k = 1\nstate.x = 0\nsampling.alpha = "k"\n'
    model = build(parse(text + 'bounds = { m = "2*k", C_xx = "2*k" }\nregion.x = ["-k", 1]'))
    changed = model.replace(parameters={"k": 3}, bounds={"C_xx": 10})
    assert (changed.bounds, changed.region) == ({"m": 6, "C_xx": 10}, {"x": (-3, 1)})
    assert changed.settings["alpha"] == 3
    cleared = model.replace(bounds=None, region=None).replace(parameters={"k": 3})
    assert (cleared.bounds, cleared.region) == ({}, None)


def test_formulas_follow_a_traced_parameter():
    model = build(parse(SPRING))

    def derived(k):
        changed = model.replace(parameters={"k": k})
        return changed.settings["t_end"], changed.state["held"]

    np.testing.assert_allclose(jax.jit(jax.jacfwd(derived))(4.0), [-math.pi / 4, -3 / 16], rtol=1e-15)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"k": -1}, "line 4.*k = -1"),
        ({"k": "4"}, "real numbers"),
        ({"K": 1}, "'k'"),
        ({"k": math.inf}, "finite"),
    ],
)
def test_bad_replacements(parameters, message):
    with pytest.raises(ModelError, match=message):
        build(parse(SPRING)).replace(parameters=parameters)


def test_a_sum_of_thousands_of_alike_terms_is_a_few_operations():
    text = " + ".join(f"({i}*x - 1)^2" for i in range(3000))
    assert len(primitives(text)) < 10
    assert jax.jit(jax.grad(function(text)))(1.0) == sum(2 * i * (i - 1) for i in range(3000))


def test_a_sum_of_thousands_of_unlike_terms_needs_no_recursion():
    assert primitives(" + ".join(f"x^{i}" for i in range(2000))).count("add") == 1999


def test_long_sums_keep_their_values_and_derivatives():
    names, random = [f"x{i}" for i in range(16)], np.random.default_rng(0)
    shapes = [
        "{c}*{a}*{b}",
        "{a}**2/{c}",
        "{a}**3",
        "{c}**{a}",
        "x0",
        "{c}",
        "where({a} > x1, sqrt({a} - x1), t)",
    ]
    terms = [
        random.choice([" + ", " - "]) + shape.format(a=a, b=b, c=random.uniform(1, 2))
        for shape in shapes
        for a, b in random.choice(names[2:], (20, 2))
    ]
    nested = " + ".join(f"sin({i}*x2 + {' + '.join(names)})" for i in range(16))
    text = f"t{''.join(random.permutation(terms))} + where(x0 > 5, log(x0 - 5), {nested})"
    formula = FormulaFunction(parse_formula(text, Scope([], names)))
    ours = lambda x: formula(dict(zip(names, x, strict=True)), 0.5, {})
    x, direction = random.uniform(-1, 1, (2, 16))

    def truth(h):
        point = {
            name: at + h * along
            for name, at, along in zip(names, x.tolist(), direction.tolist(), strict=True)
        }
        return eval(text, vars(mpmath) | point | {"t": 0.5, "where": lambda c, a, b: a if c else b})

    assert str(without_unused(jax.make_jaxpr(ours)(x))).count("reduce_sum") == len(shapes) + 1
    value, gradient = jax.jit(jax.value_and_grad(ours))(x)
    with mpmath.workdps(30):
        expected = [float(truth(mpmath.mpf(0))), float(mpmath.diff(truth, 0))]
    np.testing.assert_allclose([value, np.asarray(gradient) @ direction], expected, rtol=1e-12)


def test_a_linear_flow_with_rows_of_many_lengths_is_one_product():
    random = np.random.default_rng(0)
    matrix = random.integers(-4, 5, (28, 28))
    rows = [" ".join(f"{a:+} * x{j}" for j, a in enumerate(row) if a) for row in matrix]
    text = "".join(f'state.x{i} = 0\nmodes.main.flow.x{i} = "{row}"\n' for i, row in enumerate(rows))
    model = build(parse(f'kind = "automaton"\n{text}'))
    flow = lambda x: list(model.modes["main"].flow(dict(zip(model.state, x, strict=True)), 0.0, {}).values())
    x = random.integers(-9, 9, 28).astype(float)
    assert str(jax.make_jaxpr(flow)(x)).count("reduce_sum") == 1
    np.testing.assert_array_equal(jax.jit(flow)(x), matrix @ x)


def test_a_long_sum_over_a_grid_of_states():
    total = function(" + ".join(f"{i}*x" for i in range(20)))
    np.testing.assert_array_equal(jax.jit(total)(np.arange(20.0)), 190 * np.arange(20))


def test_the_functions_of_formulas_can_be_enclosed():
    """A release of JAX may make a new primitive of one, as 0.12 does of log2."""
    arguments = lambda name: ("1 + x",) if name == "acosh" else ("x", "0.7", "0.9")[: FUNCTIONS[name].least]
    names = [name for name in FUNCTIONS if name not in ("if", "atan2")]
    total = function(" + ".join(f"{name}({', '.join(arguments(name))})" for name in names))
    low, high = enclose(total, 0.3, 0.3 + 1e-9, order=1)
    assert low <= jax.grad(total)(0.3) <= high < low + 1e-5


def test_a_large_file_computes_what_its_formulas_say(tmp_path):
    """Its alike terms are gathered across the formulas, which must leave every entry as it was."""
    size, random = 40, np.random.default_rng(0)
    shapes = [
        "{c}*x{i}",
        "k*sin(x{i} - x{j})",
        "x{i}",
        "m*x{j}",
        "{c}",
        "t*{c}",
        "if(x{i} > 0, sqrt(x{i}), k)",
        "r(x{j})",
        "-k",
    ]
    term = lambda shape: shape.format(c=random.normal(), i=random.integers(size), j=random.integers(size))
    flow = {
        k: " - ".join(map(term, random.choice(shapes, random.integers(1, 12))))
        for k in random.permutation(size)[3:]
    }
    flow[max(flow)] += " + cosh(x1) + " + " + ".join(f"x{k}*{'km'[k % 2]}" for k in range(size))
    lines = ['kind = "automaton"', "parameters = {k = 0.3, m = -2}", "tables.r = {x = [-1, 1], y = [2, 3]}"]
    lines += [f"state.x{k} = 0" for k in range(size)] + [
        f'modes.on.flow.x{k} = "{text}"' for k, text in flow.items()
    ]
    lines += ['edges = [{from = "on", to = "on", guard = "x3 + t > k", reset = {x7 = "x2*m", x1 = 5}}]']
    (path := tmp_path / "large.toml").write_text("\n".join(lines))
    model, x = sthybrid.load(path), random.normal(size=size)
    state, file = dict(zip(model.state, x.tolist(), strict=True)), model.spec.origin.file
    expected = dict.fromkeys(state, 0.0) | {
        n: f.evaluate(state | file.parameters | {"t": 0.7}) for n, f in file.modes["on"].flow.items()
    }
    with jax.enable_x64():
        system = System.of(model)
        found = jax.jit(system.flow)(0, x, 0.7, model.spec.p)
        after = system.reset(x, 0.7, model.spec.p, Firing(0, np.zeros(2), 0.0, np.ones(1), np.zeros(1)))
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-13, atol=1e-14)
    assert after.tolist() == list((state | {"x7": -2 * x[2], "x1": 5}).values())
