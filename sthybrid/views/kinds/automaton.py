"""How an automaton and its runs are shown."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sthybrid.core.arc import Arc
from sthybrid.core.summaries import Rows
from sthybrid.hybrid.automaton import Automaton, Edge
from sthybrid.hybrid.result import Result
from sthybrid.views.html.glossary import AUTOMATON_TERMS
from sthybrid.views.kinds.plain import View, claim_rows
from sthybrid.views.outline import EdgeText, ModeText, Outline, equations, formula
from sthybrid.views.plots import sets
from sthybrid.views.plots.paths import PhasePath, draw_flows
from sthybrid.views.spelling import spelled
from sthybrid.views.subjects import arc_of

_CROSSES = {"up": "rises through 0", "down": "falls through 0", "both": "crosses 0"}
_MOST_TIMES = 4


class AutomatonView(View[Automaton, Result]):
    has_diagram = True
    lists_dynamics = True
    has_sets_of_modes = True

    def outline(self, model: Automaton) -> Outline:
        model = spelled(model)
        modes = [
            ModeText(str(name), equations(mode.flow, "′ ="), formula(mode.invariant, "while …"))
            for name, mode in model.modes.items()
        ]
        return Outline(modes, [_edge(edge) for edge in model.edges], model.settings["mode"])

    def formula_rows(self, model: Automaton, most: int) -> Rows:
        return claim_rows(model.claims)

    def arc(self, result: Result) -> Arc | None:
        return result.arc

    def shown(self, result: Result) -> Arc | None:
        return result.shown

    def sliding(self, result: Result) -> np.ndarray | None:
        return result.sliding

    def count(self, result: Result) -> str:
        return f"Jumps: {result.j:,}."

    def terms(self, result: Result) -> dict[str, str]:
        return super().terms(result) | AUTOMATON_TERMS

    def draw_phase(
        self, ax: Axes, result: Result, arc: Arc, columns: list[int], mode: str | None
    ) -> PhasePath:
        return draw_flows(ax, result, arc, columns, sets.colours_of_modes(result, mode))

    def draw_sets(
        self, ax: Axes, result: Result, columns: list[int], mode: str | None, path: PhasePath
    ) -> Sequence[Artist]:
        if max(columns) >= len(arc_of(result).names):  # the plane of an output is no part of the state space
            return []
        assert path.seen is not None
        return sets.draw_sets(ax, result, columns, mode, path.seen)


def _edge(edge: Edge) -> EdgeText:
    name = "" if edge.name == f"{edge.source} → {edge.target}" else edge.name
    reset = equations(edge.reset, "⁺ =")
    if edge.stop:
        reset.append("stop")
    return EdgeText(str(edge.source), str(edge.target), name, _condition(edge), reset)


def _condition(edge: Edge) -> str:
    if edge.zeno:
        return "at a Zeno point"
    if edge.timing:
        word = "at t =" if edge.timing == "at" else edge.timing
        text = f"{word} {_times(getattr(edge, edge.timing))}"
        if edge.first is not None:
            text += f" from t = {_times(edge.first)}"
        return text
    if edge.crossing is not None:
        return f"{formula(edge.crossing)} {_CROSSES[edge.direction]}"
    if edge.guard is not None:
        return formula(edge.guard, "when …")
    return f"with {edge.label}"


def _times(given: ArrayLike | Callable[..., object]) -> str:
    if callable(given):
        return formula(given)
    times = np.ravel(given)
    texts = [f"{t:g}" for t in times[:_MOST_TIMES]]
    if len(times) > _MOST_TIMES:
        texts.append("…")
    return ", ".join(texts)
