"""Plots of hybrid arcs, automata and tracking runs.

Each function draws on the matplotlib axes that it is given, or else in a new pyplot figure, and returns them.

    from sthybrid import load, plot, simulate

    plot.flows(simulate(load("bouncing-ball")), "h").figure.savefig("ball.pdf")
"""

from sthybrid.views.animation import animation
from sthybrid.views.arcs import arc, flows, jumps
from sthybrid.views.comparison import comparison
from sthybrid.views.diagram import automaton
from sthybrid.views.interval import interval
from sthybrid.views.phase import phase
from sthybrid.views.sweep import sweep
from sthybrid.views.timelines import domain, modes
from sthybrid.views.tracking import tracking

__all__ = [
    "animation",
    "arc",
    "automaton",
    "comparison",
    "domain",
    "flows",
    "interval",
    "jumps",
    "modes",
    "phase",
    "sweep",
    "tracking",
]
