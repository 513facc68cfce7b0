"""Plots of hybrid arcs, automata, loops and tracking runs.

Each function draws on the matplotlib axes that it is given, or else in a new pyplot figure, and returns them.

    from sthybrid import load, plot, simulate

    plot.flows(simulate(load("bouncing-ball")), "h").figure.savefig("ball.pdf")
"""

from sthybrid.views.plots.animation import animation
from sthybrid.views.plots.arcs import arc, flows, jumps
from sthybrid.views.plots.bifurcation import bifurcation
from sthybrid.views.plots.claims import claim
from sthybrid.views.plots.comparison import comparison
from sthybrid.views.plots.diagram import automaton
from sthybrid.views.plots.interval import interval
from sthybrid.views.plots.loop import loop
from sthybrid.views.plots.phase import phase
from sthybrid.views.plots.sweep import sweep
from sthybrid.views.plots.timelines import domain, modes
from sthybrid.views.plots.tracking import tracking

__all__ = [
    "animation",
    "arc",
    "automaton",
    "bifurcation",
    "claim",
    "comparison",
    "domain",
    "flows",
    "interval",
    "jumps",
    "loop",
    "modes",
    "phase",
    "sweep",
    "tracking",
]
