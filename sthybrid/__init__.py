"""Simulate hybrid systems, and verify self-triggered time-varying convex optimisation.

Start with `help(sthybrid.simulate)`. The examples in the docstrings assume `import sthybrid, jax` and
`import jax.numpy as jnp`.

The names in `__all__` and in `sthybrid.plot` are the public API; the modules that define them are private.
Each is imported on first use, so that importing sthybrid does not import JAX.
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from sthybrid.base.errors import ModelError, ModelWarning, PrecisionWarning, RunWarning
from sthybrid.base.version import __version__
from sthybrid.core.display import Displayed as _Displayed
from sthybrid.core.display import Plotted as _Plotted

if TYPE_CHECKING:
    from sthybrid import plot as plot
    from sthybrid.core.arc import Arc
    from sthybrid.core.scenes import der, held
    from sthybrid.hybrid.automaton import Automaton, Edge, Mode
    from sthybrid.hybrid.composition import compose
    from sthybrid.hybrid.orbits.search import periodic_orbit
    from sthybrid.hybrid.resets import exponential, fired, normal, uniform
    from sthybrid.hybrid.result import Result, Status
    from sthybrid.hybrid.textbook import HybridSystem
    from sthybrid.intervals.enclose import enclose
    from sthybrid.loops.loop import SampledLoop
    from sthybrid.loops.result import LoopResult
    from sthybrid.modelfiles.loading import load
    from sthybrid.runs.saving import load_run, save_run
    from sthybrid.simulation import simulate
    from sthybrid.studies.comparison import compare
    from sthybrid.studies.lyapunov import check_lyapunov
    from sthybrid.studies.sweeps import sweep
    from sthybrid.tables.table import Table
    from sthybrid.tracking.problem import TrackingProblem
    from sthybrid.tracking.proofs.certify import certify
    from sthybrid.tracking.proofs.constants import derive_bounds
    from sthybrid.tracking.result import TrackingResult
    from sthybrid.tracking.stepper import Stepper

_HOMES = {
    "Arc": "core.arc",
    "Automaton": "hybrid.automaton",
    "Edge": "hybrid.automaton",
    "HybridSystem": "hybrid.textbook",
    "LoopResult": "loops.result",
    "SampledLoop": "loops.loop",
    "der": "core.scenes",
    "held": "core.scenes",
    "Mode": "hybrid.automaton",
    "Result": "hybrid.result",
    "Status": "hybrid.result",
    "Stepper": "tracking.stepper",
    "Table": "tables.table",
    "TrackingProblem": "tracking.problem",
    "TrackingResult": "tracking.result",
    "certify": "tracking.proofs.certify",
    "check_lyapunov": "studies.lyapunov",
    "compare": "studies.comparison",
    "compose": "hybrid.composition",
    "derive_bounds": "tracking.proofs.constants",
    "enclose": "intervals.enclose",
    "exponential": "hybrid.resets",
    "fired": "hybrid.resets",
    "normal": "hybrid.resets",
    "periodic_orbit": "hybrid.orbits.search",
    "uniform": "hybrid.resets",
    "load": "modelfiles.loading",
    "load_run": "runs.saving",
    "save_run": "runs.saving",
    "simulate": "simulation",
    "sweep": "studies.sweeps",
}

__all__ = [
    "Arc",
    "Automaton",
    "Edge",
    "HybridSystem",
    "LoopResult",
    "Mode",
    "ModelError",
    "ModelWarning",
    "PrecisionWarning",
    "Result",
    "RunWarning",
    "SampledLoop",
    "Status",
    "Stepper",
    "Table",
    "TrackingProblem",
    "TrackingResult",
    "__version__",
    "certify",
    "check_lyapunov",
    "compare",
    "compose",
    "der",
    "derive_bounds",
    "enclose",
    "exponential",
    "fired",
    "held",
    "load",
    "load_run",
    "normal",
    "periodic_orbit",
    "save_run",
    "simulate",
    "sweep",
    "uniform",
]


def _use_double_precision() -> None:
    """JAX rounds its arrays, and the arguments of jit, to float32 before any function of ours sees them."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"  # JAX reads it when it is imported


_use_double_precision()
_Displayed._render = lambda subject: importlib.import_module("sthybrid.views.html.notebook").html_of(subject)
_Plotted._draw = lambda result, *variables, **keywords: importlib.import_module(
    "sthybrid.views.plots.figures"
).overview(result, *variables, shown=True, **keywords)
_Plotted._resume = lambda *given: importlib.import_module("sthybrid.resumption").resume(*given)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("sthybrid.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'sthybrid' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sthybrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plot"]
