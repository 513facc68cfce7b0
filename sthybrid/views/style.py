"""What all figures share: colours, axes, labels and files. Nothing here changes a matplotlib setting."""

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.transforms import ScaledTranslation
from matplotlib.typing import LineStyleType

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import Number

# The palette of Okabe and Ito, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
BLACK, GREY, FAINT = "#1A1A1A", "#707070", "#E4E4E4"
# RED is kept for jumps and violations.
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, BLACK)
# In print colour may be lost, so series differ in their dashes or markers too.
DASHES: tuple[LineStyleType, ...] = (
    "-",
    (0, (6, 1.5)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (1, 1.2)),
    (0, (5, 1, 1, 1, 1, 1)),
)
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
Size = tuple[float, float]  # a width and a height, in inches
SIZE = (7.0, 4.0)


def series(index: int) -> dict[str, Any]:
    """Keywords of `Axes.plot` for one of several series. Its colour comes from the pen."""
    return {
        "linestyle": DASHES[index % len(DASHES)],
        "marker": MARKERS[index % len(MARKERS)],
    }


def literal(text: str, most: int = 60) -> str:
    """A user's text for a label: on one line, cut at `most` characters, and never read as mathtext."""
    text = "".join(c if c.isprintable() else " " for c in str(text))
    text = text if len(text) <= most else text[: most - 1] + "…"
    return text.replace("$", r"\$")


class _Figure(Figure):
    def add_subplot(self, *place: Any, **keywords: Any) -> Any:
        """Our palette takes the place of matplotlib's own, but not of one that the user has chosen."""
        ax = super().add_subplot(*place, **keywords)
        if matplotlib.rcParams["axes.prop_cycle"] == matplotlib.rcParamsDefault["axes.prop_cycle"]:
            ax.set_prop_cycle(color=COLOURS)
        return ax

    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        """A notebook is about to show this figure, and would show it again at the end of the cell."""
        if self.canvas.manager is not None and "inline" in matplotlib.get_backend():
            from matplotlib import pyplot

            pyplot.close(self)
        return {}


def small() -> float:
    """The size of the text in a legend or a remark, in points."""
    size = matplotlib.rcParams["legend.fontsize"]
    return FontProperties(size=size).get_size_in_points() * (0.9 if size == "medium" else 1)


def checked_size(size: Sequence[float]) -> Size:
    if np.shape(np.asarray(size, object)) != (2,):
        raise ModelError(f"figsize must be a width and a height in inches, as in (3.5, 2.5), not {size!r}.")
    inches = Number("from 1 to 50 inches", lambda value: 1 <= value <= 50)
    return inches("The width in figsize", size[0]), inches("The height in figsize", size[1])


def new_figure(size: Size = SIZE, *, shown: bool = False) -> Figure:
    """An empty figure. Only one that is to be `shown` goes through pyplot, and so needs a backend."""
    if not shown:
        return _Figure(figsize=size, layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size, layout="constrained", FigureClass=_Figure)


def axes(ax: Axes | None, size: Size = SIZE) -> Axes:
    """`ax`, or the axes of a new pyplot figure, in the common style."""
    ax = new_figure(size, shown=True).add_subplot() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color=FAINT, linewidth=0.5)
    ax.set_axisbelow(True)
    return ax


def panels(given: Sequence[Axes] | None, size: Size, heights: Sequence[float]) -> Sequence[Axes]:
    """The axes `given`, or new ones above each other with these relative heights, in the common style."""
    if given is None:
        given = new_figure(size, shown=True).subplots(len(heights), sharex=True, height_ratios=heights)
    if np.shape(np.asarray(given, object)) != (len(heights),):
        raise ModelError(f"axes must be {len(heights)} axes, as from figure.subplots({len(heights)}).")
    for ax in given:
        axes(ax)
    return given


def legend(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """A legend above the axes, where it hides no data and costs no search for a free place.

    The entries of an earlier legend stay, so that several runs can share the axes.
    """
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    earlier: Any = ax.get_legend()
    entries: list[tuple[Artist, str]] = []
    if earlier:
        entries += zip(earlier.legend_handles, (text.get_text() for text in earlier.texts), strict=True)
    entries += [(handle, str(handle.get_label())) for handle in handles]
    colour = lambda handle: str(handle.get_color() if hasattr(handle, "get_color") else "")
    distinct = {(label, colour(handle)): handle for handle, label in entries if label}
    handles = list(distinct.values())
    labels = [label for label, _ in distinct]
    if not labels:
        return
    # At 9 points a character is about 0.065 inch wide, and a handle with its spacing 0.45.
    widths = np.array([0.065 * len(label) + 0.45 for label in labels]) * small() / 9
    room = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    fits = lambda count: sum(column.max() for column in np.array_split(widths, count)) <= room
    columns = max(filter(fits, range(1, len(labels) + 1)), default=1)
    ax.legend(
        handles,
        labels,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=small(),
        borderaxespad=0.1,
        columnspacing=1.2,
        handletextpad=0.5,
    )
    ax.yaxis.get_offset_text().set_horizontalalignment("right")  # "1e21" would run into the legend
    # A title makes way for an inset but not for a legend, so an empty inset marks the legend's top.
    inches = (14 * small() / 9 * math.ceil(len(labels) / columns) + 2) / 72
    lifted = ax.transAxes + ScaledTranslation(0, inches, ax.figure.dpi_scale_trans)
    ax.inset_axes((0.5, 1, 1e-6, 1e-6), transform=lifted).set_axis_off()


def note(ax: Axes, text: str) -> Axes:
    """Say in the middle of empty axes why they are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set_yticks([])
    ax.grid(False)
    return ax


def png(figure: Figure, dpi: int = 150) -> bytes:
    """The figure as the content of a PNG file."""
    stream = io.BytesIO()
    with warnings.catch_warnings():
        # A character that the font lacks shows as a box, which says enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently does not support")
        figure.savefig(stream, format="png", dpi=dpi, facecolor="white", metadata={"Software": "sthybrid"})
    return stream.getvalue()
