"""How a sampled loop and its runs are shown."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from sthybrid.core.arc import Arc
from sthybrid.core.summaries import Rows
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.result import LoopResult, shown_arcs
from sthybrid.views import style
from sthybrid.views.html.charts import Data
from sthybrid.views.html.explorer import flows_data
from sthybrid.views.html.glossary import CLAIM_TERMS, LOOP_TERMS
from sthybrid.views.kinds.plain import claim_rows
from sthybrid.views.kinds.sampled import SampledView
from sthybrid.views.outline import EdgeText, ModeText, Outline, equations, formula
from sthybrid.views.plots import loop
from sthybrid.views.style import Size


class LoopView(SampledView[SampledLoop, LoopResult]):
    lists_dynamics = True

    def outline(self, model: SampledLoop) -> Outline:
        hold = ModeText("hold", equations(model.plant, "′ ="), "")
        sample = EdgeText("hold", "hold", "sample", _rule(model), equations(model.control, "⁺ =", "u"))
        return Outline([hold], [sample], "hold")

    def formula_rows(self, model: SampledLoop, most: int) -> Rows:
        return claim_rows(model.claims)

    def arc(self, result: LoopResult) -> Arc | None:
        return result.arc

    def shown(self, result: LoopResult) -> Arc | None:
        return shown_arcs(result)[0]

    def terms(self, result: LoopResult) -> dict[str, str]:
        return LOOP_TERMS | CLAIM_TERMS if result.claims else LOOP_TERMS

    def explorer(self, result: LoopResult) -> Data | None:
        if not self.is_drawable(result):
            return None
        return flows_data(result, ideal=shown_arcs(result)[1])

    def overview(
        self, result: LoopResult, variables: Sequence[str], size: Size | None, shown: bool
    ) -> Figure:
        figure = style.new_figure(size or loop.SIZE, shown=shown)
        loop.loop(result, *variables, axes=figure.subplots(4, sharex=True, height_ratios=loop.HEIGHTS))
        return figure

    def comparison_titles(self, models: Sequence[SampledLoop]) -> Mapping[str, str]:
        return {"samples": "samples", "largest_difference": "largest distance from the ideal loop"}


def _rule(model: SampledLoop) -> str:
    """When it samples."""
    settings = model.settings
    if "period" in settings:
        rule = f"every {settings['period']:g}"
    elif model.when or model.after:
        rule = f"after {formula(model.after)}" if model.after else formula(model.when, "when …")
        if "check_every" in settings:
            rule += f", checked every {settings['check_every']:g}"
    else:
        rule = ""
    for key in ("shortest", "longest"):
        if key in settings:
            rule += f", {key} {settings[key]:g}"
    return rule
