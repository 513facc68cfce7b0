"""An automaton as the solver loop sees it: functions of flat vectors, chosen by the number of the mode."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.kernels import Kernel, kernel, remembered
from sthybrid.core.model import traced_once
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.engine.model.conditions import Conditions
from sthybrid.hybrid.engine.model.flows import Flows, choose
from sthybrid.hybrid.engine.model.functions import Functions
from sthybrid.hybrid.engine.model.jacobians import jacobian_pattern
from sthybrid.hybrid.engine.model.rereading import key_of_automaton, unless_unchanged
from sthybrid.hybrid.engine.model.strays import spoilt
from sthybrid.hybrid.engine.model.timers import NEVER, Moment, Timers
from sthybrid.hybrid.engine.model.wiring import Wiring, distinct, numbered
from sthybrid.numerics.keys import Key, fingerprints
from sthybrid.numerics.precision import Array
from sthybrid.numerics.sparse.shifted import ShiftedSystems, systems_for
from sthybrid.numerics.tracing.features import sudden_count
from sthybrid.numerics.tracing.instant import Beside, at_instant, on_clock, on_each_side
from sthybrid.numerics.tracing.rounding import Rounded, given
from sthybrid.numerics.tracing.singular import safely
from sthybrid.numerics.tracing.switches import STEPS, may_switch
from sthybrid.numerics.unstable import ClosedJaxpr

T = TypeVar("T")
_DIRECTIONS = {"up": 1, "down": -1, "both": 0}


class Traces(NamedTuple):
    """One entry for each mode, or for each edge."""

    flows: list[ClosedJaxpr]
    invariants: list[ClosedJaxpr]
    triggers: list[ClosedJaxpr]
    resets: list[ClosedJaxpr]


class Sizes(NamedTuple):
    """All that the code of the loop depends on, with the shapes of the wiring."""

    state: int
    watched: int  # event functions of conditions, with padding. Two for each switch follow them.
    switches: int
    timers: int
    has_events: bool  # if not, event location is left out of the loop
    has_exits: bool
    has_crossings: bool
    has_components: bool
    may_slide: bool

    @property
    def events(self) -> int:
        return self.watched + 2 * self.switches


class Firing(NamedTuple):
    """What a reset depends on besides (x, t, p). The last two are for the watched event functions."""

    edge: Array
    counts: Array  # the seed and j
    t0: Array
    signs: Array  # with which the edge is enabled
    crossed: Array  # the direction in which each is passing through zero, or 0


class System:
    """The traced functions of an automaton.

    In a trace, p is followed by the times at which the timers are due. Without them none is due.
    """

    def __init__(self, automaton: Automaton) -> None:
        names, edges = list(automaton.modes), automaton.edges
        self.size, self.timers = automaton.spec.layout.size, Timers(automaton)
        self._parameter_count = automaton.spec.parameter_layout.size
        functions = Functions(automaton, self.timers.count)
        self.exits = [
            [k for k, e in enumerate(edges) if e.source == name and e.causes not in ([], ["zeno"])]
            for name in names
        ]
        flows = [functions.of(mode.flow, "flow", name, name) for name, mode in automaton.modes.items()]
        invariants = [
            functions.of(mode.invariant, "invariant", name, name) for name, mode in automaton.modes.items()
        ]
        triggers = [
            functions.trigger(e, int(timer)) for e, timer in zip(edges, self.timers.of_edge, strict=False)
        ]
        shapes = [
            e.crossing and trigger.out_avals[0].shape for e, trigger in zip(edges, triggers, strict=True)
        ]
        resets = [functions.reset(edge, shape) for edge, shape in zip(edges, shapes, strict=True)]
        self.strays = [
            functions.strays([invariant, *(triggers[edge] for edge in exits)])
            for invariant, exits in zip(invariants, self.exits, strict=True)
        ]
        self.written_flows, flows = flows, list(map(spoilt, flows, self.strays))
        self.traces = Traces(flows, invariants, triggers, resets)
        # A composition has a copy of a component's edge for each mode of the others. They share one number
        # in `originals`, and their slots.
        self.originals = numbered(automaton.paths)
        self.slot_edges: list[int] = []  # for each slot of `Conditions`, the first edge that has it
        spans: dict[Any, slice] = {}
        for k, (shape, path) in enumerate(zip(shapes, automaton.paths, strict=True)):
            if shape is not None and path not in spans:
                spans[path] = slice(len(self.slot_edges), len(self.slot_edges) + math.prod(shape))
                self.slot_edges += [k] * math.prod(shape)
        self.slots = [spans.get(path) for path in automaton.paths]
        # Compiled code keeps its system, which must not keep the run's numbers: they may be tracers.
        self.modes, self.edges, self.paths = names, edges, automaton.paths
        self._most_watched, self._exact_resets = (
            automaton.conduct.most_watched,
            automaton.conduct.exact_resets,
        )
        self._resets_restart_waits = automaton.conduct.resets_restart_waits
        self._directions = [_DIRECTIONS[edge.direction] for edge in edges]
        self.key_without_jumps, self.key = self._keys()

    def _keys(self) -> Iterator[Key]:
        """The first outlasts a change of a reset."""
        flows, invariants, triggers, resets = self.traces
        wiring = self.exits, self.slot_edges, self._directions, self.paths, self._most_watched
        jumps = [
            (
                self.modes.index(e.source),
                self.modes.index(e.target),
                bool(e.stop),
                e.reset is None,
                e.timing,
                e.has_varying_wait,
            )
            for e in self.edges
        ]
        return fingerprints(
            (distinct([*flows, *invariants, *triggers]), wiring, self.timers.count),
            (
                distinct([*resets, *self.timers.schedules, *self.timers.waits.values()]),
                jumps,
                self._exact_resets,
                self._resets_restart_waits,
            ),
        )

    @property
    def all_traces(self) -> list[ClosedJaxpr]:
        return [*itertools.chain(*self.traces), *self.timers.schedules, *self.timers.waits.values()]

    def with_more_parameters(self, count: int, widened: Callable[[ClosedJaxpr], ClosedJaxpr]) -> "System":
        """A copy in which each trace is `widened`, to take a p that is longer by `count`."""
        wider = copy.copy(self)
        System._widen(wider, count, widened)
        return wider

    def _widen(self, count: int, widened: Callable[[ClosedJaxpr], ClosedJaxpr]) -> None:
        """Change a copy that nobody else holds, and of which nothing has been worked out yet."""
        each = lambda traces: list(map(widened, traces))
        self._parameter_count += count
        self.traces = Traces(*map(each, self.traces))
        self.written_flows = each(self.written_flows)
        self.strays = [[own._replace(is_lost=widened(own.is_lost)) for own in mode] for mode in self.strays]
        self.timers = copy.copy(self.timers)
        self.timers.schedules = each(self.timers.schedules)
        self.timers.waits = {k: widened(wait) for k, wait in self.timers.waits.items()}
        self.key_without_jumps, self.key = self._keys()

    @classmethod
    def of(cls, automaton: Automaton) -> "System":
        read: Callable[[], System] = partial(cls, automaton)
        if automaton.spec.origin is None:
            read = partial(unless_unchanged, automaton.spec, partial(key_of_automaton, automaton), read)
        return traced_once(automaton.spec, read)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """One of the functions of `calls.py`."""
        return function(self, *arguments)

    @cached_property
    def flows(self) -> Flows:
        """The flows with their switches held, as the solver loop takes them."""
        conditions = [
            [invariant, *(self.traces.triggers[edge] for edge in exits)]
            for invariant, exits in zip(self.traces.invariants, self.exits, strict=True)
        ]
        return self._shared("flows", lambda: Flows(self.traces.flows, conditions, not self._most_watched))

    @cached_property
    def conditions(self) -> Conditions:
        return self._shared("conditions", lambda: Conditions(self, self._directions, self._most_watched))

    @cached_property
    def wiring(self) -> Wiring:
        return self._shared("wiring", lambda: Wiring.of(self))

    @cached_property
    def shifted_systems(self) -> ShiftedSystems:
        """How an implicit step computes the Jacobian of the flow, and solves its linear systems."""
        return self._shared("shifted systems", lambda: systems_for(jacobian_pattern(self.flows)))

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(
            self.size,
            self.conditions.count,
            self.flows.count,
            self.timers.size,
            has_events=bool(self.conditions.size or self.flows.count),
            has_exits=any(self.exits),
            has_crossings=bool(self.slot_edges),
            has_components=bool(self.wiring.components.any()),
            may_slide=self.flows.most_sliding > 0,
        )

    @property
    def hides_pulses(self) -> bool:
        """Whether a flow has more pulses than are watched, so that only many samples of it could meet one."""
        return any(sudden_count(held.fixed) > self._most_watched > 0 for held in set(self.flows.by_mode))

    @cached_property
    def resets_switch(self) -> list[bool]:
        """For each edge, whether a switch could make its reset jump."""
        found = {
            id(reset): not self._exact_resets and may_switch(reset, STEPS)
            for reset in distinct(self.traces.resets)[0]
        }
        return [found[id(reset)] for reset in self.traces.resets]

    def _shared(self, part: str, make: Callable[[], T]) -> T:
        """Python functions are traced for each run, but analysed again only if a trace has changed."""
        return remembered((part, self.key), make)

    def first_due(
        self, t0: Array | float, p: np.ndarray, moment: Moment
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """For the host: `Timers.first` and `Timers.values`."""
        if not self.timers.count:
            return np.full(self.timers.size, NEVER), []
        due, values = self.first_due_kernel(np.asarray(t0), p, moment)
        return np.asarray(due), list(map(np.asarray, values))

    @property
    def first_due_kernel(self) -> Kernel:
        timers = self.timers
        both = lambda t0, p, moment: (timers.first(t0, p, moment), timers.values(p))
        return kernel(("first due", self.key), lambda: both)

    def with_timers(self, p: Array) -> Array:
        missing = self._parameter_count + self.timers.count - len(p)
        return jnp.concatenate([p, np.full(missing, NEVER)]) if missing > 0 else p[: len(p) + missing]

    def flow(self, mode: Array, x: Array, t: Array, p: Array) -> Array:
        """The flow as it was written."""
        return choose(mode, self.traces.flows, lambda flow, *at: safely(flow)(*at), x, t, self.with_timers(p))

    def reset(
        self,
        x: Array,
        t: Array,
        p: Array,
        firing: Firing,
        k: Array | None = None,
        beside: Beside | None = None,
    ) -> Array:
        """The state after a jump, in agreement with the branches k that its edge saw.

        With `beside` it has a row for each side of the sliding surfaces.
        """
        known: dict[Any, Callable[..., Array]] = {}
        choices = []
        for number, (reset, slots, edge) in enumerate(
            zip(self.traces.resets, self.slots, self.edges, strict=True)
        ):
            source = self.modes.index(edge.source)
            seen = self.conditions.seen_by(source, number) if self.resets_switch[number] else None
            choices.append(
                known.setdefault((id(reset), repr((slots, seen))), partial(_reset, reset, slots, seen))
            )
        at = x, t, self.with_timers(p), firing, self.conditions.fired(firing.edge, firing.crossed), k, beside
        return choose(firing.edge, choices, lambda use, *at: use(*at), *at) if choices else x


def _reset(reset: ClosedJaxpr, slots: slice | None, seen: Any, *at: Any) -> Array:
    x, t, p, firing, fired, k, beside = at
    more = [firing.counts, *([fired[slots].astype(float).reshape(reset.in_avals[-1].shape)] if slots else [])]
    if seen is None:
        after = safely(reset)(x, t, p, *more)
        return after if beside is None else jnp.broadcast_to(after, beside.sides.shape)
    signs = {key: firing.signs[place] for key, place in seen[0].items()}
    held = {key: k[place] for key, place in seen[1].items() if k is not None}
    given_here = [given(x), on_clock(t, firing.t0), given(p), *map(Rounded, more)]
    known = reset, given_here, signs, held
    return at_instant(*known) if beside is None else on_each_side(*known, beside)
