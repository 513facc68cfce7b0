"""Loops whose samples fall on a step, on a sum of waits, or where the state has come to rest."""

import jax
import numpy as np
import pytest

from sthybrid import ModelError, SampledLoop, held, simulate
from sthybrid.teaching.workbench import model_of


def run(sampling, control="0", x=0, t_end=3, more=""):
    head = f'kind = "loop"\nstate.x = {x}\nplant.x = "u"\ncontrol.u = "{control}"\nrun.t_end = {t_end}\n'
    return simulate(model_of(f"{head}{more}\n[sampling]\n{sampling}"))


def test_send_on_delta_passes_a_step_of_the_reference():
    result = run('when = "abs(e - held(e)) > 0.12"', "e", more='define.e = "if(t > 1, 1, 0) - x"')
    errors = 1 - 0.12 * np.arange(7)
    assert result.status == "finished"
    assert result.sample_times[:9] == pytest.approx([0, 1, *(1 + np.cumsum(0.12 / errors))])


def test_a_quantiser_is_sampled_once_at_each_level():
    result = run('when = "floor(10*x) < held(floor(10*x))"', "-1", x=0.97, t_end=0.5)
    assert result.sample_times == pytest.approx([0, 0.07, 0.17, 0.27, 0.37, 0.47])


def test_a_held_value_is_what_the_control_saw():
    more = 'define.r = "if(t >= 0.9, 1, 0)"\nclaims.same = "abs(u - held(r)) <= 0"'
    assert run("period = 0.3", "r", more=more).verdict == "holds"


@pytest.mark.parametrize("rule", ['after = "0.1"', 'when = "x < -1"\nlongest = 0.1'])
def test_a_chain_of_waits_does_not_drift(rule):
    result = run(rule, "if(t >= 10, 1, 0)", t_end=100)
    assert result.samples == 1000 and result.state["x"] == pytest.approx(90, abs=1e-10)


def test_tests_between_forced_samples_move_none_of_them():
    model = run('when = "x < -1"\nlongest = 0.1\ncheck_every = 0.03').model
    assert simulate(model, t_end=100).sample_times == pytest.approx(np.arange(1000) / 10, abs=3e-14)
    # Every other test falls on a forced sample, and the two are one jump.
    assert simulate(model, check_every=0.05, t_end=1, max_jumps=20).status == "finished"
    changed = simulate(model, t_end=0.14).resume(t_end=0.6, longest=0.2)
    assert changed.sample_times == pytest.approx([0, 0.1, 0.3, 0.5])


def test_a_sample_at_the_end_is_no_part_of_a_claim():
    result = run("period = 0.5", "t", t_end=1, more='claims.low = "u <= 0.6"')
    assert result.verdict == "holds" and result.resume(t_end=1.2).violated_at == 1


def test_settling_on_a_set_point_is_no_zeno_behaviour():
    result = run('when = "abs(held(x) - x) > 0.1*abs(30 - x)"', "30 - x", x=20, t_end=40)
    assert (result.status, result.warnings) == ("finished", ())
    assert "shortest" not in result.model.settings and result.state["x"] == pytest.approx(30, abs=1e-11)
    assert result.sample_times[:100] == pytest.approx(np.arange(100) / 11)


def test_the_order_of_a_plants_arguments_is_checked():
    with pytest.raises(ModelError, match=r"Write \(x, u, t, p\)"):
        simulate(
            SampledLoop(plant=lambda t, x, u: u - x, control=lambda x: -x, state=1.0, period=0.1), t_end=1
        )


def test_a_held_function_may_read_the_present_state():
    when = lambda x: held(lambda y: jax.numpy.sign(y) * (y - x)) > 0.1
    loop = SampledLoop(plant=lambda x, u: u, control=lambda x: -1.0, when=when, state=1.0)
    assert simulate(loop, t_end=0.35).sample_times == pytest.approx([0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("formula", "advice"), [("sum(A⁻¹)", "inverse"), ("sum(A^-1)", "inverse"), ("sum(A[0]·A[1])", "dot")]
)
def test_signs_that_would_mislead_are_refused(formula, advice):
    with pytest.raises(ModelError, match=advice):
        run("period = 1", formula, more="parameters.A = [[2, 1], [1, 3]]")


def test_a_digital_integral_term():
    result = run("period = 0.5", "I", t_end=1.5, more='state.I = 0\nplant.I = "held(1 - x)"')
    assert result.state == pytest.approx({"x": 0.75, "I": 1.375})
