"""Simulate hybrid systems, and verify self-triggered time-varying convex optimisation.

The names in `__all__` are the public API; the modules that define them are private. Each is imported on
first use, so that importing sthybrid does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sthybrid.errors import ModelError, ModelWarning, PrecisionWarning
from sthybrid.version import __version__

if TYPE_CHECKING:
    from sthybrid.hybrid.arc import Arc
    from sthybrid.hybrid.automaton import Automaton, Edge, Mode
    from sthybrid.hybrid.composition import compose
    from sthybrid.hybrid.lyapunov import check_lyapunov
    from sthybrid.hybrid.result import Result, Status
    from sthybrid.hybrid.textbook import HybridSystem
    from sthybrid.intervals.enclose import enclose
    from sthybrid.modelfiles.loading import load
    from sthybrid.runs.document import load_run
    from sthybrid.runs.saving import save_run
    from sthybrid.simulation import simulate
    from sthybrid.studies.comparison import compare
    from sthybrid.studies.sweeps import sweep
    from sthybrid.tracking.problem import TrackingProblem
    from sthybrid.tracking.proofs.certify import certify
    from sthybrid.tracking.proofs.constants import derive_bounds
    from sthybrid.tracking.result import TrackingResult
    from sthybrid.tracking.stepper import Stepper

_HOMES = {
    "Arc": "hybrid.arc",
    "Automaton": "hybrid.automaton",
    "Edge": "hybrid.automaton",
    "HybridSystem": "hybrid.textbook",
    "Mode": "hybrid.automaton",
    "Result": "hybrid.result",
    "Status": "hybrid.result",
    "Stepper": "tracking.stepper",
    "TrackingProblem": "tracking.problem",
    "TrackingResult": "tracking.result",
    "certify": "tracking.proofs.certify",
    "check_lyapunov": "hybrid.lyapunov",
    "compare": "studies.comparison",
    "compose": "hybrid.composition",
    "derive_bounds": "tracking.proofs.constants",
    "enclose": "intervals.enclose",
    "load": "modelfiles.loading",
    "load_run": "runs.document",
    "save_run": "runs.saving",
    "simulate": "simulation",
    "sweep": "studies.sweeps",
}

__all__ = [
    "Arc",
    "Automaton",
    "Edge",
    "HybridSystem",
    "Mode",
    "ModelError",
    "ModelWarning",
    "PrecisionWarning",
    "Result",
    "Status",
    "Stepper",
    "TrackingProblem",
    "TrackingResult",
    "__version__",
    "certify",
    "check_lyapunov",
    "compare",
    "compose",
    "derive_bounds",
    "enclose",
    "load",
    "load_run",
    "save_run",
    "simulate",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sthybrid' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sthybrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
