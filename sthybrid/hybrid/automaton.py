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
    """x' = flow(x, t, p), for as long as the condition `invariant` holds. Without a flow, x is constant."""

    flow: Function | None = None
    invariant: Function | None = None


@dataclass(frozen=True)
class Edge:
    """A jump from mode `source` to mode `target`, after which the state is reset(x, t, p).

    Exactly one of three things sets it off:

    - `guard`, a condition such as `(x["h"] <= 0) & (x["v"] < 0)`: the first instant at which it holds;
    - `crossing`, a number: a change of its sign, in the `direction` "up", "down" or "both";
    - `zeno=True`: an accumulation of jumps that passes through `source`. The run goes on from its limit.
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
    """A hybrid automaton. The keywords after `description` are run settings, such as `t_end`.

    ball = Automaton(
        state={"h": 2.0, "v": 0.0},
        modes={"air": Mode(flow=lambda x: {"h": x["v"], "v": -9.81})},
        edges=[Edge("air", "air", crossing=lambda x: x["h"], reset=lambda x: {"v": -0.7 * x["v"]})],
        t_end=10,
    )
    """

    kind = "automaton"
    _most_watched = 64  # of the switches and pulses in one flow that depend on the state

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
