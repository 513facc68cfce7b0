"""Hybrid systems as Goebel, Sanfelice and Teel write them."""

from typing import Any

from sthybrid.hybrid.automaton import Automaton, Edge, Function, Mode

_NAMES = {
    "invariant": "the flow set C",
    "flow": "the flow map f",
    "guard": "the jump set D",
    "reset": "the jump map g",
}


class HybridSystem(Automaton):
    """x' = f(x) while x is in the flow set C, and x+ = g(x) when x is in the jump set D.

    C and D are conditions; None stands for everywhere as C, and for nowhere as D. Where both hold, the
    setting `priority` chooses. This is the automaton with the one mode "flow" and the one edge "jump".

    ball = HybridSystem(
        C=lambda x: x[0] >= 0,
        f=lambda x: [x[1], -9.81],
        D=lambda x: (x[0] <= 0) & (x[1] < 0),
        g=lambda x: [x[0], -0.7 * x[1]],
        state=[2.0, 0.0],
    )
    """

    def __init__(
        self,
        C: Function | None,
        f: Function | None,
        D: Function | None,
        g: Function | None,
        *,
        state: Any,
        parameters: Any = None,
        name: str = "",
        description: str = "",
        **settings: Any,
    ) -> None:
        super().__init__(
            state=state,
            modes={"flow": Mode(flow=f, invariant=C)},
            edges=[] if D is None else [Edge("flow", "flow", guard=D, reset=g, name="jump")],
            parameters=parameters,
            name=name,
            description=description,
            **settings,
        )

    def _called(self, role: str, owner: str) -> str:
        return _NAMES[role]
