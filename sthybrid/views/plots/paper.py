"""The four figures of the paper, from real runs."""

import math

import numpy as np
from matplotlib.figure import Figure

from sthybrid.studies.experiments import PAPER_PERIODS, Experiments
from sthybrid.tracking.result import TrackingResult
from sthybrid.views import style
from sthybrid.views.subjects import table_of

_INTERVALS = 4  # of the concept
_ZIGZAG = "#A8A8A8"  # for the largest alpha, whose run would hide the others


def concept(runs: Experiments) -> Figure:
    """V' under phi_k on the first intervals. Where phi_k reaches zero, the next sample is taken."""
    run = runs.base
    times = table_of(run).t[: _INTERVALS + 1]
    curves = run.curves(np.linspace(times[:-1], times[1:], 100), np.arange(_INTERVALS))
    assert curves.rate_bound is not None
    figure = style.new_figure()
    ax = style.axes(figure.add_subplot())
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    bounds = ax.plot(curves.t, curves.rate_bound, color=style.ORANGE, linestyle=style.DASHES[1])
    rates = ax.plot(curves.t, curves.rate, color=style.BLUE)
    ax.vlines(times[1:-1], curves.rate[0, 1:], 0, color=style.GREY, linestyle=":", linewidth=1)
    ax.plot(times[:-1], curves.rate[0], "o", color=style.BLUE, markersize=5)
    (events,) = ax.plot(times[1:], curves.rate_bound[-1], "D", color=style.RED, markersize=5)
    rates[0].set_label(r"$\dot V(t)$")
    bounds[0].set_label(r"its bound $\phi_k(t)$")
    events.set_label("next sample")
    ax.set_xticks(times, [f"$t_{k}$ = {t:.3g}" for k, t in enumerate(times)])
    ax.set(xlabel="t", ylabel="rate of change of V")
    style.legend(ax, [rates[0], bounds[0], events])
    return figure


def periods(runs: Experiments) -> Figure:
    """The trigger against periodic sampling. Like the paper, it gives the natural logarithm of each count."""
    named = {"self-triggered": runs.base} | {f"h = {h:g}": runs.periods[h] for h in PAPER_PERIODS}
    counted = {f"{name}: N = {r.samples}, ln N = {math.log(r.samples):.1f}": r for name, r in named.items()}
    colours = (style.BLACK, style.BLUE, style.SKY, style.GREEN, style.ORANGE, style.PINK, style.RED)
    return _trajectories(counted, colours)


def epsilons(runs: Experiments) -> Figure:
    return _trajectories({f"ε = {value:g}: N = {run.samples}": run for value, run in runs.epsilons.items()})


def alphas(runs: Experiments) -> Figure:
    named = {f"α = {value:g}: N = {run.samples}": run for value, run in runs.alphas.items()}
    return _trajectories(named, (*style.COLOURS[: len(named) - 1], _ZIGZAG))


def _trajectories(runs: dict[str, TrackingResult], colours: tuple[str, ...] = style.COLOURS) -> Figure:
    """x(t) as the paper draws it. The curves lie close, so their errors and counts are drawn below."""
    figure = style.new_figure((9.0, 7.0))
    panels = figure.subplot_mosaic([["x", "x"], ["error", "count"]])
    states, errors, counts = map(style.axes, panels.values())
    first = next(iter(runs.values()))
    grid = np.linspace(table_of(first).t[0], first.t, 1401)
    states.plot(
        grid, first.curves(grid).optimum, color=style.FAINT, linewidth=7, zorder=1, label="optimum x*"
    )
    for index, (label, run) in enumerate(runs.items()):
        times = table_of(run).t
        t = np.union1d(grid, times if len(times) < len(grid) else [])
        curves = run.curves(t)
        look = {"color": colours[index], "linestyle": style.series(index)["linestyle"], "linewidth": 1.3}
        look["zorder"] = 2 + len(runs) - index
        states.plot(t, curves.x, **look, label=label)
        errors.plot(t, curves.x - curves.optimum, **look)
        counts.plot(t, np.searchsorted(times, t, side="right"), **look, drawstyle="steps-post")
    states.set(xlabel="t", ylabel="x")
    errors.set(xlabel="t", ylabel="x − x*")
    counts.set(xlabel="t", ylabel="samples so far", yscale="log")
    counts.yaxis.set_major_formatter("{x:,.0f}")
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9, handlelength=3)
    return figure
