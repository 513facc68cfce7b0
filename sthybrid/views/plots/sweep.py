"""One column of a sweep against what was varied: lines, a heat map or a cloud of points."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.core.status import NORMAL_ENDS
from sthybrid.views import style
from sthybrid.views.pens import pen, styled

if TYPE_CHECKING:
    from sthybrid.studies.sweeps import Sweep

Row = dict[str, Any]

# From good to bad: of several runs in one cell, the worst is shown.
_RANKED = ("holds", "finished", "stopped", "none", "zeno", "max_jumps")
_FLAG = {"color": style.RED, "linestyle": "none"}
_FAILED = _FLAG | {"marker": "x", "label": "ended early or refused"}
_LACKING = {"color": style.GREY, "linestyle": "none", "marker": "v"}
_VIOLATED = _FLAG | {"marker": "o", "markerfacecolor": "none", "label": "violated"}


@styled
def sweep(
    result: "Sweep", column: str | None = None, *, over: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """One column of a sweep against one or two of the names that vary.

    One name gives a line, or points where it is drawn at random. A second name gives a line for each of its
    words, or else a heat map. Where further names vary, a cell of the map shows the worst of its runs.
    Runs that ended early or lack the value are marked.

    Args:
        result: What `sweep` returned.
        column: By default "samples", or "jumps" for an automaton.
        over: The names; by default the first two.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sthybrid.plot.sweep(sthybrid.sweep(sthybrid.load("paper"), grid={"alpha": [2, 5, 10]}))
    """
    axes = {name: values for name, values in (result.grid | result.draw).items() if len(values) > 1}
    axes = axes or result.grid | result.draw
    if over is None:
        names = list(axes)[:2]
    elif isinstance(over, str):
        names = [over]
    else:
        names = list(over)
    are_distinct = len(set(names)) == len(names)
    are_varied = set(names) <= {*result.grid, *result.draw}
    if not (len(names) in (1, 2) and are_distinct and are_varied):
        raise ModelError(
            "over= chooses the axes of the plot, and takes one or two of the varied names: "
            f"{', '.join(axes)}."
        )
    if not result.rows:
        return style.note(style.axes(ax), "no run has finished")
    first = result.rows[0]
    column = column or ("samples" if "samples" in first else "jumps")
    if column not in first:
        raise ModelError(f"The sweep has no column {column!r}. {suggestion(column, first)}")
    ax = style.axes(ax)
    rest = [name for name in axes if name not in names]
    names.sort(key=lambda name: isinstance(first[name], str))
    in_words = any(isinstance(row[column], str) for row in result.rows)
    takes_words = [isinstance(first[name], str) for name in names]
    has_line_for_each_word = takes_words == [False, True] and not in_words
    if len(names) == 2 and not has_line_for_each_word:
        _map(ax, result, column, names, rest, in_words)
    else:
        is_curve = not rest and names[0] in result.grid and not in_words
        _lines(ax, result, column, names, joined=is_curve)
    return ax


def _failed(row: Row) -> bool:
    """Whether the run's numbers cannot be compared with the others. An automaton may end in its jumps."""
    if "samples" in row:
        return row["status"] != "finished"
    return row["status"] not in NORMAL_ENDS


def _value(row: Row, column: str) -> float | str | None:
    if column == "verdict" and _failed(row) and row[column] != "violated":
        return "ended early or refused"
    if _failed(row) and column not in ("status", "verdict", "t"):
        return None
    return row[column]


def _flags(rows: list[Row], column: str) -> list[tuple[Callable[[Row], bool], dict[str, Any]]]:
    if column in ("status", "verdict"):  # their values say it already
        return []
    violated = lambda row: row.get("verdict") == "violated" and not _failed(row)
    lacks = lambda row: row[column] is None and not _failed(row)
    label = f"no {style.literal(column)} in {sum(map(lacks, rows)):,} of {len(rows):,} runs"
    return [(_failed, _FAILED), (violated, _VIOLATED), (lacks, _LACKING | {"label": label})]


