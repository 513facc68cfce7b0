"""A model in words: its modes and edges, as the diagram and the tables show them."""

from typing import Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.unsaved import text_of
from sthybrid.hybrid.automaton import Automaton, Edge
from sthybrid.loops.loop import SampledLoop
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.setup import trigger_of
from sthybrid.views.spelling import spelled

_CROSSES = {"up": "rises through 0", "down": "falls through 0", "both": "crosses 0"}


class ModeText(NamedTuple):
    name: str
    flow: list[str]
    invariant: str


class EdgeText(NamedTuple):
    source: str
    target: str
    name: str  # "" where it only repeats the two ends
    condition: str
    reset: list[str]


class Outline(NamedTuple):
    modes: list[ModeText]
    edges: list[EdgeText]
    start: str


def outline_of(subject: Any) -> Outline:
    """Of a model, or of the model of a result."""
    model = getattr(subject, "model", subject)
    if isinstance(model, TrackingProblem):
        return _sampled(model)
    if isinstance(model, SampledLoop):
        return _loop(model)
    if not isinstance(model, Automaton):
        raise ModelError(f"A diagram is drawn from a model, or from a result that has one, not {subject!r}.")
    model = spelled(model)
    modes = [
        ModeText(str(name), _equations(mode.flow, "′ ="), formula(mode.invariant, "while …"))
        for name, mode in model.modes.items()
    ]
    return Outline(modes, [_edge(edge) for edge in model.edges], model.settings["mode"])


def formula(function: Any, unnamed: str = "…") -> str:
    """The text of a function with one value, on one line: "" for None, and `unnamed` for a lambda."""
    if function is None:
        return ""
    return " ".join(str(text_of(function)).split()).replace("<=", "≤").replace(">=", "≥") or unnamed


def _equations(function: Any, sign: str, unnamed: str = "x") -> list[str]:
    if function is None:
        return []
    text = text_of(function)
    formulas = text if isinstance(text, dict) else {unnamed: text or "…"}
    return [f"{name}{sign} {' '.join(str(value).split())}" for name, value in formulas.items()]


def _edge(edge: Edge) -> EdgeText:
    if edge.zeno:
        condition = "at a Zeno point"
    elif edge.timing:
        condition = f"{'at t =' if edge.timing == 'at' else edge.timing} {_times(getattr(edge, edge.timing))}"
        condition += "" if edge.first is None else f" from t = {_times(edge.first)}"
    elif edge.guard is None and edge.crossing is None:
        condition = f"with {edge.label}"
    elif edge.crossing is not None:
        condition = f"{formula(edge.crossing)} {_CROSSES[edge.direction]}"
    else:
        condition = formula(edge.guard, "when …")
    name = "" if edge.name == f"{edge.source} → {edge.target}" else edge.name
    return EdgeText(
        str(edge.source),
        str(edge.target),
        name,
        condition,
        _equations(edge.reset, "⁺ =") + ["stop"] * bool(edge.stop),
    )


def _times(given: Any) -> str:
    numbers = [] if callable(given) else [f"{number:g}" for number in np.ravel(given)[:5]]
    return formula(given) if callable(given) else ", ".join(numbers[:4] + ["…"] * (len(numbers) > 4))


def _loop(loop: SampledLoop) -> Outline:
    settings, has_rule = loop.settings, loop.when or loop.after
    rule = f"after {formula(loop.after)}" if loop.after else formula(loop.when, "when …")
    rule += f", checked every {settings['check_every']:g}" if "check_every" in settings else ""
    rule = f"every {settings['period']:g}" if "period" in settings else rule * bool(has_rule)
    rule += "".join(f", {key} {settings[key]:g}" for key in ("shortest", "longest") if key in settings)
    sample = EdgeText("hold", "hold", "sample", rule, _equations(loop.control, "⁺ =", "u"))
    return Outline([ModeText("hold", _equations(loop.plant, "′ ="), "")], [sample], "hold")


def _sampled(problem: TrackingProblem) -> Outline:
    """The two phases. g is the gradient, H the Hessian, and gₜ the derivative of g in t."""
    trigger, flow = trigger_of(problem), ["x′ = v"]
    reset = ["v⁺ = −H⁻¹(αg + gₜ)"]
    if not trigger.promises:
        if trigger.corrects:
            reset = ["x⁺ = x − H⁻¹g", *["v⁺ = −H⁻¹gₜ"] * trigger.moves]
        mode = ModeText("periodic", flow if trigger.moves else [], "")
        return Outline(
            [mode], [EdgeText(mode.name, mode.name, "sample", "t − tₖ ≥ period", reset)], mode.name
        )
    entered = "V(tₖ) < ε" if trigger.bounds_rate else "V(tₖ) ≤ ε"
    if trigger.bounds_error:
        first, second = "|x − x*| stops falling", "|x − x*| rises to max_error"
        entered = "|x − x*| ≤ max_error at tₖ"
    elif trigger.bounds_rate:
        first, second = "φₖ(t) ≥ 0", "ψₖ(t) ≥ ε"
    elif trigger.bounds_bend:
        first, second = "the bound on V stops falling", "the bound on V rises to ε"
    elif trigger.predicts:
        first, second = "the proof of V′ < 0 ends", "the proof of V ≤ ε ends"
    else:
        first, second = "V′ ≥ 0", "V rises to ε"
    edges = [
        EdgeText("approach", "approach", "sample", first, reset),
        EdgeText("approach", "hold", "", entered, []),
        EdgeText("hold", "hold", "sample", second, reset),
    ]
    return Outline([ModeText("approach", flow, ""), ModeText("hold", flow, "")], edges, "approach")
