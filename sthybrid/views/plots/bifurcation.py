"""A bifurcation diagram: where the jumps of a run settle, against one parameter."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import Number, Word
from sthybrid.hybrid.automaton import Automaton
from sthybrid.hybrid.result import Result
from sthybrid.studies.sweeps import sweep
from sthybrid.views import style
from sthybrid.views.pens import pen, styled
from sthybrid.views.subjects import shown_of

_SHARE = Number("a share of the run, from 0 to below 1", lambda value: 0 <= value < 1)


@styled
def bifurcation(
    model: Automaton,
    grid: Mapping[str, Sequence[float | str] | np.ndarray],
    variable: str | None = None,
    *,
    edge: str | None = None,
    side: str = "after",
    transient: float = 0.5,
    ax: Axes | None = None,
) -> Axes:
    """Run an automaton for each value of a parameter, and draw a variable at each jump of the settled run.

    Every run begins at the model's start. A run that ends early, or has no such jump, is marked on the axis.

    Args:
        model: An automaton.
        grid: One name with its values, as in `sweep`.
        variable: The name of a variable or an output; by default the first.
        edge: The name of the edge whose jumps count; by default all do.
        side: "after" or "before" the jump.
        transient: The share of each run that is left out at its start.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ax = sthybrid.plot.bifurcation(sthybrid.load("walker"), {"slope": [0.012, 0.016]}, "stance")
    """
    has_one_name = isinstance(grid, Mapping) and len(grid) == 1
    if not (isinstance(model, Automaton) and has_one_name):
        raise ModelError(
            "A bifurcation diagram takes an automaton, and a dictionary with the values of one name to vary, "
            'as in {"a": [1, 2, 3]}.'
        )
    variable = variable or model.spec.names[0]
    names = [*model.spec.names, *model.outputs]
    if variable not in names:
        raise ModelError(f"The model has no variable {variable!r}. {suggestion(variable, names)}")
    edges = dict.fromkeys(own.name for own in model.edges)
    if edge not in (None, *edges):
        raise ModelError(f"There is no edge {edge!r}. {suggestion(str(edge), edges)}")
    side = Word(("after", "before"))("side", side)
    transient = _SHARE("transient", transient)
    found: dict[int, np.ndarray] = {}
    numbers = itertools.count()

    def settled(result: Result) -> int:
        arc = shown_of(result).select(variable)
        counts = arc.jump_times >= arc.t0 + transient * (arc.t_end - arc.t0)
        counts &= np.array([edge in (None, name) for name in arc.jump_edges], bool)
        number = next(numbers)  # a column holds one number, so the points are kept aside under it
        if result.status == "finished":
            states = arc.after if side == "after" else arc.before
            found[number] = states[counts].ravel()
        return number

    runs = sweep(model, grid=grid, columns={"points of the run": settled}, keep="jumps")
    (name,) = runs.grid
    none = np.zeros(0)
    values = np.array([row[name] for row in runs.rows])
    points = [found.get(row["points of the run"], none) for row in runs.rows]
    ax = style.axes(ax)
    counts = np.array(list(map(len, points)), int)
    usual = {"linestyle": "none", "marker": ".", "markersize": 2, "markeredgewidth": 0}
    ax.plot(np.repeat(values, counts), np.concatenate([none, *points]), **pen().line(ax, usual))
    if len(empty := values[counts == 0]):
        look: dict[str, Any] = {"color": style.RED, "label": "ended early, or had no jump", "clip_on": False}
        ax.plot(empty, np.zeros(len(empty)), "x", transform=ax.get_xaxis_transform(), **look)
    ax.set(xlabel=style.literal(name), ylabel=style.literal(f"{variable} {side} {edge or 'a jump'}"))
    style.legend(ax)
    return ax