def _spans_decades(values: Sequence[object]) -> bool:
    numbers = np.array([value for value in values if isinstance(value, int | float)], float)
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers):
        return False
    is_wide = 0 < 30 * numbers.min() < numbers.max()
    is_crowded_below = np.median(numbers) < numbers.max() / 4  # unlike an even grid that starts near 0
    return bool(is_wide and is_crowded_below)


def _label(value: float | str, digits: int = 3) -> str:
    return style.literal(value, 24) if isinstance(value, str) else f"{float(f'{value:.{digits}g}'):.15g}"


def _placed(ax: Axes, side: str, name: str, values: list[Any], words: Sequence[str] = ()) -> np.ndarray:
    """Set up the "x" or "y" axis for these values, and return where each of them lies. None is NaN."""
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_label_text(style.literal(name))
    words = list(dict.fromkeys([*words, *(value for value in values if isinstance(value, str))]))
    if words:
        axis.set_ticks(range(len(words)), map(_label, words))
        ax.set(**{f"{side}lim": (-0.5, len(words) - 0.5)})
        return np.array([np.nan if value is None else words.index(value) for value in values])
    if _spans_decades(values):
        ax.set(**{f"{side}scale": "log"})
    elif all(isinstance(value, int | None) for value in values):
        axis.set_major_locator(MaxNLocator(integer=True))
    return np.array(values, float)


def _lines(ax: Axes, result: "Sweep", column: str, names: list[str], joined: bool) -> None:
    rows = result.rows
    x = _placed(ax, "x", names[0], [row[names[0]] for row in rows])
    y = _placed(ax, "y", column, [_value(row, column) for row in rows])
    series = [row[names[1]] if names[1:] else None for row in rows]
    joined = joined and not isinstance(rows[0][names[0]], str)
    size = 4.5 if len(rows) <= 200 else 2
    for index, word in enumerate(dict.fromkeys(series)):
        own = np.flatnonzero(np.array(series, object) == word)
        own = own[np.argsort(x[own])]
        look = style.series(index)
        if not joined:
            look["linestyle"] = "none"
        ax.plot(
            x[own], y[own], **pen().line(ax, look | {"markersize": size}, _legend_text(word) or "", index)
        )
    for test, look in _flags(rows, column):
        if (flagged := np.array([test(row) for row in rows])).any():
            if look is not _VIOLATED:
                ax.plot(x[flagged], 0 * x[flagged], **look, transform=ax.get_xaxis_transform(), clip_on=False)
            else:
                ax.plot(x[flagged], y[flagged], **look, markersize=size + 4, markeredgewidth=0.6)
    if np.isnan(y).all():
        style.note(ax, f"no run gave a value of {style.literal(column)}")
    style.legend(ax)


def _legend_text(word: str | None) -> str | None:
    if word is None:
        return None
    if word.startswith("_"):  # matplotlib would leave such a label out of the legend
        return " " + _label(word)
    return _label(word)


