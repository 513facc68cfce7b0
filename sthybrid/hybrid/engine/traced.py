"""Runs inside jax.jit, vmap and differentiation, where results must be arrays of a fixed shape.

The host makes each such run as it makes a plain one. `compiler/transformable.py` hands it the numbers.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced
from sthybrid.compiler.jets import Form, Jet
from sthybrid.compiler.transformable import computed
from sthybrid.core.chosen import chosen_times
from sthybrid.core.derived import Derivations
from sthybrid.core.model import is_under_transformation, respecified
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.claims.formulas import Formulas
from sthybrid.hybrid.engine.derivatives.run import DifferentiatedRun, Seeds
from sthybrid.hybrid.engine.events.unseen import check_order
from sthybrid.hybrid.engine.model.closures import Closure, tracers_in
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.timers import Moment
from sthybrid.hybrid.engine.run import ended
from sthybrid.hybrid.engine.sized import SizedResult, SizedRun
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.precision import Array, as_reals
from sthybrid.numerics.unstable import ClosedJaxpr, ShapedArray, jaxpr_as_fun

RECORDED_JUMPS = 1000  # unless max_jumps is set
_MAY_BE_TRACED = ("t0", "t_end", "rtol", "atol", "max_step", "seed")


class TracedResult(NamedTuple):
    """A run as arrays. Those over jumps have max_jumps entries, or 1000, and hold NaN from entry j on.

    After a failure `state` is NaN, and so are its derivatives and those of `t`.
    """

    status: Array  # a Status number
    t: Array
    j: Array
    mode: Array  # the index of the mode
    state: Any
    jump_times: Array
    before: Any  # the states, with the jumps along the first axis of every leaf
    after: Any
    states: Any = None  # at the times of t_eval, if that is set
    # The outcome of the claims, if there are any.
    margin: Array | None = None
    violated_at: Array | None = None
    holds: Array | None = None


class Sources(NamedTuple):
    """Where the numbers of an automaton come from, if its own have been worked out from fewer.

    Each entry that varies costs a derivative, and all that are worked out from a traced number vary.
    """

    x: list[Array]  # as `Spec.pieces_of` gives them
    p: list[Array]
    start: ClosedJaxpr | None = None  # the initial state as a function of (x, t0, p), if it is not x itself


def needs_tracing(automaton: Automaton, system: System) -> bool:
    return is_under_transformation(automaton) or bool(tracers_in(_traces(automaton, system)))


def _traces(automaton: Automaton, system: System) -> list[ClosedJaxpr]:
    claims = Formulas.of(automaton).by_claim if automaton.claims else []
    return [*system.all_traces, *itertools.chain(*claims)]


def run_traced(automaton: Automaton, system: System, sources: Sources | None = None) -> TracedResult:
    """The run of a pinned automaton that `needs_tracing`."""
    spec, settings = automaton.spec, automaton.settings
    if is_traced(settings["max_jumps"]) or is_traced(settings["max_steps"]):
        raise ModelError(
            "max_jumps and max_steps set the size of the run, so they cannot be traced by jit, vmap or grad. "
            "Give them as plain Python integers."
        )
    times = chosen_times(settings)
    x, p, start = sources or Sources(spec.pieces_of(spec.x0), spec.pieces_of(spec.p))
    traces = _traces(automaton, system)
    closure = Closure(tracers_in(traces if start is None else [*traces, start]))
    if start is not None and closure.size:
        start = closure.widened(start)
    # Each piece is an argument of its own, so that only those that vary cost a derivative.
    numbers = {
        "x0": x,
        "p": [*closure.numbers, *p],
        "times": [np.zeros(0) if times is None else times],
        **{name: [settings[name]] for name in _MAY_BE_TRACED if name in settings},
    }
    names = [name for name, leaves in numbers.items() for _ in leaves]
    time_count = None if times is None else len(times)
    runs = _Runs(_without_tracers(automaton, system, closure), start, names, time_count)
    return runs.shaped(computed(runs, *map(as_reals, itertools.chain(*numbers.values()))))


def _without_tracers(automaton: Automaton, system: System, closure: Closure) -> Automaton:
    """The automaton with its traces, and without the numbers that each run is given."""
    traces: dict[str, object] = {"functions": system}
    if automaton.claims:
        traces["claims"] = formulas = Formulas.of(automaton)
    if closure.size:
        traces["functions"] = system.with_more_parameters(closure.size, closure.widened)
    if closure.size and automaton.claims:
        traces["claims"] = Formulas([list(map(closure.widened, own)) for own in formulas.by_claim])
    given = {
        key: value for key, value in automaton.spec.given.items() if key not in (*_MAY_BE_TRACED, "t_eval")
    }
    return respecified(
        automaton,
        x0=np.zeros(0),
        p=np.zeros(0),
        traced_pieces=(),
        given=given | {"keep": "summary"},
        origin=None,
        derivations=Derivations(),
        is_pinned=True,
        traces=traces,
    )


class _Runs:
    """The runs of an automaton as a `Computation`. `names` says to which number each argument belongs."""

    def __init__(
        self, automaton: Automaton, start: ClosedJaxpr | None, names: Sequence[str], time_count: int | None
    ) -> None:
        self._start, self._start_key = start, fingerprint(start)
        self._automaton, self._system = automaton, System.of(automaton)
        self._names, self._time_count = names, time_count
        self._rows: int = automaton.spec.given.get("max_jumps", RECORDED_JUMPS)
        example = SizedResult.refused(automaton, self._rows, time_count or 0, Form(0))
        self.results = [ShapedArray(jet.shape[1:], jet.dtype) for jet in self._leaves(example)]

    def check(self, order: int) -> None:
        check_order(self._system, order)

    def __call__(
        self, form: Form, seeds: Iterable[list[Jet]], varying: frozenset[int]
    ) -> Iterator[list[Jet]]:
        moving, first = frozenset(self._names[k] for k in varying), None
        for arguments in seeds:
            outcome = self._outcome(form, self._joined(arguments), moving)
            first = first or outcome
            yield self._leaves(outcome.as_far_as_it_matches(first))

    def _joined(self, arguments: Sequence[Jet]) -> dict[str, Jet]:
        """The jet of each number as a vector."""
        leaves: dict[str, list[Jet]] = {}
        for name, jet in zip(self._names, arguments, strict=True):
            leaves.setdefault(name, []).append(jet.reshape(len(jet), -1))
        return {name: np.concatenate(own, axis=1) for name, own in leaves.items()}

    def _outcome(self, form: Form, numbers: Mapping[str, Jet], moving: frozenset[str]) -> SizedResult:
        x0, p, times = self._initial_state(form, numbers, moving), numbers["p"], numbers["times"]
        settings = {name: numbers[name][0].item() for name in _MAY_BE_TRACED if name in numbers}
        automaton = respecified(
            self._automaton, x0=x0[0], p=p[0], given={**self._automaton.spec.given, **settings}
        )
        if not _can_start(automaton, self._system):
            return SizedResult.refused(automaton, self._rows, len(times[0]), form)
        if not moving:
            return ended(partial(SizedRun, automaton, self._system, self._rows, times[0])).outcome()
        seeds = Seeds(form, x0, p, numbers["t0"][:, 0], numbers["t_end"][:, 0], times, moving)
        return ended(partial(DifferentiatedRun, automaton, self._system, self._rows, seeds)).outcome()

    def _initial_state(self, form: Form, numbers: Mapping[str, Jet], moving: frozenset[str]) -> Jet:
        if (start := self._start) is None:
            return numbers["x0"]

        def stage(varying: dict[str, Array], values: dict[str, Array]) -> tuple[Array, None]:
            given = values | varying
            return jaxpr_as_fun(start)(given["x0"], given["t0"][0], given["p"])[0], None

        values = {name: numbers[name][0] for name in ("x0", "t0", "p")}
        varying = {name: numbers[name] for name in values if name == "x0" or name in moving}
        return np.array(form.through(("start", self._start_key), lambda: stage, varying, values)[0])

    def shaped(self, leaves: Sequence[Array]) -> TracedResult:
        """The result that has these `results`."""
        given = iter(leaves)
        state = lambda: self._automaton.spec.layout.with_leaves(given)
        status, t, j, mode = itertools.islice(given, 4)
        result = TracedResult(status, t, j, mode, state(), next(given), state(), state())
        if self._time_count is not None:
            result = result._replace(states=state())
        if self._automaton.claims:
            result = result._replace(margin=next(given), violated_at=next(given), holds=next(given))
        return result

    def _leaves(self, o: SizedResult) -> list[Jet]:
        """In the order in which `shaped` takes them."""
        split = self._automaton.spec.layout.split
        whole = lambda number: np.array([number], np.int32)
        leaves = [whole(o.status), o.t, whole(o.j), whole(o.mode), *split(o.x)]
        leaves += [o.jump_times, *split(o.before), *split(o.after)]
        if self._time_count is not None:
            leaves += split(o.states)
        if self._automaton.claims:
            leaves += [o.margin, o.violated_at, np.array([o.holds])]
        return leaves


def _can_start(automaton: Automaton, system: System) -> bool:
    """A plain run would have raised an error otherwise, which a traced one cannot do."""
    spec, settings = automaton.spec, automaton.settings
    if not (np.isfinite(spec.x0).all() and -np.inf < settings["t0"] <= settings["t_end"] < np.inf):
        return False
    moment = Moment.of(spec.x0, system.modes.index(settings["mode"]), settings["seed"])
    due, values = system.first_due(settings["t0"], spec.p, moment)
    try:
        system.timers.check(values)
        system.timers.check_waits(due)
    except ModelError:
        return False
    return True
