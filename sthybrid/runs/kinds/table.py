"""The format of each kind, by the name that run.json gives it."""

from typing import Any

from sthybrid.runs.kinds.automaton import AutomatonFormat
from sthybrid.runs.kinds.base import KindFormat
from sthybrid.runs.kinds.loop import LoopFormat
from sthybrid.runs.kinds.tracking import TrackingFormat

FORMATS: dict[str, KindFormat[Any, Any]] = {
    "automaton": AutomatonFormat(),
    "loop": LoopFormat(),
    "tracking": TrackingFormat(),
}
