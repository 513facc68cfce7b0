"""The steps of `result.resume` that all kinds of model share."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.model import Model, is_under_transformation, pinned
from sthybrid.core.run import Run
from sthybrid.core.simulation import simulate_quietly
from sthybrid.numerics.precision import ROOT_EPS

M = TypeVar("M", bound=Model)
R = TypeVar("R", bound=Run)


def refuse_zeno(result: Run) -> None:
    if result.status == "zeno":
        raise ModelError(
            f"This run cannot go on, since its jumps accumulate at t = {result.t:.10g} (Zeno behaviour)."
        )


def moved(model: Model, now: Any, changes: object) -> Any:
    """The state `now` after these changes, which are checked as the start of a run is."""
    return now if changes is None else model.replace(state=now).replace(state=changes).state


def changed(old: M, result: Run, changes: Mapping[str, object]) -> M:
    """The model that goes on from the `result` of the `old` one."""
    model = pinned(old.replace(**changes))
    if is_under_transformation(model):
        raise ModelError(
            "resume cannot run under jit, vmap or grad. To change the state at a given time T, add an edge "
            "with at=[T] and a reset."
        )
    for key in ("t0", "keep"):
        if model.settings[key] != result.model.settings[key]:
            raise ModelError(f"{key} cannot change when a run is resumed.")
    if (t_end := model.settings["t_end"]) < result.t:
        raise ModelError(f"t_end = {t_end:g} lies before t = {result.t:g}, which the run has reached.")
    return model


def repeated(saved: R) -> R:
    """A run that was saved without the state of its timers and crossings is first simulated again."""
    t_end = saved.t if saved.status == "interrupted" else saved.model.settings["t_end"]
    again = simulate_quietly(saved.model, t_end=t_end)
    x, y = (saved.model.spec.layout.flatten(run.state, "state") for run in (saved, again))
    atol = ROOT_EPS * np.abs(x).max()  # a variable near zero is judged by the size of the whole state
    if not np.allclose(np.append(x, saved.t), np.append(y, again.t), rtol=ROOT_EPS, atol=atol):
        raise ModelError(
            "To resume this saved run, sthybrid had to simulate it again from the start, but the repeat ends "
            "in another state. The saved run may have been resumed with changes, or be chaotic. Start a new "
            "run from its final state."
        )
    return again
