"""Hybrid automata: modes that flow, and edges that jump.

Every function here takes (x), (x, t) or (x, t, p): the state, the time and the parameters. Where the state
is a dictionary, a flow or a reset returns only the variables that it changes.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import ANY_MODE, EDGE_TIMES, TIMINGS, Number, Word, is_traced
from sthybrid.base.times import as_floats
from sthybrid.core.model import Model
from sthybrid.numerics.tracing.functions import argument_count

if TYPE_CHECKING:
    from sthybrid.hybrid.driver import AutomatonDriver

Function = Callable[..., Any]
DIRECTIONS = Word(("both", "up", "down"))


@dataclass(frozen=True)
class Mode:
    """One way in which an automaton flows.

    Args:
        flow: The derivative of the state, as a function of (x), (x, t) or (x, t, p). Where the state is a
            dictionary, it returns only the variables that move. Without a flow the state is constant.
        invariant: A condition on the same arguments. The state may flow only while it holds.

    Example:
        >>> air = sthybrid.Mode(flow=lambda x: {"h": x["v"], "v": -9.81}, invariant=lambda x: x["h"] >= 0)
    """

    flow: Function | None = None
    invariant: Function | None = None


@dataclass(frozen=True)
class Edge:
    """A jump from one mode to another, or to the same.

    Exactly one of guard, crossing, zeno, at, every and after sets it off.

    A guard, crossing or reset takes (x), (x, t) or (x, t, p): the state, the time and the parameters.
    In place of its numbers, at, every, first or after may be a function of p.

    Args:
        source: The name of the mode that it leaves, a list of such names, or "*" for any mode.
        target: The name of the mode that it enters. Without one, the run stays in its mode.
        guard: A condition. The edge fires at the first instant at which it holds.
        crossing: A number. The edge fires when it changes sign during a flow. For an array, it fires when
            any entry does, and the reset can ask `fired()` which.
        direction: For a crossing: "up", "down" or "both".
        zeno: If True, the edge fires where jumps through `source` accumulate. The run goes on from their
            limit.
        at: A list of times. The edge fires once at each, if the run is then in `source`.
        every: A period. The edge fires likewise at t0 + every, t0 + 2 every, and so on.
        first: With every, the time of the first tick. The others follow it at that period.
        after: A duration. The edge fires when the run has been in `source` for that long. It may also be a
            function of (x, t) or (x, t, p), which is computed when the wait starts, and may draw.
        stop: If True, the run ends after this jump, with the status "stopped".
        label: In `compose`, edges of several components with one label fire together. An edge with a label
            may have nothing to set it off, and then only follows the others.
        reset: The state after the jump, or a dictionary of the variables that change. By default none does.
        name: What results and messages call the edge; by default "source → target".

    Example:
        >>> sthybrid.Edge("air", "air", crossing=lambda x: x["h"], reset=lambda x: {"v": -x["v"] / 2}).name
        'air → air'
    """

    source: Any
    target: Any = None
    _: KW_ONLY
    guard: Function | None = None
    crossing: Function | None = None
    direction: str = "both"
    zeno: bool = False
    reset: Function | None = None
    name: str = ""
    at: Any = None
    every: Any = None
    after: Any = None
    stop: bool = False
    label: str = ""
    first: Any = None

    @property
    def timing(self) -> str | None:
        """Which of "at", "every" and "after" sets it off, if any does."""
        return next((key for key in TIMINGS if getattr(self, key) is not None), None)

    @property
    def has_varying_wait(self) -> bool:
        """Whether `after` is a function of the state and the time, and not of p alone."""
        return callable(self.after) and argument_count(self.after) > 1

    @property
    def is_scheduled(self) -> bool:
        """Whether its times are read from p, so that no error of the state enters them."""
        return self.timing is not None and not self.has_varying_wait

    @property
    def causes(self) -> list[str]:
        given = [key for key in ("guard", "crossing", *TIMINGS) if getattr(self, key) is not None]
        return [*given, "zeno"] if self.zeno else given

    def __post_init__(self) -> None:
        if isinstance(self.source, set):  # its order differs from one process to the next
            object.__setattr__(self, "source", sorted(self.source, key=str))
        is_several = isinstance(self.source, list | tuple)
        object.__setattr__(self, "source", tuple(self.source) if is_several else self.source)
        ends = [", ".join(map(str, self.source)) if is_several else self.source]
        ends.append(ends[0] if self.target is None else self.target)
        object.__setattr__(self, "name", self.name or f"{ends[0]} → {ends[1]}")
        object.__setattr__(self, "direction", DIRECTIONS(f"Edge {self.name!r}: direction", self.direction))
        if len(self.causes) > 1 or not (self.causes or self.label):
            raise ModelError(
                f"Edge {self.name!r} needs exactly one of these arguments, to say when it fires: guard, "
                "crossing, zeno, at, every or after."
            )
        for key in EDGE_TIMES:
            given = getattr(self, key)
            if given is None or callable(given) or is_traced(given):
                continue  # it has no numbers to check yet
            if np.ravel(given).dtype.kind in "mM":  # NumPy's durations and dates
                given = as_floats(key, given)
            numbers = [Number()(f"Edge {self.name!r}: {key}", x) for x in np.ravel(given).tolist()]
            is_single = len(numbers) == 1 and key != "at"  # which is a list, even of one time
            object.__setattr__(self, key, numbers[0] if is_single else tuple(numbers))
        if self.first is not None and self.every is None:
            raise ModelError(
                f"Edge {self.name!r} has first= but no every=. first is the time at which a periodic edge "
                "first fires, so it only goes with every, as in every=1, first=0.5."
            )
        if self.crossing is None and self.direction != "both":
            raise ModelError(
                f"Edge {self.name!r} has a direction, which only a crossing takes. Remove it. In a guard, "
                "make the direction part of the condition, as in (h <= 0) & (v < 0)."
            )


def _copies(edge: Edge, modes: Collection[str]) -> list["Edge"]:
    """One with a single source and a target for each mode that it leaves. They know their `_whole`."""
    sources = [edge.source]
    if edge.source not in modes and (edge.source == ANY_MODE or isinstance(edge.source, tuple)):
        sources = list(dict.fromkeys(modes if edge.source == ANY_MODE else edge.source))
    elif edge.target is not None:
        return [edge]
    if not sources:
        raise ModelError(
            f"Edge {edge.name!r} has an empty list as its source. Name at least one mode that it leaves."
        )
    copies = [replace(edge, source=s, target=s if edge.target is None else edge.target) for s in sources]
    whole = object()
    for copy in copies:
        object.__setattr__(copy, "_whole", whole)
    return copies


def checked_claims(claims: Mapping[str, Function] | None) -> Mapping[str, Function]:
    if claims is None:
        return {}
    if not (isinstance(claims, Mapping) and all(map(callable, claims.values()))):
        raise ModelError('claims must be a dictionary of functions, such as {"low": lambda x: x["h"] <= 2}.')
    return {str(name): claim for name, claim in claims.items()}


def _called(role: str, owner: str) -> str:
    return f"the {role} of {'mode' if role in ('flow', 'invariant') else 'edge'} {owner!r}"


class Conduct(NamedTuple):
    """How the engine treats an automaton. It differs for those that loops and tracking problems build."""

    most_watched: int = 64  # of a flow's pulses that depend on the state; with 0, no such switch is held
    exact_resets: bool = False  # whether they leave out the rule for arguments that differ by rounding
    jumps_at_end: bool = True  # whether those at t_end are part of the result, and so subject to its claims
    has_own_atol: bool = False  # if it always sets one, it compiles faster
    resets_restart_waits: bool = False  # whether every `after` starts anew at a jump that changes the state
    # What messages call the flow or invariant of a mode, or the guard, crossing, wait or reset of an edge.
    called: Callable[[str, str], str] = _called


class Automaton(Model):
    """A hybrid automaton: modes in which the state flows, and edges along which it jumps.

    Args:
        modes: A dictionary from names to `Mode` objects. The run starts in the first.
        edges: `Edge` objects. Of those that are enabled at one instant, the first fires.
        state: The start: a number, a list or array, or a dictionary of those.
        parameters: Numbers of the same kinds, which the functions receive as p. Changing them compiles
            nothing.
        outputs: Functions like a flow, by name. Their values are shown beside the state in figures and the
            CSV.
        claims: Conditions by name, which should hold along the whole arc. They decide the result's verdict.
        name, description: Text for figures and reports.
        **settings: Any of those of `simulate`, such as t_end.

    Example:
        >>> from sthybrid import Automaton, Edge, Mode
        >>> timer = Automaton(
        ...     state=0.0,
        ...     modes={"count": Mode(flow=lambda x: 1.0)},
        ...     edges=[Edge("count", "count", guard=lambda x: x >= 1, reset=lambda x: 0.0)],
        ... )
        >>> sthybrid.simulate(timer, t_end=2.5).jump_times.round(9).tolist()
        [1.0, 2.0]
    """

    kind = "automaton"
    conduct = Conduct()

    def __init__(
        self,
        *,
        state: Any,
        modes: Mapping[str, Mode],
        edges: Iterable[Edge] = (),
        parameters: Any = None,
        outputs: Mapping[str, Function] | None = None,
        claims: Mapping[str, Function] | None = None,
        name: str = "",
        description: str = "",
        **settings: Any,
    ) -> None:
        if (
            not isinstance(modes, Mapping)
            or not modes
            or not all(isinstance(m, Mode) for m in modes.values())
        ):
            raise ModelError(
                "modes must be a dictionary from names to Mode objects, with at least one entry."
            )
        self.modes: Mapping[str, Mode] = dict(modes)
        edges = tuple(edges)
        self.claims = checked_claims(claims)
        for edge in edges:
            if not isinstance(edge, Edge):
                raise ModelError(f"edges must hold Edge objects, not {edge!r}.")
        self.edges = tuple(copy for edge in edges for copy in _copies(edge, self.modes))
        # For each edge, the places of the nested components that it came from, and its place in the last.
        # Edges with one path are copies of one edge, and share its timer and the side of its crossing.
        places: dict[Hashable, int] = {}
        self.paths: tuple[tuple[int, ...], ...] = tuple(
            (places.setdefault(getattr(edge, "_whole", k), k),) for k, edge in enumerate(self.edges)
        )
        for edge in self.edges:
            for end in (edge.source, edge.target):
                self._check_mode(end, f"Edge {edge.name!r}")
        super().__init__(state, parameters, name, description, outputs, **settings)

    def _change(self, changes: dict[str, Any]) -> None:
        super()._change(changes)
        if "mode" not in self.spec.given:
            self._update(given={**self.spec.given, "mode": next(iter(self.modes))})
        self._check_mode(self.spec.given["mode"], "The setting mode")

    @property
    def driver(self) -> "AutomatonDriver":
        from sthybrid.hybrid.driver import AutomatonDriver

        return AutomatonDriver()

    def _check_mode(self, mode: str, where: str) -> None:
        if mode not in self.modes:
            raise ModelError(f"{where} names the unknown mode {mode!r}. {suggestion(mode, self.modes)}")

    def __repr__(self) -> str:
        return (
            f"<Automaton {self.name!r}: variables {', '.join(self.spec.layout.names)}; "
            f"modes {', '.join(self.modes)}; {len(self.edges)} edges>"
        )
