"""Simulate hybrid systems, and verify self-triggered time-varying convex optimisation.

The names in `__all__` are the public API; the modules that define them are private. Each is imported on
first use, so that importing sthybrid does not import JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from sthybrid.errors import ModelError, PrecisionWarning
from sthybrid.version import __version__

if TYPE_CHECKING:
    from sthybrid.hybrid.automaton import Automaton, Edge, Mode

_HOMES = {
    "Automaton": "hybrid.automaton",
    "Edge": "hybrid.automaton",
    "Mode": "hybrid.automaton",
}

__all__ = ["Automaton", "Edge", "Mode", "ModelError", "PrecisionWarning", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sthybrid' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sthybrid.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
