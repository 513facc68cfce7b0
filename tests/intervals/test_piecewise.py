"""Random objectives of x and t, piecewise ones included, against their values at 60 digits.

The truth is never differentiated in t. If |g''| <= b on a segment, then no second difference of g there
exceeds b, and a jump or a kink that an enclosure has overlooked breaks that at once.
"""

import functools
import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

import sthybrid
from sthybrid.compiler.kernels import kernel
from sthybrid.intervals.arithmetic import Interval
from sthybrid.tracking import messages
from sthybrid.tracking.objective import Objective
from sthybrid.tracking.proofs.segments import enclosed_along
from sthybrid.tracking.sampling.table import envelope_of
from sthybrid.tracking.triggers.base import trigger_named

SHARED = "exp expm1 log log1p sqrt cbrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc"
SHARED = [*SHARED.split(), "sign", "floor", "ceil"]
EXACT = SimpleNamespace(
    **{name: getattr(mp, name) for name in SHARED},
    **{"abs": abs, "min": min, "max": max, "round": mp.nint, "hypot": mp.hypot, "number": lambda c: +c},
    exp2=lambda u: 2**u,
    log2=lambda u: mp.log(u, 2),
    sigmoid=mp.sigmoid,
    softplus=lambda u: mp.log1p(mp.exp(u)),
    logaddexp=lambda a, b: mp.log(mp.exp(a) + mp.exp(b)),
    logsumexp=lambda *u: mp.log(sum(map(mp.exp, u))),
    norm=lambda *u: mp.norm(u),
    largest=max,
    product=lambda *u: mp.fprod(u),
    sums=lambda a, b: 2 * a + 3 * (a + b),
    clip=lambda u, low, high: min(max(u, low), high),
    mod=lambda a, b: a % b,
    where=lambda c, a, b: a if c else b,
    has_root=lambda u: u >= 0,
    has_log=lambda u: u > 0,
)
TRACED = SimpleNamespace(
    **{name: getattr(lax, name) for name in SHARED},
    **{name: getattr(jnp, name) for name in "abs round hypot exp2 log2 logaddexp clip mod where".split()},
    **{"min": jnp.minimum, "max": jnp.maximum, "sigmoid": jax.nn.sigmoid, "softplus": jax.nn.softplus},
    number=lambda c: c.astype(float),
    logsumexp=lambda *u: jax.nn.logsumexp(jnp.stack(u)),
    norm=lambda *u: jnp.linalg.norm(jnp.stack(u)),
    largest=lambda *u: jnp.max(jnp.stack(u)),
    product=lambda *u: jnp.prod(jnp.stack(u)),
    sums=lambda a, b: np.array([2.0, 3.0]) @ jnp.cumsum(jnp.stack([a, b])),
    has_root=lambda u: ~jnp.isnan(jnp.sqrt(u)),
    has_log=lambda u: jnp.isfinite(jnp.log(u)),
)


def of(name, argument):
    return lambda m, u, w: getattr(m, name)(argument(m, u)) + w


