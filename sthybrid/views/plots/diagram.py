"""An automaton as a diagram.

Modes stand in a row. Loops go above it, edges between neighbours go through the gap between them, and longer
edges go through lanes below. Each label has a place that no line crosses, so nothing overlaps.
"""

import math
from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon
from matplotlib.path import Path

from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.views import style
from sthybrid.views.outline import EdgeText, ModeText, Outline, outline_of
from sthybrid.views.plots.lettering import Block, Line

_MOST_IN_A_ROW = 8
_MOST_IN_A_RING = 48
_MOST_LINES = 6  # equations of one flow or reset, and edges on one arrow
_PAD, _LOOP, _BEND = 11.0, 30.0, 14.0
_TINT = "#E7F2FA"


def automaton(model: Model | Run, *, ax: Axes | None = None) -> Axes:
    """The modes of a model, with their flows, invariants, guards and resets.

    A tracking problem is drawn as its two phases. Beyond eight modes, only names and arrows are drawn.

    Args:
        model: A model, or a result.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sthybrid.plot.automaton(sthybrid.load("thermostat"))
    """
    diagram = Diagram(outline_of(model))
    return diagram.draw(style.new_figure(diagram.size, shown=True).add_subplot() if ax is None else ax)


class Diagram:
    """The layout: boxes, arrows along cubic Bézier curves, and labels."""

    def __init__(self, outline: Outline) -> None:
        self._boxes: list[tuple[float, float, float, float]] = []  # centre, width and height
        self._arrows: list[np.ndarray] = []
        self._labels: list[tuple[Block, float, float]] = []
        names = [mode.name for mode in outline.modes]
        bundles: dict[tuple[int, int], list[EdgeText]] = defaultdict(list)
        for edge in outline.edges:
            bundles[names.index(edge.source), names.index(edge.target)].append(edge)
        if len(names) <= _MOST_IN_A_ROW:
            self._lay_row(outline.modes, {ends: _edge_block(edges) for ends, edges in bundles.items()})
        else:
            self._lay_ring(names, list(bundles))
        if (start := names.index(str(outline.start))) < len(self._boxes):
            x, y, width, height = self._boxes[start]
            tip = np.array([x - width / 2 + 3, y + height / 2 - 3])
            self._arrows.append(np.linspace(tip + (-16, 16), tip, 4))

    @property
    def size(self) -> tuple[float, float]:
        """The natural size of a figure, in inches."""
        low, high = self._corners()
        width, height = (high - low) / 72 * min(1.0, 24 * 72 / max(high - low)) + 0.1
        return width, height

    def draw(self, ax: Axes) -> Axes:
        for x, y, width, height in self._boxes:
            corner = (x - width / 2, y - height / 2)
            shape = "round,pad=0,rounding_size=10"
            ax.add_patch(
                FancyBboxPatch(corner, width, height, shape, fc=_TINT, ec=style.BLUE, lw=1.3, zorder=3)
            )
        for points in self._arrows:
            _draw_arrow(ax, points)
        for block, x, y in self._labels:
            block.draw(ax, x, y)
        low, high = self._corners()
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        ax.set_axis_off()
        return ax

    def _corners(self) -> tuple[np.ndarray, np.ndarray]:
        rectangles = self._boxes + [(x, y, block.width, block.height) for block, x, y in self._labels]
        points = [[(x - w / 2, y - h / 2), (x + w / 2, y + h / 2)] for x, y, w, h in rectangles]
        everything = np.concatenate([*points, *self._arrows])
        return everything.min(axis=0) - 8, everything.max(axis=0) + 8

    def _lay_row(self, modes: list[ModeText], labels: dict[tuple[int, int], Block]) -> None:
        blocks = [_mode_block(mode) for mode in modes]
        height = max(48.0, max(block.height for block in blocks) + 2 * _PAD)
        # An edge's label stands in the gap by which it leaves its source.
        gap_of = lambda source, target: source - 1 if target < source else source
        gaps = []
        right = 0.0
        for k, block in enumerate(blocks):
            width = max(76.0, block.width + 2 * _PAD, labels[k, k].width if (k, k) in labels else 0.0)
            self._boxes.append((right + width / 2, 0.0, width, height))
            self._labels.append((block, right + width / 2, 0.0))
            passing = [label.width for (a, b), label in labels.items() if a != b and gap_of(a, b) == k]
            gap = max(passing, default=20.0) + 3 * _PAD
            gaps.append(right + width + gap / 2)
            right += width + gap
        far = sorted((ends for ends in labels if abs(ends[0] - ends[1]) > 1), key=lambda e: abs(e[0] - e[1]))
        depth = max(
            [height / 2, *(_BEND + 14 + label.height for (a, b), label in labels.items() if a == b + 1)]
        )
        for (a, b), label in labels.items():
            if a == b:
                self._lay_loop(a, label)
            elif (a, b) not in far:
                self._lay_step(a, b, label, curved=(b, a) in labels)
        for a, b in far:
            depth += labels[a, b].height + 16
            self._lay_lane(self._port(a, (a, b), far), self._port(b, (a, b), far), -height / 2, -depth)
            self._labels.append((labels[a, b], gaps[gap_of(a, b)], -depth + labels[a, b].height / 2 + 3))

    def _lay_loop(self, mode: int, label: Block) -> None:
        x, _, _, height = self._boxes[mode]
        rise = 4 / 3 * _LOOP
        self._arrows.append(np.array([(-12, 0), (-32, rise), (32, rise), (12, 0)]) + (x, height / 2))
        self._labels.append((label, x, height / 2 + _LOOP + 4 + label.height / 2))

    def _lay_step(self, source: int, target: int, label: Block, *, curved: bool) -> None:
        """To a neighbour: rightwards above the middle, and leftwards below it."""
        side = target - source
        a, _, a_width, _ = self._boxes[source]
        b, _, b_width, _ = self._boxes[target]
        x = np.linspace(a + side * a_width / 2, b - side * b_width / 2, 4)
        y = np.zeros(4)
        rise = 0.0
        if curved:  # to make way for the edge that comes back
            y = side * (8 + 4 / 3 * _BEND * np.array([0, 1, 1, 0]))
            rise = 8 + _BEND
        self._arrows.append(np.column_stack([x, y]))
        self._labels.append((label, x.mean(), side * (rise + 4 + label.height / 2)))

    def _port(self, mode: int, edge: tuple[int, int], far: list[tuple[int, int]]) -> float:
        """Where a long edge meets the foot of a box. Deeper lanes are nearer the middle, so they nest."""
        x, _, width, _ = self._boxes[mode]
        own = [ends for ends in far if mode in ends]
        order = [e for e in own if sum(e) - mode < mode] + [e for e in reversed(own) if sum(e) - mode > mode]
        return x + (width - 2 * _PAD) * ((order.index(edge) + 0.5) / len(order) - 0.5)

    def _lay_lane(self, start: float, end: float, top: float, level: float) -> None:
        turn = math.copysign(12, end - start)
        above = level + 12
        down = np.linspace((start, top), (start, above), 4)
        along = np.linspace((start + turn, level), (end - turn, level), 4)
        up = np.linspace((end, above), (end, top), 4)
        self._arrows.append(np.concatenate([down, [(start, level)] * 2, along, [(end, level)] * 2, up]))

    def _lay_ring(self, names: list[str], edges: list[tuple[int, int]]) -> None:
        blocks = [Block([Line(name, weight="bold")]) for name in names[:_MOST_IN_A_RING]]
        width = max(block.width for block in blocks) + _PAD
        height = max(block.height for block in blocks) + _PAD
        angles = math.pi - 2 * math.pi * np.arange(len(blocks)) / len(blocks)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        # On this ellipse neighbours are apart by more than a box, whichever way the ring runs.
        half = np.array([width, height]) / 2
        radii = np.maximum(half + 12, half[0] * 0.6) * 1.5 / math.sin(math.pi / len(blocks))
        centres = directions * radii
        self._boxes += [(x, y, width, height) for x, y in centres]
        self._labels += [(block, x, y) for block, (x, y) in zip(blocks, centres, strict=True)]
        rim = lambda k, way: centres[k] + way / np.max(np.abs(way) / half)
        for a, b in (ends for ends in edges if max(ends) < len(blocks)):
            if a == b:
                out = directions[a]
                side = directions[a, ::-1] * (1, -1)
                self._arrows.append(
                    rim(a, out) + np.array([0 * out, 30 * out + 18 * side, 30 * out - 18 * side, 0 * out])
                )
            else:
                chord = centres[b] - centres[a]
                inwards = 0.9 if a < b else 0.8  # so that an edge and its reverse do not meet
                sideways = 0.05 * chord[::-1] * (1, -1)
                middle = (centres[a] + centres[b]) / 2 * inwards + sideways
                first, last = rim(a, middle - centres[a]), rim(b, middle - centres[b])
                self._arrows.append(
                    np.array([first, (first + 2 * middle) / 3, (last + 2 * middle) / 3, last])
                )
        left_out = f"{len(blocks)} of {len(names)} modes; " if len(blocks) < len(names) else ""
        remark = Block([Line(f"{left_out}formulas are left out", style.GREY, slant="italic")])
        self._labels.append((remark, 0.0, -radii[1] - height - 36))


