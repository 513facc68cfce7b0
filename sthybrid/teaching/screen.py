"""The playground's replies. Its pictures show the run before in grey."""

import base64
import collections
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from sthybrid.base.errors import ModelError
from sthybrid.modelfiles import library
from sthybrid.modelfiles.document import read_document
from sthybrid.modelfiles.measured import path_of
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.reading import parse, source_of
from sthybrid.teaching import workbench
from sthybrid.teaching.page import Data, Page, script
from sthybrid.teaching.sliders import numbers_in
from sthybrid.views.html.markup import joined, tag

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure


Curves = dict[tuple[str, str], list["np.ndarray"]]  # by the labels of their axes


class _Playground(Page):
    _esm = script("editor.js", "playground.js")


def playground(first: str) -> Page:
    """It offers the bundled models, and begins with the file or the model `first`."""
    starts = []
    screens = {}
    for name in dict.fromkeys([*library.names(), first]):
        text, folder = source_of(name)
        screens[name] = Screen(folder)
        starts.append(
            {
                "name": name,
                "key": name if folder == library.FOLDER else str(Path(name).expanduser().resolve()),
                "file": f"{Path(name).stem}.toml",
                "text": text.replace("\r\n", "\n").replace("\r", "\n"),  # as an editor holds it
            }
        )
    page = _Playground(given=json.dumps({"starts": starts, "first": first}))
    page.answer_with(lambda state: screens[state["start"]].answers(state["text"]))
    return page


def _data_files(text: str, folder: Path) -> list[Data]:
    """Those that the tables of a sound model read. A copy of the model needs them beside it."""
    tables = read_document(text.lstrip("\ufeff"), "")[0].get("tables", {}).values()
    names = dict.fromkeys(table["file"].replace("\\", "/") for table in tables if "file" in table)
    contents = {name: path_of(name, folder).read_bytes() for name in names}
    return [{"path": name, "content": base64.b64encode(own).decode()} for name, own in contents.items()]


class Screen:
    """The runs of one start, whose data files are in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._curves: Curves = {}
        self._last: tuple[str, Data] | None = None  # a text that ran, and its reply

    def answers(self, text: str) -> Iterator[Data]:
        """The sliders and the data come first, since the run takes longer."""
        try:
            file = parse(text, "your model", self._folder)
            yield {"numbers": numbers_in(text, file), "files": _data_files(text, self._folder)}
            if self._last is None or self._last[0] != text:
                self._last = text, self._shown(file)
            yield self._last[1]
        except ModelError as error:
            yield workbench.refusal(text, error)

    def _shown(self, file: ModelFile) -> Data:
        from sthybrid.core.simulation import simulate_quietly

        result = simulate_quietly(workbench.limited(file))
        curves: Curves = collections.defaultdict(list)
        pictures = workbench.pictures(result, finish=lambda figure: self._compared(figure, curves))
        words = [workbench.outcome(result)]
        if curves.keys() & self._curves.keys():
            words.append(tag("div", "The faint grey lines are the previous run.", class_="hint"))
        self._curves = curves
        return {"words": joined(words), "pictures": pictures}

    def _compared(self, figure: "Figure", curves: Curves) -> "Figure":
        """Add the figure's own curves to `curves`, and draw under them those of the run before."""
        import numpy as np
        from matplotlib.lines import Line2D

        from sthybrid.views.plots.tracking import SAMPLED

        for ax in figure.axes:
            place = ax.get_subplotspec()
            assert place is not None  # the figures of a run are grids of panels
            labels = f"{ax.get_xlabel() or 't'} {place.colspan.start}", ax.get_ylabel()
            for line in ax.lines:
                if line.get_zorder() == SAMPLED["zorder"]:
                    curves[labels].append(np.asarray(line.get_xydata()))
            for points in self._curves.get(labels, ()):
                # As an artist it leaves the limits alone, so a run that blew up does not flatten the next.
                faint = Line2D(*points.T, color="0.5", alpha=0.4, linewidth=1.5, zorder=2.2, gid="previous")
                ax.add_artist(faint)
        return figure