# Each is defined for all u and w.
SMOOTH = [
    *(of(name, lambda m, u: u) for name in "sin cos atan tanh asinh erf erfc sigmoid softplus".split()),
    *(of(name, lambda m, u: m.sin(u) / 2) for name in "exp exp2 expm1 sinh cosh tan asin acos atanh".split()),
    *(of(name, lambda m, u: 2 + u * u) for name in "log log2 log1p sqrt cbrt acosh".split()),
    lambda m, u, w: u * w - u / (1 + w**2),
    lambda m, u, w: (2 + m.sin(u)) ** m.cos(w) + (1 + u * u) ** -0.7,
    lambda m, u, w: m.hypot(1 + u * u, w) + m.norm(u, w, 1 + w * w),
    lambda m, u, w: m.logaddexp(u, w) + m.logsumexp(u, -w, u + w),
    lambda m, u, w: m.product(u, w, u) + m.sums(u, w),
]
# Each switches where s passes through 0, and a and b are its branches.
PIECEWISE = [
    lambda m, s, a, b: m.where(s < 0, a, b),
    lambda m, s, a, b: m.where((s > 0) & (s <= 0.05), a, b),
    lambda m, s, a, b: m.where((s >= 0) | (s < -1), m.where(s > 0.5, a, -a), b),
    lambda m, s, a, b: m.where(m.has_root(s), a, b),
    lambda m, s, a, b: m.where(m.has_log(s), a, b),
    lambda m, s, a, b: m.number(s > 0) * a + b,
    lambda m, s, a, b: m.abs(s) * a + b,
    lambda m, s, a, b: m.sign(s) * a + b,
    lambda m, s, a, b: m.max(s, 0.0) * a + b,
    lambda m, s, a, b: m.min(s, 0.0) ** 2 * a + m.max(s, 0.0) ** 2 * b,
    lambda m, s, a, b: m.abs(s) ** 1.5 * a + b,
    lambda m, s, a, b: m.largest(s, -s, s / 2) * a + b,
    lambda m, s, a, b: m.clip(s, 0.0, 0.7) * a + b,
    lambda m, s, a, b: m.floor(s) * a + b,
    lambda m, s, a, b: m.ceil(s) * a + b,
    lambda m, s, a, b: m.round(s + 0.5) * a + b,
    lambda m, s, a, b: m.mod(s, 1.5) * a + b,
]
SWITCHES = {"x": (1.0, 0.0), "t": (0.0, 1.0), "both": (1.0, -0.6)}
CASES = [(kind, variables) for kind in range(len(PIECEWISE)) for variables in SWITCHES]


@pytest.fixture(autouse=True)
def precise():
    with jax.enable_x64(True), mp.workdps(60):
        yield


def random_term(number):
    """A function of (m, x, t) with a switch at s = 0. Over all the cases, every operation occurs."""
    kind, variables = CASES[number]
    c, (in_x, in_t) = np.random.default_rng(number).uniform(-1, 1, 7).tolist(), SWITCHES[variables]

    def term(m, x, t):
        a = SMOOTH[number % len(SMOOTH)](m, c[0] * x + c[1] * t, c[2] * x + c[3])
        s = sum(weight * u for weight, u in ((in_x, x), (in_t, t)) if weight) - c[4] / 2
        return PIECEWISE[kind](m, s, a + 2 * x, c[5] * x * t + c[6])

    return term, (in_x, in_t, c[4] / 2)


def gradient(f, x, t):
    step = mp.mpf(10) ** -25
    return (f(EXACT, x + step, t) - f(EXACT, x - step, t)) / (2 * step)


