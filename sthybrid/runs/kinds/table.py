"""The format of each kind, by the name that run.json gives it."""

from typing import Any

from sthybrid.base.kinds import entry_for
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.runs.kinds.automaton import AutomatonFormat
from sthybrid.runs.kinds.base import KindFormat
from sthybrid.runs.kinds.loop import LoopFormat
from sthybrid.runs.kinds.tracking import TrackingFormat

FORMATS: dict[str, KindFormat[Any, Any]] = {
    "automaton": AutomatonFormat(),
    "loop": LoopFormat(),
    "tracking": TrackingFormat(),
}


def format_of(kind: str) -> KindFormat[Model, Run]:
    return entry_for(kind, FORMATS, "format for saved runs", "sthybrid/runs/kinds/table.py")
