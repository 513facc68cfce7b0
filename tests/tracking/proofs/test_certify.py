import dataclasses
import json
from pathlib import Path

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import sthybrid
from sthybrid import ModelError, TrackingProblem
from sthybrid.runs.document import run_files
from sthybrid.tracking.proofs.certify import certify
from sthybrid.tracking.proofs.lyapunov import LyapunovProof

CASES = Path(__file__).parents[2] / "acceptance"
QUICK = {"route": "closed-form", "keep": "jumps"}
# The gradient has |g''| = 2 wherever the pulse is not, so with C_xtt = 2 the envelope is attained.
PARABOLA = TrackingProblem(
    objective=lambda x, t, p: (x - t**2 - p * jnp.exp(-(((t - 1.2345) * 1e7) ** 2))) ** 2 / 2,
    state=-1.0,
    parameters=0.0,
    bounds={"C_xxx": 0, "C_xxt": 0, "C_xtt": 2},
    trigger="tight",
    alpha=5,
    epsilon=0.01,
    t_end=3,
    **QUICK,
)


def run(case, **changes):
    return sthybrid.simulate(sthybrid.load(CASES / f"{case}.toml"), **QUICK | changes)


@pytest.mark.parametrize("trigger", ["second-order", "third-order", "tight"])
def test_the_papers_example_is_proved(trigger):
    certificate = certify(run("track_second_order", trigger=trigger))
    assert (certificate.outcome, certificate.witness, certificate.undecided_intervals) == ("proved", None, [])
    assert 0 < certificate.slack < 1e-10


def test_the_event_trigger_is_proved():
    assert certify(run("track_third_order", trigger="event", route="events")).outcome == "proved"


def test_a_witness_is_a_true_violation():
    result = run("track_outside_region")
    certificate = certify(result)
    assert (certificate.outcome, certificate.refuted_intervals) == ("refuted", [0, 1, 2, 3])
    witness, table = certificate.witness, result.table
    with mpmath.workdps(40):
        t, w = mpmath.mpf(witness.t), mpmath.pi / 5
        x = table.x[witness.k, 0] + table.v[witness.k, 0] * (t - table.t[witness.k])
        V = (x - mpmath.cos(w * t) + mpmath.cos(2 * w * t) ** 2 * x * mpmath.exp(x**2 / 2)) ** 2 / 2
    assert witness.bound + certificate.slack < witness.V <= V < witness.V * (1 + 1e-9)
    assert (
        json.loads(json.dumps(dataclasses.asdict(certificate), allow_nan=False))["witness"]["k"] == witness.k
    )


def test_equality_on_whole_intervals_is_proved_and_a_millionth_less_is_refuted():
    assert certify(sthybrid.simulate(PARABOLA)).outcome == "proved"
    assert certify(sthybrid.simulate(PARABOLA, bounds={"C_xtt": 2 - 2e-6})).outcome == "refuted"


def test_a_pulse_too_narrow_for_any_sampling_is_refuted():
    witness = certify(sthybrid.simulate(PARABOLA, parameters=0.5)).witness
    assert witness.t == pytest.approx(1.2345, abs=1e-6)


def test_a_jump_of_the_gradient_is_proved_harmless_or_refuted():
    objective = lambda x, t, p: (x - t) ** 2 / 2 + p * jnp.abs(x - 1)
    settings = {"alpha": 5, "epsilon": 0.01, "t_end": 2, **QUICK}
    bounds = {"C_xxx": 0, "C_xxt": 0, "C_xtt": 1}
    problem = TrackingProblem(objective=objective, state=0.0, parameters=1e-9, bounds=bounds, **settings)
    assert certify(sthybrid.simulate(problem)).outcome == "proved"
    result = sthybrid.simulate(problem, parameters=0.2)
    crossing = int(np.argmax(result.table.x[:, 0] > 1)) - 1
    assert certify(result).refuted_intervals[0] == crossing


def test_what_has_no_bound_or_no_samples_is_not_proved():
    assert certify(run("track_third_order", trigger="periodic", period=0.1)).outcome == "undecided"
    assert certify(sthybrid.simulate(PARABOLA, t_end=0)).outcome == "undecided"
    with pytest.raises(ModelError, match="summary"):
        certify(sthybrid.simulate(PARABOLA, keep="summary"))
    with pytest.raises(ModelError, match="result of a tracking run"):
        certify(PARABOLA)


def test_a_proof_that_contradicts_the_run_is_withdrawn(tmp_path):
    result = sthybrid.simulate(PARABOLA)
    proof, doubted = certify(result), dataclasses.replace(result, verdict="violated", violated_intervals=[2])
    certificate = certify(doubted)
    assert (proof.outcome, certificate.outcome) == ("proved", "undecided")
    assert certificate.message.startswith("Internal error") and "Proved" not in certificate.message
    with pytest.raises(ModelError, match="another run's"):
        sthybrid.save_run(doubted, tmp_path, certificate=proof)
    for name, content in run_files(doubted, proof).items():
        (tmp_path / name).write_bytes(content)
    assert sthybrid.load_run(tmp_path).certificate.outcome == "undecided"


def test_an_interval_that_rounding_blurs_is_given_up_without_a_search(monkeypatch):
    problem = PARABOLA.replace(t0=1.7e9, t_end=1.7e9 + 0.5, epsilon=1e-10, state=np.sin(1.7e9))
    problem.objective = lambda x, t: (x - jnp.sin(t)) ** 2 / 2
    result = sthybrid.simulate(problem)
    monkeypatch.setattr(LyapunovProof, "_proved", lambda *_: pytest.fail("a piece was tried"))
    certificate = certify(result)
    assert certificate.undecided_intervals == list(range(result.samples))
    assert "nearer origin" in certificate.message
