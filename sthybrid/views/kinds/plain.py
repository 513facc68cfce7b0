"""What figures and reports ask of a kind of model, with the answers that its arc alone gives."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sthybrid.core.arc import Arc
from sthybrid.core.claims import WithClaims
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.core.summaries import Rows
from sthybrid.tracking.verify.checks import Check
from sthybrid.views import style
from sthybrid.views.claims import claims_of
from sthybrid.views.html.charts import Data
from sthybrid.views.html.explorer import flows_data
from sthybrid.views.html.glossary import ARC_TERMS, CLAIM_TERMS
from sthybrid.views.outline import Outline, named_formula
from sthybrid.views.plots import phase, timelines
from sthybrid.views.plots.panels import panels_figure
from sthybrid.views.plots.paths import PhasePath, draw_flows
from sthybrid.views.plots.scenes import Stage, arc_scene
from sthybrid.views.style import Size

M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Run)
Makers = dict[str, Callable[[], Figure]]  # by the name of the file
Numbers = dict[str, Iterable[tuple[str, object]]]  # names and values, by the label of their row


class Verdict(NamedTuple):
    outcome: str  # "holds", "violated" or "none"
    every: str  # what a badge says holds
    some: str  # what it says is violated


class View(Generic[M, R]):
    """The plain view. That of a kind overrides what it shows differently, and has an entry in `table.py`.

    A bare arc has this view too, so here `sliding`, `scene`, `draw_phase` and `draw_sets` must take one.
    """

    has_diagram = False  # whether `outline` gives one
    lists_dynamics = False  # whether that outline is the user's own, and so belongs in the model's tables
    has_paths_of_outputs = True  # whether a phase plane or an animation can show an output
    has_sets_of_modes = False  # whether a phase plane takes mode=
    captions: Mapping[str, str] = {
        "figure.png": "The run against time. The terms are explained below the summary.",
        "phase.png": "The plane of the first two variables.",
        "domain.png": "The hybrid time domain.",
        "automaton.png": "The automaton.",
    }

    # The model

    def outline(self, model: M) -> Outline | None:
        """Its modes and edges in words."""
        return None

    def formula_rows(self, model: M, most: int) -> Rows:
        """The first rows of its table, with at most `most` formulas in each."""
        return []

    def numbers(self, model: M) -> Numbers:
        """Those that it has besides its start, parameters and settings."""
        return {}

    # What a run holds

    def arc(self, result: R) -> Arc | None:
        """That of the state, or None if the run kept none."""
        return result.model.driver.arcs(result)["arc"]

    def shown(self, result: R) -> Arc | None:
        """The same, with any outputs after the state."""
        return self.arc(result)

    def sliding(self, result: R) -> np.ndarray | None:
        """One row (first t, last t) for each span of sliding."""
        return None

    def optimum(self, result: R) -> tuple[np.ndarray, np.ndarray] | None:
        """The times and the states of a path that the run should follow."""
        return None

    # The report

    def verdict(self, result: R) -> Verdict | None:
        if isinstance(result, WithClaims) and result.claims:
            return Verdict(result.verdict, "every claim", "a claim")
        return None

    def count(self, result: R) -> str | None:
        """A short sentence that says how many events the run had."""
        return None

    def checks(self, result: R) -> Sequence[Check]:
        """Those that get a table of their own."""
        return ()

    def terms(self, result: R) -> dict[str, str]:
        """The glossary. These terms fit any arc, so they speak of no mode, edge or equation."""
        return ARC_TERMS | CLAIM_TERMS if claims_of(result) else ARC_TERMS

    def explorer(self, result: R) -> Data | None:
        """None for a run that has no interval to show."""
        return flows_data(result) if self.is_drawable(result) else None

    # Figures

    def is_drawable(self, result: R) -> bool:
        """Whether the run kept more than its summary."""
        return self.arc(result) is not None

    def overview(self, result: R, variables: Sequence[str], size: Size | None, shown: bool) -> Figure:
        """figure.png. Only one that is to be `shown` goes through pyplot."""
        return panels_figure(result, variables, size, shown)

    def figures(self, result: R) -> Makers:
        """The files between figure.png and phase.png. Each needs a caption."""
        return {"domain.png": partial(_domain, result)}

    def draw_phase(self, ax: Axes, result: R, arc: Arc, columns: list[int], mode: str | None) -> PhasePath:
        """The path of these two columns of `arc`."""
        return draw_flows(ax, result, arc, columns, {})

    def draw_sets(
        self, ax: Axes, result: R, columns: list[int], mode: str | None, path: PhasePath
    ) -> Sequence[Artist]:
        """What lies behind that path. Returns the entries of a legend."""
        return []

    def scene(self, result: R, arc: Arc, placed: Callable[..., np.ndarray]) -> Stage:
        """What moves in an animation."""
        return arc_scene(arc, placed)

    def comparison_titles(self, models: Sequence[M]) -> Mapping[str, str]:
        """The columns that can be drawn of a comparison of these models, with their titles."""
        return {}


def claim_rows(claims: Mapping[str, Callable[..., object]]) -> Rows:
    return [(f"claim {name}", named_formula(function)) for name, function in claims.items()]


def _domain(result: Run) -> Figure:
    figure = style.new_figure(phase.SIZE)
    timelines.domain(result, ax=figure.add_subplot())
    return figure
