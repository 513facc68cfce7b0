"""Hybrid systems as Goebel, Sanfelice and Teel write them."""

from typing import Any

from sthybrid.hybrid.automaton import Automaton, Conduct, Edge, Function, Mode

_NAMES = {
    "invariant": "the flow set C",
    "flow": "the flow map f",
    "guard": "the jump set D",
    "reset": "the jump map g",
}


class HybridSystem(Automaton):
    """x' = f(x) while x is in the flow set C, and x+ = g(x) when x is in the jump set D.

    This is the `Automaton` with the one mode "flow" and the one edge "jump". Where both sets hold, the
    setting `priority` chooses. Each function takes (x), (x, t) or (x, t, p).

    Args:
        C: A condition, or None for everywhere.
        f: The flow map.
        D: A condition, or None for nowhere.
        g: The jump map.
        state: The start: a number, a list or array, or a dictionary of those.
        parameters: Numbers of the same kinds, which the functions receive as p. Changing them compiles
            nothing.
        name, description: Text for figures and reports.
        **settings: Any of those of `simulate`, such as t_end.

    Example:
        >>> timer = sthybrid.HybridSystem(None, lambda x: 1.0, lambda x: x >= 1, lambda x: 0.0, state=0.0)
        >>> sthybrid.simulate(timer, t_end=2.5).j
        2
    """

    conduct = Conduct(called=lambda role, owner: _NAMES[role])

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
