"""Proofs over breaks, against values at 60 digits. The targets are drawn to be hard for floats."""

import functools
import os
from types import SimpleNamespace

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from sthybrid import Stepper, Table, TrackingProblem, certify, simulate
from sthybrid.tracking.breaks import Breaks, most_left_out
from sthybrid.tracking.sampling.table import envelope_of
from sthybrid.tracking.setup import trigger_of

EXACT = SimpleNamespace(
    **{name: getattr(mp, name) for name in ("cos", "sin", "tanh", "floor", "exp", "log")},
    where=lambda c, a, b: a if c else b,
    minimum=min,
    count=lambda rows, u: sum(row < u for row in rows),
)
TRACED = SimpleNamespace(
    **{
        name: getattr(jnp, name) for name in ("cos", "sin", "tanh", "floor", "exp", "log", "where", "minimum")
    },
    count=lambda rows, u: jnp.searchsorted(jnp.stack(rows), u),
)


def pulse(random):
    start = 1.7e9 + random.uniform(1, 2)
    return 1.7e9, [start, start + np.spacing(start) * random.integers(3, 400)]


# Each kind has a target of (m, t, a, b), a draw of t0 and [a, b], and the times that deserve a look.
KINDS = {
    "moving rows": (
        lambda m, t, a, b: 3.0 - 3 * m.minimum(m.count([1 + m.cos(t - a), 9 + m.cos(t)], 2 - b) * 1.0, 1.0),
        lambda random: (0.0, [random.uniform(1, 2), 10 ** random.uniform(-14, -6)]),
        lambda a, b: [a, a - (2 * b) ** 0.5, a + (2 * b) ** 0.5],
    ),
    "a pulse in Unix time": (
        lambda m, t, a, b: m.where((t > a) & (t < b), 3.0, 0.0),
        pulse,
        lambda a, b: [a, (a + b) / 2, b],
    ),
    "saturation": (
        lambda m, t, a, b: m.where(m.tanh(a * t) < 1, b, 0.0),
        lambda random: (0.0, [random.uniform(3, 30), random.choice([0.05, 3])]),
        lambda a, b: [min(19.1 / a, 3), 3],
    ),
    "a term that floats absorb": (
        lambda m, t, a, b: m.where(1 + m.exp(-a * t) > 1, b, 0.0),
        lambda random: (0.0, [random.uniform(10, 50), random.choice([0.05, 3])]),
        lambda a, b: [min(37 / a, 3), 3],
    ),
    "breaks that nearly coincide": (
        lambda m, t, a, b: m.floor(t / a) - m.where(t >= b, 2.0, 0.0) + m.where(m.sin(t) > 0.5, 1.0, 0.0),
        lambda random: (
            0.0,
            [a := random.uniform(0.5, 0.9), 3 * a + np.spacing(3 * a) * random.integers(-20, 20)],
        ),
        lambda a, b: [3 * a, b, np.pi / 6],
    ),
}


def problem_of(kind, t0, p, **settings):
    target = functools.partial(KINDS[kind][0], TRACED)
    return TrackingProblem(
        objective=lambda x, t, p: (x - target(t, p[0], p[1])) ** 2 / 2,
        **{"state": 0.0, "alpha": 5, "epsilon": 0.01, "t0": t0, "t_end": t0 + 3, "trigger": "lookahead"}
        | settings,
        parameters=p,
        keep="jumps",
    )


def excesses(kind, result):
    """V less its bound, for each interval, at times that no stated allowance excuses."""
    table, p = result.table, result.model.parameters.tolist()
    ends = np.append(table.t[1:], result.t)
    near = [t + np.spacing(t) * k for t in KINDS[kind][2](*p) for k in (-50, -3, -1, 0, 1, 3, 50)]
    for k, (start, end) in enumerate(zip(table.t, ends, strict=True)):
        margin = 2 * np.spacing(end) if kind == "a pulse in Unix time" else most_left_out(end, 5)
        for t in (t for t in [*np.linspace(start, end, 9), *near] if start + margin <= t <= end - margin):
            with mp.workdps(60):
                x = table.x[k, 0] + table.v[k, 0] * (mp.mpf(t) - start)
                V = float((x - KINDS[kind][0](EXACT, mp.mpf(t), *map(mp.mpf, p))) ** 2 / 2)
            yield (
                k,
                V - trigger_of(result.model).bound(envelope_of(table, 5, 0.01, k), t - start) * (1 + 1e-5),
            )


