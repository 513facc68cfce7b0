"""The runs behind the figures and claims of the paper, on its own example."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sthybrid.core.announcing import announced
from sthybrid.core.model import Model
from sthybrid.core.simulation import simulate_quietly
from sthybrid.modelfiles import library
from sthybrid.modelfiles.loading import build
from sthybrid.modelfiles.reading import parse
from sthybrid.tracking.result import TrackingResult

PAPER_PERIODS = (1e-4, 1e-3, 1e-2, 0.1, 0.2, 0.3)
_PERIODS = (*PAPER_PERIODS, 0.25, 0.5)
# The paper's text gives no values for these, nor its start.
_EPSILONS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)
_ALPHAS = (1.0, 2.0, 5.0, 10.0, 20.0, 50.0)
_STARTS = tuple(np.linspace(-5, 10, 31).tolist())

Runs = dict[float, TrackingResult]


@dataclass(frozen=True, eq=False)
class Experiments:
    """The paper's run, and runs that differ from it in the one thing that each field names."""

    base: TrackingResult
    second_order: TrackingResult
    first_phase: TrackingResult  # epsilon = 0, up to t = 2
    periods: Runs
    epsilons: Runs
    alphas: Runs
    starts: Runs


def run_experiments(progress: Callable[[float], None]) -> Experiments:
    """Make all the runs. `progress` is told the fraction that is done."""
    # The bundled model itself, whatever file of that name lies in the working folder.
    problem = build(parse(library.text("paper"), "paper")).replace(route="closed-form", keep="jumps")
    done = itertools.count()
    total = 3 + sum(map(len, (_PERIODS, _EPSILONS, _ALPHAS, _STARTS)))

    def run(**changes: object) -> TrackingResult:
        progress(next(done) / total)
        return completed(problem, **changes)

    return Experiments(
        base=run(),
        second_order=run(trigger="second-order"),
        first_phase=run(epsilon=0, t_end=2),
        periods={h: run(trigger="periodic", period=h) for h in _PERIODS},
        epsilons={epsilon: run(epsilon=epsilon) for epsilon in _EPSILONS},
        alphas={alpha: run(alpha=alpha) for alpha in _ALPHAS},
        starts={x: run(state={"x": x}) for x in _STARTS},
    )


def completed(problem: Model, **changes: Any) -> TrackingResult:
    """A whole run, or else a KeyboardInterrupt. Some break the bound on purpose, so none warns."""
    return announced(lambda: simulate_quietly(problem, **changes), lambda result: ())