# Each function switches in x, in t or in both, in turn. A wide run tries all three.
CHOSEN = [k for k in range(len(CASES)) if "STHYBRID_DRAWS" in os.environ or k % 3 == k // 3 % 3]


@pytest.mark.parametrize("number", CHOSEN, ids=lambda k: "{}-in-{}".format(*CASES[k]))
@pytest.mark.slow
def test_enclosures_along_a_segment(number):
    f, (in_x, in_t, level) = random_term(number)
    objective = Objective.of(
        sthybrid.TrackingProblem(objective=functools.partial(f, TRACED), state=0.0)
    ).written
    along = enclosed_along(objective, (0, 1, 2))

    def enclose(x, v, t, length):
        """Over the segment, and at its start on each branch that the segment meets."""
        whole = Interval(0.0 * length, length), Interval(t, t + length)
        over = lambda to: along(
            x[None], v[None], Interval(0.0 * to, to), Interval(t, t + to), np.zeros(0), whole
        )
        found, smooth = jax.lax.map(over, jnp.array([length, 0.0]))
        return found, True if smooth is None else smooth[0]

    compiled, random, bounded = kernel(object(), lambda: enclose), np.random.default_rng(number), 0
    for trial in range(24):
        # Multiples of 2^-20, so that t + length is exact. Every other segment runs across the switch.
        x, t, v, length = np.round(random.uniform([-2, -2, 1, 0.001], [2, 2, 2, 0.03]) * 2**20) / 2**20
        if trial % 2:
            shift = (level - in_x * x - in_t * t) / (in_x * v + in_t) - 0.37 * length
            x, t = x + v * shift, np.round((t + shift) * 2**20) / 2**20
        ends, smooth = compiled(*map(np.asarray, (x, v, t, length)))
        found, at_start = np.moveaxis(np.array(ends)[..., 0], -1, 0)
        taus = mp.linspace(0, length, 7)
        values = np.array([gradient(f, x + v * tau, t + tau) for tau in taus])
        for tau, value in zip(taus, values, strict=True):
            with np.errstate(invalid="ignore"):
                low, high = at_start[0] + at_start[1] * tau + found[2] * tau**2 / 2
            assert not (value < low - 1e-20 or value > high + 1e-20), trial
        for order, (low, high) in enumerate(found if smooth else found[:1]):
            quotients = np.diff(values, order) / taus[1] ** order
            assert not (min(quotients) < low - 1e-20 or max(quotients) > high + 1e-20), (trial, order)
        bounded += np.isfinite(found).all()
    assert bounded >= 3  # where a branch tests for NaN, only the defined side has bounds


@pytest.mark.parametrize("number", [0, 4, 17, 40], ids=lambda k: "{}-in-{}".format(*CASES[k]))
@pytest.mark.slow
def test_certificates(number, monkeypatch):
    monkeypatch.setattr(messages, "concavity", lambda setup: None)  # or a jump in x would end the run
    term, _ = random_term(number)
    f = lambda m, x, t: (x - 2 * m.sin(t)) ** 2 / 2 + term(m, x, t) / 20
    problem = sthybrid.TrackingProblem(
        objective=functools.partial(f, TRACED), state=-2.0, bounds={"C_xxx": 1, "C_xxt": 1, "C_xtt": 3}
    )
    result = sthybrid.simulate(
        problem, alpha=5, epsilon=1e-4, t0=-1.2, t_end=1.2, route="closed-form", keep="jumps"
    )
    certificate, table = sthybrid.certify(result), result.table
    V = lambda k, tau: gradient(f, table.x[k, 0] + table.v[k, 0] * tau, table.t[k] + tau) ** 2 / 2
    proved = set(range(len(table))) - {*certificate.refuted_intervals, *certificate.undecided_intervals}
    assert len(table) / 2 < len(proved) < len(table) and "Internal" not in certificate.message
    for k in proved:
        taus = np.linspace(0, table.step[k], 9)
        for tau, bound in zip(
            taus, trigger_named("third-order").bound(envelope_of(table, 5, 1e-4, k), taus), strict=True
        ):
            assert V(k, mp.mpf(tau)) <= bound + 2 * certificate.slack
    if witness := certificate.witness:
        assert V(witness.k, mp.mpf(witness.t) - table.t[witness.k]) > witness.bound


def bounds_of(objective, *names):
    problem = sthybrid.TrackingProblem(objective=objective, state=0.0, region=(-1, 1), t_end=2)
    return [bound.certified for bound in sthybrid.derive_bounds(problem, names=names).values()]


def test_a_switch_in_time_leaves_the_hessian_bounded():
    f = lambda x, t: jnp.where(t < 1, 1, 2) * x**2
    assert bounds_of(f, "m", "C_xx", "C_xt") == pytest.approx([2, 4, np.inf])


def test_a_switch_in_a_term_without_x_does_not_count():
    f = lambda x, t: ((x - jnp.sin(t)) ** 2 + jnp.floor(t)) / 2 - jnp.abs(t - 1)
    assert bounds_of(f, "C_xtt") == pytest.approx([1], rel=2e-3)
