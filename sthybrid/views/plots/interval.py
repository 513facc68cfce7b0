"""One interval between samples, enlarged."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sthybrid.base.errors import ModelError
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import PHASES
from sthybrid.views import style
from sthybrid.views.pens import pen, styled
from sthybrid.views.plots.tracking import BOUND, LEVEL, NO_SAMPLE, SAMPLED
from sthybrid.views.profile import interval_of, lyapunov_of, measure_of, worst_interval
from sthybrid.views.subjects import table_of

SIZE = (6.5, 5.0)
HEIGHTS = (1, 1)


@styled
def interval(
    result: TrackingResult, k: int | None = None, *, axes: Sequence[Axes] | None = None
) -> Sequence[Axes]:
    """One interval between samples, in two panels: V' under its bound, and V under its bound.

    Where the trigger bounds the error in place of V, they show V, and the error under its bound.

    Args:
        result: The result of a tracking run.
        k: The interval. By default that of the worst violation, or else that in which V ends nearest to its
            bound.
        axes: Two axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("paper"))
        >>> axes = sthybrid.plot.interval(result, 3)
    """
    table = table_of(result)
    if k is not None and not (isinstance(k, int | np.integer) and 0 <= k < len(table)):
        raise ModelError(f"k must be a whole number from 0 to {len(table) - 1}, not {k!r}.")
    if not len(table):
        axes = style.panels(axes, SIZE, HEIGHTS)
        for ax in axes:
            style.note(ax, NO_SAMPLE)
        return axes
    k = worst_interval(result) if k is None else int(k)
    curves = interval_of(result, k)
    upper, lower = axes = style.panels(axes, SIZE, HEIGHTS)
    measure = lyapunov_of(result, curves)
    tau = curves.tau[0]
    if curves.bound is None and curves.error is not None:
        style.legend(upper, _draw(upper, tau, curves.V, None, "V", "", False))
        measure = measure_of(result, curves)
    else:
        failed = any(c.name == "rate" and not c.holds for c in result.checks)
        style.legend(upper, _draw(upper, tau, curves.rate, curves.rate_bound, "V′", r"$\phi_k$", failed))
        upper.axhline(0, color=style.GREY, linewidth=0.8)
    name = measure.bound_name.replace("ψₖ", r"$\psi_k$")
    handles = _draw(
        lower, tau, measure.values, measure.bound, measure.name, name, k in result.violated_intervals
    )
    if measure.level > 0 and (table.phase[k] == 2 or measure.level >= lower.get_ylim()[0]):
        handles.append(lower.axhline(measure.level, label=measure.level_name, **LEVEL))
    style.legend(lower, handles)
    phase = "" if measure.bound is None else f", phase {table.phase[k]} ({PHASES[table.phase[k] - 1]})"
    lower.locator_params(axis="x", nbins=5)
    lower.set_xlabel(f"$t - t_k$,  for k = {k}: $t_k$ = {table.t[k]:.6g}{phase}")
    return axes


def _draw(
    ax: Axes,
    tau: np.ndarray,
    values: np.ndarray,
    bound: np.ndarray | None,
    label: str,
    name: str,
    failed: bool,
) -> list[Artist]:
    """A curve under its bound. An excess is shaded only where the check `failed`, so never for rounding."""
    usual = SAMPLED | {"marker": "o", "markersize": 4, "markevery": [0, -1]}
    handles: list[Artist] = [*ax.plot(tau, values[0], **pen().line(ax, usual, label))]
    ax.set_ylabel(label)
    if bound is None:
        return handles
    handles += ax.plot(tau, bound[0], label=name, **pen().beside(ax, BOUND))
    above = (values[0] > bound[0]) & (tau > 0)
    if failed and above.any():
        look: dict[str, Any] = {
            "facecolor": (style.RED, 0.25),
            "edgecolor": style.RED,
            "hatch": "xxx",
            "lw": 0,
        }
        handles.append(
            ax.fill_between(tau, bound[0], values[0], where=above, label="above the bound", **look)
        )
    return handles
