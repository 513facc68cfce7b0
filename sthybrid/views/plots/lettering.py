"""Blocks of text that scale with their axes, so that a diagram keeps its layout at any size.

One unit of the axes is one point at the diagram's natural size.
"""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from sthybrid.views import style

_FONT_SIZE = 10.0
_LEADING = 13.5
_WIDTH, _MOST_ROWS = 48, 3  # in characters, and for one formula


class Line(NamedTuple):
    text: str
    colour: str = style.BLACK
    weight: str = "normal"
    slant: str = "normal"

    def font(self) -> FontProperties:
        slant: Any = self.slant
        return FontProperties(family="DejaVu Sans", size=_FONT_SIZE, weight=self.weight, style=slant)


class Block:
    """Centred lines, wrapped and cut to a width that suits a diagram."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self.lines = [
            line._replace(text=style.literal(row))
            for line in lines
            for row in textwrap.wrap(line.text[:1000], _WIDTH, max_lines=_MOST_ROWS, placeholder=" …")
        ]
        measure = text_to_path.get_text_width_height_descent
        self.width = max((measure(line.text, line.font(), False)[0] for line in self.lines), default=0.0)
        self.height = _LEADING * len(self.lines)

    def draw(self, ax: Axes, x: float, y: float) -> None:
        """With its centre at (x, y)."""
        for row, line in enumerate(self.lines):
            base = y + self.height / 2 - _LEADING * (row + 0.75)
            text = _Scaled(x, base, line.text, color=line.colour, ha="center", fontproperties=line.font())
            text.set(in_layout=False, zorder=5)
            ax.add_artist(text)


class _Scaled(Text):
    def draw(self, renderer: RendererBase) -> None:
        left, right = self.get_transform().transform([(0, 0), (1, 0)])[:, 0]
        self.set_fontsize(_FONT_SIZE * (right - left) / renderer.points_to_pixels(1.0))
        super().draw(renderer)
