"""The playground's pictures, which stay until there are new ones, and show the run before in grey."""

import collections
from typing import Any

import marimo as mo

from sthybrid.errors import ModelError
from sthybrid.modelfiles.measured import Source
from sthybrid.teaching import workbench

Curves = dict[tuple[str, str], list[Any]]  # by the labels of their axes


class Screen:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._text: str | None = None
        self._curves: Curves = {}
        self._outcome: Any = None
        self._caption = ""
        self._pictures: list[Any] = []

    def waiting(self) -> Any:
        return self._under(mo.callout("Computing…", "info"), self._caption)

    def showing(self, text: str, remark: str = "") -> Any:
        """The run of this model. If it is refused, the reason stands above the pictures of the last run."""
        from sthybrid.simulation import simulate_quietly

        if text != self._text:
            try:
                result = simulate_quietly(workbench.model_of(text, self._source))
            except ModelError as error:
                stale = "These pictures are from the last text that ran." * bool(self._pictures)
                return self._under(workbench.refusal(text, error), f"{remark} {stale}")
            curves: Curves = collections.defaultdict(list)
            pictures = workbench.pictures(result, finish=lambda figure: self._compared(figure, curves))
            has_faint = bool(curves.keys() & self._curves.keys())
            self._caption = f"{remark} {'The faint grey lines are the previous run.' * has_faint}"
            self._text, self._curves, self._pictures = text, curves, pictures
            self._outcome = workbench.outcome(result)
        return self._under(self._outcome, self._caption)

    def _under(self, message: Any, caption: str) -> Any:
        pictures = mo.hstack(self._pictures, justify="start", align="start", wrap=True)
        return mo.vstack([message, mo.md(caption), pictures])

    def _compared(self, figure: Any, curves: Curves) -> Any:
        """Add the figure's own curves to `curves`, and draw under them those of the run before."""
        from matplotlib.lines import Line2D

        from sthybrid.views.plots.tracking import SAMPLED

        for column, ax in ((ax.get_subplotspec().colspan.start, ax) for ax in figure.axes):
            labels = f"{ax.get_xlabel() or 't'} {column}", ax.get_ylabel()
            for line in (line for line in ax.lines if line.get_zorder() == SAMPLED["zorder"]):
                curves[labels].append(line.get_xydata())
            for points in self._curves.get(labels, ()):
                # As an artist it leaves the limits alone, so a run that blew up does not flatten the next.
                faint = Line2D(*points.T, color="0.5", alpha=0.4, linewidth=1.5, zorder=2.2, gid="previous")
                ax.add_artist(faint)
        return figure
