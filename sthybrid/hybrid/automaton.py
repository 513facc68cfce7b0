"""Hybrid automata: modes that flow, and edges that jump.

Every function here takes (x), (x, t) or (x, t, p): the state, the time and the parameters. Where the state
is a dictionary, a flow or a reset returns only the variables that it changes.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sthybrid.errors import ModelError, suggestion
from sthybrid.hybrid.model import Model
from sthybrid.settings import Word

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
    """A jump from one mode to another, or to the same. Exactly one of guard, crossing and zeno sets it off.

    Each function takes (x), (x, t) or (x, t, p): the state, the time and the parameters.

    Args:
        source, target: The names of the mode that it leaves and the mode that it enters.
        guard: A condition. The edge fires at the first instant at which it holds.
        crossing: A number. The edge fires when it changes sign during a flow.
        direction: For a crossing: "up", "down" or "both".
        zeno: If True, the edge fires where jumps through `source` accumulate. The run goes on from their
            limit.
        reset: The state after the jump, or a dictionary of the variables that change. By default none does.
        name: What results and messages call the edge; by default "source → target".

    Example:
        >>> sthybrid.Edge("air", "air", crossing=lambda x: x["h"], reset=lambda x: {"v": -x["v"] / 2}).name
        'air → air'
    """

    source: str
    target: str
    _: KW_ONLY
    guard: Function | None = None
    crossing: Function | None = None
    direction: str = "both"
    zeno: bool = False
    reset: Function | None = None
    name: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or f"{self.source} → {self.target}")
        object.__setattr__(self, "direction", DIRECTIONS(f"Edge {self.name!r}: direction", self.direction))
        if (self.guard is not None) + (self.crossing is not None) + bool(self.zeno) != 1:
            raise ModelError(f"Edge {self.name!r} needs exactly one of guard, crossing and zeno.")
        if self.crossing is None and self.direction != "both":
            raise ModelError(f"Edge {self.name!r} has a direction, which only a crossing takes.")


class Automaton(Model):
    """A hybrid automaton: modes in which the state flows, and edges along which it jumps.

    Args:
        modes: A dictionary from names to `Mode` objects. The run starts in the first.
        edges: `Edge` objects. Of those that are enabled at one instant, the first fires.
        state: The start: a number, a list or array, or a dictionary of those.
        parameters: Numbers of the same kinds, which the functions receive as p. Changing them compiles
            nothing.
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
    _most_watched = 64  # of a flow's pulses that depend on the state; with 0, no such switch is held either

    def __init__(
        self,
        *,
        state: Any,
        modes: Mapping[str, Mode],
        edges: Iterable[Edge] = (),
        parameters: Any = None,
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
        self.edges = tuple(edges)
        # For each edge, the places of the nested components that it came from, and its place in the last.
        self._paths: tuple[tuple[int, ...], ...] = tuple((k,) for k in range(len(self.edges)))
        for edge in self.edges:
            if not isinstance(edge, Edge):
                raise ModelError(f"edges must hold Edge objects, not {edge!r}.")
            for end in (edge.source, edge.target):
                self._check_mode(end, f"Edge {edge.name!r}")
        super().__init__(state, parameters, name, description, **settings)

    def _change(self, changes: dict[str, Any]) -> None:
        super()._change(changes)
        self._check_mode(self._settings.setdefault("mode", next(iter(self.modes))), "The setting mode")

    def _called(self, role: str, owner: str) -> str:
        """What messages call the flow or invariant of a mode, or the guard, crossing or reset of an edge."""
        return f"the {role} of {'mode' if role in ('flow', 'invariant') else 'edge'} {owner!r}"

    def _check_mode(self, mode: str, where: str) -> None:
        if mode not in self.modes:
            raise ModelError(f"{where} names the unknown mode {mode!r}. {suggestion(mode, self.modes)}")

    def __repr__(self) -> str:
        return (
            f"<Automaton {self.name!r}: variables {', '.join(self._layout.names)}; "
            f"modes {', '.join(self.modes)}; {len(self.edges)} edges>"
        )
