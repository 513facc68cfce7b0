"""The formula language on the host: meaning, forgiveness, refusals and limits."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sthybrid.formulas.operations import ALIASES, FUNCTIONS
from sthybrid.formulas.parser import MOST_NESTING, parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import FormulaError

VALUES = {"x": 3.0, "y": -2.0, "t": 0.5, "ω": 5.0, "lambda": 7.0, "μ": 0.25, "x1": 11.0, "sign": -1.0}
SCOPE = Scope(["ω", "lambda", "μ", "sign"], ["x", "y", "x1"])
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=400)


def value(text, condition=False):
    return parse_formula(text, SCOPE, condition=condition).evaluate(VALUES)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("-x^2", -9), ("2^x^2", 512), ("2**-y", 4), ("x^-1*6", 2), ("2^-y^2", 1 / 16), ("-2^2", -4)],
        *[("x-y-1", 4), ("12/x/2", 2), ("x*-y", 6), ("--x", 3), ("+x", 3), ("y^x", -8), ("0^0", 1)],
        *[("1_000 + .5 + 5. + 1e1 + 2E-1", 1015.7), ("007", 7), ("x\n\t+ y", 1), ("t*pi", math.pi / 2)],
        *[("−x × y ÷ 2", 3), ("x – y", 5), ("x·y", -6), ("2·10^3", 2000), ("1e−1", 0.1), ("2*π", math.tau)],
        *[("x²", 9), ("-x²", -9), ("x²^3", 729), ("2^x²", 512), ("y⁻¹", -0.5), ("(x+y)¹⁰", 1), ("x.^2", 9)],
        *[("√(x+1)", 2), ("（ｘ＋１）", 4), ("x\u00a0+\u200b1", 4), ("x₁", 11), ("\u00b5", 0.25)],
        *[("ω*lambda", 35), ("sign*sign(y)", 1), ("ln(x)", math.log(3)), ("Cos(0*x)", 1), ("abs (y)", 2)],
        *[("max(0,5*x)", 15), ("min(x, 0, 5)", 0), ("mod(y, 3)", 1), ("clip(x, 0, 1)", 1)],
        *[("if(y > 0, sqrt(y), 4)", 4), ("where(y < 0 < x, x, y)", 3), ("softplus(1000*x)", 3000)],
    ],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *[("y < 0 < x", True), ("y < x < 1", False), ("4 > x >= 3 > y", True), ("x < 1 < 2", False)],
        *[("x > 0 or x < 0 and y > 0", True), ("not x > 0 or y < 0", True), ("not 0 < x < 1", True)],
        *[("x ≥ 3 && y ≤ −2", True), ("x < 0 || !(y < 0)", False), ("(x > 0) & ~(y > 0)", True)],
        *[("x > 0 AND y > 0", False), ("x>0 ∧ ¬ y>0", True), ("true", True), ("x<-1", False)],
    ],
)
def test_truth(text, expected):
    assert value(text, condition=True) is expected


@pytest.mark.parametrize(
    ("text", "marked", "advice"),
    [
        ("1 + 2x", "2x", "2*x"),
        ("2π", "2π", "2*π"),
        ("2e", "2e", "2*e"),
        ("(x)(y)", ")(", ")*("),
        ("x(y + 1)", "x", "x*(...)"),
        ("xy", "xy", "x*y"),
        ("0,5*x", ",", "0.5"),
        ("sin(0,5*x)", ",", "0.5"),
        ("max(x, 0,5)", ",", "0.5"),
        ("1 000", "1 000", "no separator"),
        ("9·81", "9·81", "decimal point"),
        ("x == 1", "==", "crossing"),
        ("x => 1", "=>", ">="),
        ("x > 1", "x > 1", "a number is needed"),
        ("2*(x > 1)", "(x > 1)", "if(condition, 1, 0)"),
        ("if(x, 1, 2)", "x", "needs a condition"),
        ("omega*t", "omega", "'ω'"),
        ("e^x", "e", "exp(x)"),
        ("X", "X", "'x'"),
        ("sin x", "sin", "sin(x)"),
        ("sine(x)", "sine", "'sin'"),
        ("log(x, 2)", "log(", "log(x)/log(b)"),
        ("xⁿ", "ⁿ", "spell it out"),
        ("|x|", "|", "abs(x)"),
        ("x % 2", "%", "mod(a, b)"),
        ("1 + (x", "(", "never closed"),
        ("x)", ")", "never opened"),
        ("x +", "", "missing"),
        (" ", "", "empty"),
        ("np.sin(x)", ".", "not code"),
        ("__import__(x)", "__import__", "Unknown function"),
        ("x + 9^9^9", "9^9^9", "1.8e308"),
        ("x + 1/0", "1/0", "no finite"),
        ("(-8)^(1/3)", "(-8)^(1/3)", "real"),
        ("x^9^9", "9^9", "limit"),
        ("1e999", "1e999", "range"),
        ("1e-999", "1e-999", "range"),
    ],
)
def test_refusal_marks_the_place_and_gives_the_fix(text, marked, advice):
    with pytest.raises(FormulaError) as caught:
        value(text)
    assert text[caught.value.start : caught.value.end] == marked
    assert advice in caught.value.message


def test_an_undefined_value_is_not_hidden_by_a_comparison_or_a_maximum():
    assert math.isnan(value("max(1, sqrt(y))"))
    assert math.isnan(value("if(sqrt(y) > 0, 1, 2)"))


def test_a_model_with_its_own_pi_cannot_reach_the_constant_by_the_other_spelling():
    scope = Scope([], ["π"])
    assert parse_formula("2*π", scope).evaluate({"π": 0.02}) == 0.04
    with pytest.raises(FormulaError, match="Unknown name 'pi'"):
        parse_formula("2*pi", scope)


def test_long_formulas_need_no_recursion():
    assert value(" + ".join(["x*y"] * 10_000)) == -60_000
    assert value("-" * 10_001 + "x") == -3
    assert value("x" + "^1" * 10_000) == 3
    assert value("(1 + " * MOST_NESTING + "x" + ")" * MOST_NESTING) == 3 + MOST_NESTING
    with pytest.raises(FormulaError, match="nested"):
        value("(" * 10_000 + "x" + ")" * 10_000)
    with pytest.raises(FormulaError, match="500000 characters"):
        value("x+" * 250_000 + "x")


def _joined(parts, operators):
    return st.tuples(parts, st.sampled_from(operators), parts).map(" ".join)


NUMBERS = st.recursive(
    st.sampled_from(["x", "y", "t", "2.0", "0.5", "3.0", "1e1"]),
    lambda inner: (
        _joined(inner, ["+", "-", "*", "/", "**"])
        | st.builds(str.format, st.sampled_from(["-{}", "+{}", "({})", "sin({})", "max({}, y)"]), inner)
    ),
    max_leaves=8,
)
CONDITIONS = st.recursive(
    _joined(NUMBERS, ["<", "<=", ">", ">=", "< x <=", "> 0.5 > y >"]),
    lambda inner: (
        _joined(inner, ["and", "or"]) | st.builds(str.format, st.sampled_from(["not {}", "({})"]), inner)
    ),
    max_leaves=4,
)


@seeded
@given(st.tuples(NUMBERS, st.just(False)) | st.tuples(CONDITIONS, st.just(True)))
def test_precedence_agrees_with_python(case):
    text, condition = case
    try:
        ours = value(text.replace("**", "^"), condition)
    except FormulaError as error:
        assert "finite" in error.message or "limit" in error.message
        return
    if not math.isnan(ours):
        assert ours == eval(text, {"sin": math.sin, **VALUES})


PIECES = [*"xyt e,.()+-*/^<>=!&|²⁻√−·_019", " and ", " not ", "if(", "max(", "1e", "pi", *FUNCTIONS, *ALIASES]


@settings(seeded, max_examples=1500)
@given(st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join), st.booleans())
def test_any_text_is_evaluated_or_refused_with_a_place(text, condition):
    try:
        result = value(text, condition)
    except FormulaError as error:
        assert 0 <= error.start < error.end <= len(text) + 1
    else:
        assert isinstance(result, bool if condition else float) or math.isnan(result)
