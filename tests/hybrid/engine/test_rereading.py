"""A Python model is read again for each run, and analysed again only if it has changed."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import sthybrid
from sthybrid import Automaton, Edge, Mode, PrecisionWarning, simulate
from sthybrid.hybrid.engine.model import system


def test_each_change_is_seen_and_nothing_else_is_analysed(monkeypatch):
    own = {"rate": 1.0, "name": "x", "level": np.array([2.0]), "gain": 0.25, "period": 10.0}
    model = Automaton(
        state={"x": 1.0, "y": 1.0},
        modes={"m": Mode(lambda s: {own["name"]: own["rate"] * s[own["name"]]})},
        edges=[
            Edge(
                "m",
                "m",
                crossing=lambda s: s["x"] - own["level"],
                reset=lambda s: {"x": (own["gain"] * sthybrid.fired()).sum()},
            ),
            Edge("m", "m", every=lambda p: own["period"], reset=lambda s: {"y": 0.0}),
        ],
        t_end=1,
    )
    made, read = [], system.Timers
    monkeypatch.setattr(system, "Timers", lambda automaton: made.append(1) or read(automaton))

    def check(x, y):
        for _ in range(2):
            assert simulate(model).state == pytest.approx({"x": x, "y": y})
        count = len(made)
        assert simulate(model, state={"y": 2}).status == "finished" and len(made) == count

    check(math.e / 8, 1)
    own["gain"] = 0.5
    check(math.e / 4, 1)
    own["level"][0] = 9
    check(math.e, 1)
    own["rate"] = 2.0
    check(math.e**2, 1)
    own["name"] = "y"
    check(1, math.e**2)
    own["period"] = 0.5
    check(1, 0)


def test_a_model_that_warns_does_so_in_every_run():
    single = np.float32([0.1, 0.2])
    model = Automaton(state=1.0, modes={"m": Mode(lambda x: -jnp.sum(x * single))}, t_end=1)
    for _ in range(4):
        with pytest.warns(PrecisionWarning, match="float32"):
            simulate(model)


def decay(x):
    return -x


def test_a_model_that_has_run_can_be_pickled():
    model = Automaton(state=1.0, modes={"m": Mode(decay)}, t_end=1)
    ends = [simulate(model).state for _ in range(3)]
    assert simulate(pickle.loads(pickle.dumps(model))).state == ends[-1]
