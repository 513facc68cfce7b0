"""Relations between runs that must hold for any model, and so need no reference solver.

STHYBRID_DRAWS=8 makes the wide run.
"""

import functools
import os

import jax.numpy as jnp
import numpy as np
import pytest
from drawn import SPAN, Part, as_file, both_ways, drawn, in_python, nearly

from sthybrid import Automaton, Edge, Mode, fired, simulate

DRAWS = int(os.environ.get("STHYBRID_DRAWS", "1"))
pytestmark = pytest.mark.slow
GAPS = [0.0, *10.0 ** np.arange(-16, -8.5, 1 / DRAWS)]


class Drawn:
    def __init__(self, seed, folder):
        self.part, self.folder = drawn(seed), folder
        self.model = as_file(self.part, folder)

    @functools.cached_property
    def run(self):
        return finished(self.model)

    def check(self, other, suffix="", first=0, unit=1.0, second=1.0, origin=0.0):
        """The other run has the same events and the same end, in its own units."""
        for k in range(len(self.part.edges)):
            assert (times(other, first + k) - origin) / second == pytest.approx(times(self.run, k), abs=1e-6)
        self.check_end({name: other.state[name + suffix] / unit for name in self.part.state})

    def check_end(self, state):
        for name, value in state.items():
            assert value == pytest.approx(self.run.state[name], abs=1e-6), name


@pytest.fixture(scope="module", params=range(4 * DRAWS))
def case(request, tmp_path_factory):
    return Drawn(request.param, tmp_path_factory.mktemp("models"))


def finished(model, **changes):
    result = simulate(model, max_steps=100_000, **changes)
    assert result.status == "finished", result.message
    return result


def times(result, edge):
    return result.jump_times[np.array(result.arc.jump_edges) == str(edge)]


def test_two_copies_side_by_side_count_what_each_counts_alone(case):
    model = as_file(case.part + case.part.renamed("2"), case.folder)
    for gap in GAPS:
        both = finished(model, state=nearly(case.part.renamed("2"), gap).state)
        case.check(both)
        case.check(both, "2", len(case.part.edges))


def test_arrays_in_python_agree_with_the_scalars_of_a_file(case):
    model = in_python(case.part, [0.0] * 3)
    for gap in GAPS:
        starts = [nearly(case.part, own).state for own in (0, gap, -2 * gap)]
        state = {name: np.array([start[name] for start in starts]) for name in case.part.state}
        case.check_end(finished(model, state=state).state)


def test_an_added_counter_or_output_changes_nothing_else(case):
    first = next(iter(case.part.state))
    watchers = [edge[:3] + ({},) for edge in case.part.edges if edge[0] != "guard"]
    more = Part(
        {"clock": 0.0}, {"clock": "1"}, [*watchers, ("every", 0.1, "", {}), *both_ways("sin(7*clock)")]
    )
    case.check(finished(as_file(case.part + more, case.folder, f'size = "abs({first})"')))


@pytest.mark.parametrize(
    ("unit", "second", "origin"), [(1e-9, 1, 0), (3e7, 1e-6, 0), (1, 3600, 0), (1, 1, -7.3), (0.1, 60, 1e6)]
)
def test_other_units_and_another_origin_of_time_give_the_same_events(case, unit, second, origin):
    units = {"unit": unit, "second": second, "origin": origin}
    case.check(finished(case.model, parameters=units, t0=origin, t_end=origin + SPAN * second), **units)


def test_the_crossings_of_a_continuous_function_alternate(case):
    edges = case.part.edges
    for k in [k for k, edge in enumerate(edges) if edge[2] == "up"]:
        order = [name for name in case.run.arc.jump_edges if name in (str(k), str(k + 1))]
        assert order and all(a != b for a, b in zip(order, order[1:], strict=False))


@pytest.mark.parametrize("solver", ["radau", "dopri8", "picard", "tsit5", "kvaerno5"][: 2 + 3 * (DRAWS > 1)])
def test_another_stepper_gives_the_same_events(case, solver):
    assert "taylor" in case.run.solvers
    case.check(finished(case.model, solver=solver))


@pytest.mark.parametrize("each_compiler", ["optimised", "xla"][: 1 + (DRAWS > 1)], indirect=True)
@pytest.mark.parametrize("case", range(5 * DRAWS - 4), indirect=True)
def test_another_compiler_gives_the_same_events(case, each_compiler):
    case.check(finished(as_file(case.part, case.folder)))


@pytest.mark.parametrize("seed", range(3 * DRAWS))
def test_copies_that_converge_on_each_other_count_their_own_turns(seed):
    """The phases add up to a multiple of t, so in the end each is the mean."""

    random = np.random.default_rng(seed)
    start, pull, turns = random.uniform(0.5, 2.5, 4), 10 ** random.uniform(-1.7, 0), 300
    flow = lambda x, t, p: {"a": 1 + p * jnp.mean(jnp.sin(x["a"][None] - x["a"][:, None]), axis=1)}
    count = lambda x: {"n": x["n"] + fired()}
    edge = Edge("m", "m", crossing=lambda x: jnp.sin(x["a"]), direction="up", reset=count)
    ring = Automaton(
        state={"a": start, "n": np.zeros(4)}, parameters=pull, modes={"m": Mode(flow)}, edges=[edge]
    )
    result = finished(ring, t_end=2 * np.pi * turns, rtol=10 ** random.uniform(-12, -5))
    assert (result.state["n"].tolist(), result.warnings) == ([turns] * 4, ())
