"""Claims along an arc, against closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, der, simulate
from sthybrid.modelfiles import library
from sthybrid.teaching.workbench import model_of

WAVE = """kind = "automaton"
state = { x = 0, v = 1 }
modes.on.flow = { x = "v", v = "-x" }
run = { t_end = 9 }
"""


def with_claims(text, **claims):
    return model_of(
        text + "\n[claims]\n" + "\n".join(f'{name} = "{claim}"' for name, claim in claims.items())
    )


@pytest.mark.parametrize(
    ("claim", "first"),
    [
        ("abs(x) <= 1", None),
        ("x^2 + v^2 <= 1 and x^2 + v^2 >= 1", None),
        ("der(x^2 + v^2) <= 0 and der(der(x)) >= -x", None),
        ("x <= 0 or log(x) <= 0", None),
        ("true", None),
        ("x >= 0", math.pi),
        ("x > 0.5", 0),
        ("der(x) >= -0.5", 2 * math.pi / 3),
        ("not (x > 0.5 and v < 0)", math.pi / 2),
        ("x < 0.5 or x > 0.500001", math.pi / 6),
        ("x + 1e-3 >= x and (t - 2)^2 >= 1e-12", 2 - 1e-6),
        ("exp(-((t - 4)/1e-7)^2) <= 0.5", 4 - 1e-7 * math.log(2) ** 0.5),
        ("if(t > 3 and t < 3.000001, 1, 0) <= 0.5", 3),
        ("sin(2000*t) <= 1.5 - t/8", None),
        ("sqrt(0.5 - x) >= 0", math.pi / 6),
        ("abs([x, v]) <= [0.5, 2]", math.pi / 6),
    ],
)
def test_the_first_violation(claim, first):
    result = simulate(with_claims(WAVE, own=claim))
    if "2000" in claim:
        t = np.linspace(4, 4.01, 10_000_001)
        first = t[np.argmax(np.sin(2000 * t) > 1.5 - t / 8)]
    assert result.verdict == ("holds" if first is None else "violated")
    assert result.violated_at == (None if first is None else pytest.approx(first, abs=2e-9))


def test_the_smallest_margin_and_the_summary():
    result = simulate(with_claims(WAVE, wide="x <= 3 - t/10", narrow="v >= -0.9"))
    wide, narrow = result.claims
    t = 2 * math.pi + math.acos(-0.1)
    assert (wide.margin, wide.t) == (pytest.approx(3 - t / 10 - math.sin(t)), pytest.approx(t, abs=1e-4))
    assert result.margin == narrow.margin == pytest.approx(-0.1)
    assert "ok    wide, x <= 3 - t/10: margin 1.21" in result.summary() and "FAILS narrow" in result.summary()
    ax = sthybrid.plot.claim(result)
    assert [line.get_label() for line in ax.lines] == ["-0.9", "v", "first violated at t = 2.69057"]


@pytest.mark.parametrize(
    ("name", "touched"),
    [
        ("bouncing-ball", "h >= 0 and der(g*h + v^2/2) <= 0"),
        ("thermostat", "T <= 22 and T >= 18"),
        ("dry-friction", "v <= 9"),
        ("sliding-mode", "t < 3 or abs(der(x + v)) <= 1e-6"),
    ],
)
def test_a_claim_changes_nothing_and_may_touch_its_bound(name, touched):
    plain, claimed = simulate(sthybrid.load(name)), simulate(with_claims(library.text(name), own=touched))
    assert claimed.verdict == "holds" and plain.verdict == "none"
    np.testing.assert_array_equal(claimed.arc.to_numpy()[2], plain.arc.to_numpy()[2])


def test_both_sides_of_every_jump_count():
    kick = lambda name, level, change: Edge(
        "on", "on", name=name, guard=lambda x: level(x), reset=lambda x: change
    )
    model = Automaton(
        state=0.0,
        modes={"on": Mode(lambda x: 1.0)},
        edges=[kick("down", lambda x: x >= 5, 0.0), kick("up", lambda x: x >= 1, 5.0)],
        claims={"low": lambda x: x <= 2},
    )
    result = simulate(model, t_end=1.5)
    assert (result.violated_at, result.margin) == pytest.approx((1, -3))


def test_der_follows_the_flow_of_each_mode_in_guards_outputs_and_compositions():
    model = model_of("""
        kind = "automaton"
        parameters = { gain = 1 }
        state = { x = 1 }
        define = { rate = "der(gain*x)" }
        modes.slow.flow = { x = "x" }
        modes.fast.flow = { x = "-2*x" }
        edges = [{ from = "slow", to = "fast", guard = "rate >= 4" }]
        claims = { steady = "rate >= -7" }
        run = { t_end = 2 }
    """)
    result = simulate(model)
    assert [*result.jump_times, result.violated_at] == pytest.approx([math.log(4)] * 2)
    assert result.outputs([1, 2])[:, 0] == pytest.approx([math.e, -8 * math.exp(-2 * (2 - math.log(4)))])
    # With gain = x as well, the rate is 2 x², which is 4 where x² = 2.
    other = Automaton(state={"gain": 1.0}, modes={"on": Mode(lambda x: {"gain": x["gain"]})})
    both = simulate(sthybrid.compose({"own": model, "other": other}))
    assert both.jump_times == pytest.approx([math.log(2) / 2]) and both.claims[0].name == "own: steady"


@pytest.mark.parametrize("keep", ["arc", "summary"])
def test_a_long_run_is_checked_in_parts(keep):
    text = WAVE + 'edges = [{ from = "on", to = "on", every = 0.7 }]'
    result = simulate(with_claims(text, late="x*t <= 900", early="x <= 0.5"), t_end=1000, keep=keep)
    late, early = result.claims
    assert early.violated_at == pytest.approx(math.pi / 6)
    assert (
        late.violated_at * math.sin(late.violated_at) == pytest.approx(900) and 900 < late.violated_at < 907
    )
    assert late.margin == pytest.approx(900 - 316.5 * math.pi, abs=1e-3)


def test_a_sweep_and_a_saved_run_keep_the_verdict(tmp_path):
    model = with_claims(WAVE, low="x <= 1")
    rows = sthybrid.sweep(model, grid={"v": [0.5, 2]}).rows
    assert [row["verdict"] for row in rows] == ["holds", "violated"]
    assert (rows[0]["margin"], rows[1]["violated_at"]) == pytest.approx((0.5, math.pi / 6))
    sthybrid.save_run(result := simulate(model, state={"v": 2}), tmp_path)
    assert sthybrid.load_run(tmp_path).to_dict() == result.to_dict()


def test_a_sweep_does_not_go_on_under_another_claim(tmp_path):
    make = lambda level: Automaton(
        state=0.0, modes={"on": Mode(lambda x: 1.0)}, claims={"low": lambda x: x <= level}
    )
    sthybrid.sweep(make(1.5), grid={"t_end": [1, 2]}, out=tmp_path)
    with pytest.raises(ModelError, match="model"):
        sthybrid.sweep(make(0.5), grid={"t_end": [1, 2]}, out=tmp_path)


def test_what_has_no_meaning_is_refused():
    for text, words in [
        (WAVE + 'claims = { low = "x" }', "line 5.*a condition is needed"),
        (WAVE + 'claims = { low = "x <= held(x)" }', 'kind = "loop"'),
        (WAVE.replace('"-x"', '"-a"') + 'define = { a = "der(v)" }', "line 3.*neither a flow"),
    ]:
        with pytest.raises(ModelError, match=words):
            model_of(text)
    with pytest.raises(ModelError, match="only a claim, an output or a trigger"):
        simulate(Automaton(state=1.0, modes={"on": Mode(lambda x: der(jnp.sin))}), t_end=1)


@pytest.mark.parametrize("bound", [0.9999, 1.0001])
def test_what_the_error_of_a_rough_run_could_decide_is_left_open(bound):
    model = with_claims(WAVE, low=f"x <= {bound}", shifted=f"x - {bound} <= 0", wide="x <= 1.5")
    exact, rough = simulate(model), simulate(model, rtol=1e-3)
    assert [claim.verdict for claim in exact.claims[:2]] == ["holds" if bound > 1 else "violated"] * 2
    assert [claim.verdict for claim in rough.claims] == ["none", "none", "holds"]
    assert abs(rough.margin - (bound - 1)) <= rough.claims[0].tolerance and "Tighten rtol" in rough.summary()


def test_the_margin_at_a_corner_of_the_logic():
    """max(c - t, sin t - 0.1) is least where the two are equal."""
    model = with_claims(WAVE + "parameters = { c = 1 }", own="t < c or x >= 0.1")
    for c in np.linspace(0.11, 1.5, 30):
        t = brentq(lambda t, c=c: c - t + 0.1 - math.sin(t), 0, 1.5, xtol=1e-14)
        assert simulate(model, parameters={"c": c}, t_end=1.5).margin == pytest.approx(c - t, abs=1e-9)


@pytest.mark.parametrize(
    ("start", "claim"),
    [
        (0.0, lambda x: der(jnp.linalg.norm) <= 0),
        (1.0, lambda x: der(jnp.linalg.norm) <= 0),
        (1.0, lambda x: der(lambda x: x @ x) <= 0),
        (1.0, lambda x, t: jnp.where(t > 0.5, x[0] <= jnp.exp(-10 * t), True)),
    ],
)
def test_claims_on_a_state_that_vanishes(start, claim):
    model = Automaton(
        state=[start, 2 * start], modes={"on": Mode(lambda x: -10 * x)}, claims={"falls": claim}
    )
    assert simulate(model, t_end=50).verdict == "holds"