@pytest.mark.parametrize("trigger", ["lookahead", "local"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_no_step_and_no_proof_passes_over_a_violation(kind, trigger):
    random, finished = np.random.default_rng(0), 0
    for _ in range(8 * int(os.environ.get("STHYBRID_DRAWS", 1))):
        result = simulate(problem_of(kind, *KINDS[kind][1](random), trigger=trigger))
        assert max(excess for _, excess in excesses(kind, result)) < 1e-9, result.model.parameters
        certificate = certify(result)
        assert certificate.left_out <= 2 * result.samples * most_left_out(result.t, 5)
        verdict = "holds" if result.status == "finished" else "none"  # a run that fails never holds
        assert (result.verdict, certificate.outcome) == (verdict, "proved"), result.model.parameters
        assert result.status == "finished" or "rounding of its threshold" in result.message
        finished += result.status == "finished"
    assert finished >= 3


@pytest.mark.parametrize("kind", ["moving rows", "a pulse in Unix time"])
@pytest.mark.parametrize("hints", [True, False], ids=["with hints", "with none"])
def test_a_certificate_finds_the_pulse_that_a_run_missed(kind, hints, monkeypatch):
    t0, p = (0.0, [2.3, 1e-10]) if kind == "moving rows" else (1.7e9, [1700000001.2345, 1700000001.234502])
    blind = simulate(problem_of(kind, t0, [t0 - 9, p[1] * (t0 == 0) - 1]))
    vars(blind)["model"] = problem_of(kind, t0, p)
    if not hints:
        one_span = lambda self, start, end, p: (np.array([end]), np.array([True]), np.array([False]))
        monkeypatch.setattr(Breaks, "spans", one_span)
    certificate = certify(blind)
    assert certificate.outcome == "refuted" and pytest.approx(4.5) == certificate.witness.V


def test_a_stepper_stops_at_both_ends_of_a_pulse():
    start, end = 1700000001.2345, 1700000001.234502
    stepper = Stepper(problem_of("a pulse in Unix time", 1.7e9, [start, end]))
    assert [stepper(0.0, 1.7e9)[1], stepper(0.0, start)[1]] == [start, end]


STEPS = Table([0, 1, 2, 3, 4], [0, 0, 1, 1, 0])
ORDINARY = {
    "a flat piece of a table": (lambda t: jnp.where(STEPS(t) > 0, 1.0, 0.0), [1, 4]),
    "a square wave": (lambda t: jnp.floor(t) % 2, [1, 2, 3, 4]),
    "a graze": (lambda t: jnp.clip(jnp.cos(t), -1, 1) + jnp.maximum(t, jnp.sin(t)), []),
    "t on both sides": (lambda t: jnp.floor(t - 0.7 * t), [10 / 3]),
    "an idle switch": (lambda t: jnp.where(t > 2, jnp.floor(jnp.sqrt(t - 1.5)), 0), [2.5]),
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.slow
def test_a_switch_that_enclosures_find_hard_stops_no_ordinary_run(name):
    target, jumps = ORDINARY[name]
    problem = TrackingProblem(
        objective=lambda x, t: (x - target(t)) ** 2 / 2, state=0.0, alpha=5, epsilon=0.01
    )
    result = simulate(problem, t_end=4.9, trigger="lookahead", keep="jumps")
    certificate = certify(result)
    assert (result.status, certificate.outcome) == ("finished", "proved") and certificate.left_out < 1e-11
    assert result.restart_times == pytest.approx(jumps, abs=1e-12)
    assert ("leaves out" in certificate.message) == (certificate.left_out > 0)


@pytest.mark.slow
def test_a_branch_of_x_may_be_undefined_where_it_is_not_taken():
    f = lambda x, t: jnp.where(t > 2, (x - jnp.log(t - 1)) ** 2, x**2)
    result = simulate(TrackingProblem(objective=f, state=1.0, alpha=5, epsilon=0.01, t_end=5), keep="jumps")
    assert certify(result).outcome == "proved" and abs(result.state - np.log(4)) <= 0.02**0.5 / 2