def _mode_block(mode: ModeText) -> Block:
    flow = _cut([Line(text) for text in mode.flow]) or [Line("no flow", style.GREY, slant="italic")]
    return Block([Line(mode.name, weight="bold"), *flow, Line(mode.invariant, style.BLUE)])


def _edge_block(edges: list[EdgeText]) -> Block:
    lines: list[Line] = []
    for number, edge in enumerate(edges[:_MOST_LINES], start=1):
        name = edge.name
        if not name and len(edges) > 1:
            name = f"edge {number}"
        lines += [Line(name, style.GREY, slant="italic"), Line(edge.condition)]
        lines += _cut([Line(text, style.RED) for text in edge.reset])
    left = len(edges) - _MOST_LINES
    if left > 0:
        lines.append(Line(f"and {left} more edges", style.GREY, slant="italic"))
    return Block(lines)


def _cut(lines: list[Line]) -> list[Line]:
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[: _MOST_LINES - 1], Line(f"and {len(lines) - _MOST_LINES + 1} more", style.GREY)]


def _draw_arrow(ax: Axes, points: np.ndarray) -> None:
    path = Path(points, [Path.MOVETO, *[Path.CURVE4] * (len(points) - 1)])
    ax.add_artist(PathPatch(path, fill=False, edgecolor=style.BLACK, linewidth=1.0, zorder=2))
    way = (points[-1] - points[-2]) / np.hypot(*(points[-1] - points[-2]))
    side = way[::-1] * (3, -3)
    head = [points[-1], points[-1] - 8 * way + side, points[-1] - 8 * way - side]
    ax.add_artist(Polygon(head, facecolor=style.BLACK, linewidth=0, zorder=4))
