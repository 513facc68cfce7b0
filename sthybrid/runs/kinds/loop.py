"""A sampled loop and its result in a saved run. The names here are those of the format."""

from collections.abc import Sequence
from typing import Any

from sthybrid.core.claims import Claim
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.result import LoopResult, shown_arcs
from sthybrid.runs.arrays import Arrays, read_arc, write_arc
from sthybrid.runs.codecs import NUMBER, TREE, WHOLE, record
from sthybrid.runs.functions import read_claims, stand_in, text_or_none, write_claims
from sthybrid.runs.kinds.base import Data, KindFormat
from sthybrid.runs.result import CLAIMS, END, STEPS, with_curves

_FUNCTIONS = ("plant", "control", "when", "after")
_ARCS = ("arc", "ideal")  # each holds its controls and outputs too
_RESULT = record(
    dict,
    **END,
    ideal_state=TREE,
    samples=WHOLE,
    steps=STEPS,
    largest_difference=NUMBER,
    zeno_time=NUMBER,
    claims=CLAIMS,
)


class LoopFormat(KindFormat[SampledLoop, LoopResult]):
    def write_model(self, model: SampledLoop) -> Data:
        functions = {key: text_or_none(getattr(model, key)) for key in _FUNCTIONS}
        return {"claims": write_claims(model.claims), **functions}

    def read_outline(self, data: Data, numbers: dict[str, Any]) -> SampledLoop:
        functions: dict[str, Any] = {key: stand_in(data[key]) for key in _FUNCTIONS}
        return SampledLoop(**functions, claims=read_claims(data), **numbers)

    def write_result(self, result: LoopResult, arrays: Arrays) -> Data:
        arcs = {
            name: write_arc(arc, name, arrays) for name, arc in zip(_ARCS, shown_arcs(result), strict=True)
        }
        return _RESULT.write(result) | arcs | {"control_count": result.control_count}

    def read_result(self, data: Data, arrays: Arrays, shared: dict[str, Any]) -> LoopResult:
        fields = with_curves(_RESULT.read(data), arrays)
        arcs = tuple(read_arc(data[name], name, arrays) for name in _ARCS)
        return LoopResult(**fields, **shared, control_count=data["control_count"], runs=arcs)

    def claims(self, result: LoopResult) -> Sequence[Claim]:
        return result.claims