def _map(ax: Axes, result: "Sweep", column: str, names: list[str], rest: list[str], in_words: bool) -> None:
    rows = result.rows
    values = [_value(row, column) for row in result.rows]
    handles: list[Line2D] = []
    if in_words:
        shades, colours, handles = _categories(values)
    else:
        shades = np.array(values, float)
        colours = {"cmap": "viridis", "norm": LogNorm() if _spans_decades(values) else Normalize()}
    if np.isnan(shades).all():
        style.note(ax, f"no run gave a value of {style.literal(column)}")
        return
    worst = np.fmin if column == "margin" else np.fmax
    gridded = all(name in result.grid for name in names)
    if gridded:
        x, y = (_cells(ax, side, name, result) for side, name in zip("xy", names, strict=True))
        cells = np.full([len(result.grid[name]) for name in names[::-1]], np.nan)
        worst.at(cells, (y, x), shades)
        # A run that never reached epsilon has no worst error, and the others must not stand in for it.
        lacking = np.isnan(shades) & ~np.array([_failed(row) for row in rows])
        cells[y[lacking], x[lacking]] = np.nan
        ax.grid(False)
        image: ScalarMappable = ax.imshow(
            cells, **colours, origin="lower", aspect="auto", interpolation="nearest"
        )
        size = float(np.clip(130 / max(cells.shape), 1, 6))
    else:
        x, y = (
            _placed(ax, s, name, [row[name] for row in rows]) for s, name in zip("xy", names, strict=True)
        )
        size = float(np.clip(150 / len(rows) ** 0.5, 1.5, 7))
        order = np.argsort(-shades if worst is np.fmin else shades)  # the worst on top
        image = ax.scatter(x[order], y[order], size**2, shades[order], **colours, linewidths=0)
    for test, look in _flags(rows, column):
        if (flagged := np.array([test(row) for row in rows])).any():
            places = np.unique([x[flagged], y[flagged]], axis=1)
            width = min(size / 4, 1.2) if gridded else 0.5
            ax.plot(*places, **look, markersize=size if gridded else size + 2.5, markeredgewidth=width)
            handles.append(Line2D([], [], **look))
    over_rest = f" over {style.literal(', '.join(rest))}" if rest and gridded else ""
    if not in_words:
        label = style.literal(column)
        if over_rest:
            extreme = "smallest" if worst is np.fmin else "largest"
            label += f", the {extreme}{over_rest}"
        bar = ax.figure.colorbar(image, ax=ax, label=label)
        if isinstance(colours["norm"], LogNorm) and np.nanmin(shades) >= 1:
            bar.ax.yaxis.set_major_formatter(LogFormatter())
    elif over_rest:
        ax.set_title(f"the worst{over_rest}", loc="right", fontsize=style.small())
    style.legend(ax, [Line2D([], [], linestyle="", label=pen().label or ""), *handles])


def _categories(values: list[Any]) -> tuple[np.ndarray, dict[str, Any], list[Line2D]]:
    """The rank of each word, the colours of the ranks, and their legend."""
    words = sorted({value for value in values if value is not None}, key=_rank)
    fixed = {"violated": style.RED, "ended early or refused": style.BLACK, "none": style.FAINT}
    palette = (style.SKY, style.ORANGE, style.GREEN, style.PINK, style.BLUE, style.GREY)
    colours = [fixed.get(word, palette[k % len(palette)]) for k, word in enumerate(words)]
    handles = [
        Line2D([], [], color=colour, marker="s", markersize=9, linestyle="none", label=_legend_text(word))
        for word, colour in zip(words, colours, strict=True)
    ]
    ranks = np.array([np.nan if value is None else words.index(value) for value in values])
    return ranks, {"cmap": ListedColormap(colours), "norm": Normalize(-0.5, len(words) - 0.5)}, handles


def _rank(word: str) -> tuple[int, str]:
    """A word that has no rank is worse than all that have one, and a violation is the worst."""
    if word in _RANKED:
        return _RANKED.index(word), word
    if word == "violated":
        return len(_RANKED) + 1, word
    return len(_RANKED), word


def _cells(ax: Axes, side: str, name: str, result: "Sweep") -> np.ndarray:
    """Label the cells along one side, which are equally wide whatever the values. Return each row's cell."""
    values = result.grid[name]
    in_words = isinstance(values[0], str)
    values = values if in_words else tuple(sorted(values))
    axis = ax.xaxis if side == "x" else ax.yaxis
    step = 1 if in_words else math.ceil(len(values) / 9)
    shown = values[::step]
    digits = next((n for n in range(3, 17) if len({_label(value, n) for value in shown}) == len(shown)), 17)
    axis.set_ticks(range(0, len(values), step), [_label(value, digits) for value in shown])
    axis.set_label_text(style.literal(name))
    places = {value: k for k, value in enumerate(values)}
    return np.array([places[row[name]] for row in result.rows])
