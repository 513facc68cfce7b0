"""How a tracking problem and its runs are shown."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sthybrid.core.arc import Arc, held_arc
from sthybrid.core.summaries import Rows
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.setup import trigger_of
from sthybrid.tracking.verify.checks import Check
from sthybrid.views import lines, style
from sthybrid.views.html.charts import Data
from sthybrid.views.html.facts import listed
from sthybrid.views.html.glossary import tracking_terms
from sthybrid.views.html.intervals import intervals_data
from sthybrid.views.kinds.plain import Makers, Numbers, Verdict
from sthybrid.views.kinds.sampled import SampledView
from sthybrid.views.outline import EdgeText, ModeText, Outline, named_formula
from sthybrid.views.plots import interval, tracking
from sthybrid.views.plots.comparison import TRACKING_TITLES
from sthybrid.views.plots.feasible import draw_feasible
from sthybrid.views.plots.paths import PhasePath
from sthybrid.views.plots.scenes import Stage, tracking_scene
from sthybrid.views.profile import profile_of
from sthybrid.views.style import Size

_INTERVAL = "The interval of the worst violation, or else the one that ends nearest to its bound."


class TrackingView(SampledView[TrackingProblem, TrackingResult]):
    captions = {**SampledView.captions, "interval.png": _INTERVAL}

    def outline(self, model: TrackingProblem) -> Outline:
        return _phases(model)

    def formula_rows(self, model: TrackingProblem, most: int) -> Rows:
        rows = [("objective", named_formula(model.objective))]
        constraints = [named_formula(function) for function in (*model.equalities, *model.inequalities)]
        if constraints:
            rows.append(("constraints", listed(constraints, most)))
        return rows

    def numbers(self, model: TrackingProblem) -> Numbers:
        numbers: Numbers = {"bounds": model.bounds.items()}
        if model.spec.box is not None:
            ranges = [f"[{low:.10g}, {high:.10g}]" for low, high in model.spec.box.T]
            numbers["region"] = zip(model.spec.names, ranges, strict=True)
        return numbers

    def arc(self, result: TrackingResult) -> Arc | None:
        if result.arc is not None or result.samples:
            return result.arc
        # A run that took no sample is still a point of the state space.
        spec = result.model.spec
        return held_arc(
            spec.names, [result.t], [spec.x0], result.t, mode=result.mode, edge="sample", dense=False
        )

    def shown(self, result: TrackingResult) -> Arc | None:
        return result.shown

    def optimum(self, result: TrackingResult) -> tuple[np.ndarray, np.ndarray] | None:
        if not result.samples:
            return None
        profile = profile_of(result)
        return profile.optimum_t, lines.drawable(profile.optimum_x)

    def verdict(self, result: TrackingResult) -> Verdict:
        return Verdict(result.verdict, "the bound", "the bound")

    def checks(self, result: TrackingResult) -> Sequence[Check]:
        return result.checks

    def terms(self, result: TrackingResult) -> dict[str, str]:
        return tracking_terms(result.model)

    def explorer(self, result: TrackingResult) -> Data | None:
        if result.table is None or not len(result.table):
            return None
        return intervals_data(result, result.table)

    def is_drawable(self, result: TrackingResult) -> bool:
        return result.table is not None

    def overview(
        self, result: TrackingResult, variables: Sequence[str], size: Size | None, shown: bool
    ) -> Figure:
        figure = style.new_figure(size or tracking.SIZE, shown=shown)
        axes = figure.subplots(3, sharex=True, height_ratios=tracking.HEIGHTS)
        tracking.tracking(result, *variables, axes=axes)
        return figure

    def figures(self, result: TrackingResult) -> Makers:
        makers: Makers = {}
        if result.samples:
            makers["interval.png"] = partial(_interval, result)
        return makers | super().figures(result)

    def draw_sets(
        self, ax: Axes, result: TrackingResult, columns: list[int], mode: str | None, path: PhasePath
    ) -> Sequence[Artist]:
        return draw_feasible(ax, result, columns)

    def scene(self, result: TrackingResult, arc: Arc, placed: Callable[..., np.ndarray]) -> Stage:
        return tracking_scene(result, placed)

    def comparison_titles(self, models: Sequence[TrackingProblem]) -> Mapping[str, str]:
        if any("max_error" in model.settings for model in models):
            return TRACKING_TITLES | {"entry_time": "within max_error at t"}
        return TRACKING_TITLES


def _interval(result: TrackingResult) -> Figure:
    figure = style.new_figure(interval.SIZE)
    interval.interval(result, axes=figure.subplots(2, sharex=True))
    return figure


def _phases(problem: TrackingProblem) -> Outline:
    """The two phases. g is the gradient, H the Hessian, and gₜ the derivative of g in t."""
    trigger = trigger_of(problem)
    flow = ["x′ = v"]
    reset = ["v⁺ = −H⁻¹(αg + gₜ)"]
    if not trigger.promises:
        if trigger.corrects:
            reset = ["x⁺ = x − H⁻¹g"]
            if trigger.moves:
                reset.append("v⁺ = −H⁻¹gₜ")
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
