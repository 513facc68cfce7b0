"""Drawn claims on arcs with closed forms, against their exact truth. STHYBRID_DRAWS draws more of them.

The state has a wave about an offset, a decay, a clock, a counter and a flag. The times at which each atom of
a claim changes are known, so the truth is known on every span between them.
"""

import math
import os
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import Automaton, Edge, Mode, simulate

DRAWS = int(os.environ.get("STHYBRID_DRAWS", "1"))
SPAN = 12  # in the model's unit of time
TICK = 2.5


def drawn_numbers(random):
    size = 10.0 ** random.choice([-120, -9, 0, 0, 7, 120])
    near_one = 1 + random.choice([-1, 1]) * 10.0 ** random.uniform(-6, -1)
    return {
        "unit": 10.0 ** random.choice([-6, 0, 0, 5]),
        "size": size,
        "offset": size * random.choice([0, 0, 1e4]),
        "level": random.choice([random.uniform(-1, 1), near_one, -near_one]),
        "rate": random.choice([0.3, 8]),
        "decayed": random.uniform(0, 1.2 * SPAN),
        "late": random.uniform(0, 1.2 * SPAN),
        "centre": random.uniform(1, SPAN - 1),
        "width": 10.0 ** random.uniform(-5, -1),
        "count": float(random.integers(0, 6)),
    }


def pulse(s, p):
    return (s["clock"] / p["unit"] - p["centre"]) / p["width"]


def in_pulse(u, p):
    return abs(u - p["centre"]) < p["width"]


def ticks(u):
    return math.floor(u / TICK)


# Each as the model has it, and in closed form at the time u, which counts units from the start.
ATOMS = [
    (lambda s, t, p: s["x"] <= p["offset"] + p["size"] * p["level"], lambda u, p: math.sin(u) <= p["level"]),
    (
        lambda s, t, p: abs(s["x"] - p["offset"]) < p["size"] * p["level"],
        lambda u, p: abs(math.sin(u)) < p["level"],
    ),
    (
        lambda s, t, p: s["z"] > p["size"] * jnp.exp(-p["rate"] * p["decayed"]),
        lambda u, p: u < p["decayed"],
    ),
    (lambda s, t, p: t - p["t0"] < p["late"] * p["unit"], lambda u, p: u < p["late"]),
    (lambda s, t, p: jnp.exp(-(pulse(s, p) ** 2)) > math.exp(-1), in_pulse),
    (lambda s, t, p: 1 / (1 + pulse(s, p) ** 6) > 0.5, in_pulse),
    (lambda s, t, p: jnp.where(abs(pulse(s, p)) < 1, s["n"] + 1, 0) > 0, in_pulse),
    (lambda s, t, p: s["n"] < p["count"], lambda u, p: ticks(u) < p["count"]),
    (lambda s, t, p: s["n"] <= p["count"], lambda u, p: ticks(u) <= p["count"]),
    (lambda s, t, p: s["n"] == p["count"], lambda u, p: ticks(u) == p["count"]),
    (lambda s, t, p: s["flag"] != 1, lambda u, p: ticks(u) % 2 == 0),
    (lambda s, t, p: s["flag"] * s["z"] > 0, lambda u, p: ticks(u) % 2 == 1),
    (lambda s, t, p: jnp.floor(s["clock"] / p["unit"] / p["late"]) < 1, lambda u, p: u < p["late"]),
]
CONNECTIVES = [
    (lambda a, b, c: a | b, lambda a, b, c: a or b),
    (lambda a, b, c: a | ~b, lambda a, b, c: a or not b),
    (lambda a, b, c: a & b, lambda a, b, c: a and b),
    (lambda a, b, c: ~(a & b), lambda a, b, c: not (a and b)),
    (lambda a, b, c: a ^ b, lambda a, b, c: a != b),
    (jnp.where, lambda a, b, c: b if a else c),
]


class Drawn(NamedTuple):
    claim: object
    truth: object


def drawn_claim(random, depth):
    if depth == 0:
        return Drawn(*ATOMS[random.integers(len(ATOMS))])
    traced, plain = CONNECTIVES[random.integers(len(CONNECTIVES))]
    parts = [drawn_claim(random, random.integers(depth)) for _ in range(3)]
    return Drawn(
        lambda s, t, p: traced(*(part.claim(s, t, p) for part in parts)),
        lambda u, p: plain(*(part.truth(u, p) for part in parts)),
    )


def first_failure(truth, p):
    changes = [
        *np.arange(0, SPAN, TICK),
        p["decayed"],
        p["late"],
        *(p["centre"] + np.array([-1, 1]) * p["width"]),
    ]
    if abs(p["level"]) < 1:
        angle = math.asin(p["level"])
        changes += [k * math.pi + sign * angle for k in range(5) for sign in (-1, 1)]
    changes = sorted(u for u in changes if 0 <= u < SPAN)
    ends = zip(changes, [*changes[1:], SPAN], strict=True)
    return next((low for low, high in ends if not truth((low + high) / 2, p)), None)


def flow(s, t, p):
    rates = {"x": s["v"], "v": p["offset"] - s["x"], "z": -p["rate"] * s["z"], "clock": p["unit"]}
    return {name: rate / p["unit"] for name, rate in rates.items()}


@pytest.mark.parametrize("seed", range(2 * DRAWS))
@pytest.mark.slow
def test_drawn_claims_get_their_exact_verdicts(seed):
    random = np.random.default_rng(seed)
    claims = {f"claim {k}": drawn_claim(random, 2) for k in range(10)}
    tick = Edge(
        "on", every=lambda p: TICK * p["unit"], reset=lambda s: {"n": s["n"] + 1, "flag": 1 - s["flag"]}
    )
    model = Automaton(
        state=dict.fromkeys(["x", "v", "z", "clock", "n", "flag"], 0.0),
        parameters=drawn_numbers(random) | {"t0": 0.0},
        modes={"on": Mode(flow)},
        edges=[tick],
        claims={name: drawn.claim for name, drawn in claims.items()},
    )
    verdicts = set()
    for _ in range(25):
        p = drawn_numbers(random)
        t0 = p["unit"] * random.choice([0, 0, -5, 1.7e9])
        state = {"x": p["offset"], "v": p["size"], "z": p["size"]}
        result = simulate(model, parameters=p | {"t0": t0}, state=state, t0=t0, t_end=t0 + SPAN * p["unit"])
        for claim in result.claims:
            first = first_failure(claims[claim.name].truth, p)
            assert claim.verdict == ("holds" if first is None else "violated"), (claim, p, t0)
            if first is not None:
                assert (claim.violated_at - t0) / p["unit"] == pytest.approx(first, abs=1e-5), (claim, p, t0)
            verdicts.add(claim.verdict)
    assert verdicts == {"holds", "violated"}
