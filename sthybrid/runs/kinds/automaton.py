"""An automaton and its result in a saved run. The names here are those of the format."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sthybrid.base.settings import EDGE_TIMES
from sthybrid.core.arc import Arc
from sthybrid.core.claims import Claim
from sthybrid.core.unsaved import text_of
from sthybrid.hybrid.automaton import Automaton, Edge, Mode
from sthybrid.hybrid.result import Result
from sthybrid.runs.arrays import Arrays, read_arc, write_arc
from sthybrid.runs.codecs import NUMBER, TEXT, TREE, WHOLE, named, optional, record
from sthybrid.runs.functions import read_claims, read_setting, stand_in, text_or_none, write_claims
from sthybrid.runs.kinds.base import Data, KindFormat
from sthybrid.runs.pauses import read_pause, write_pause
from sthybrid.runs.result import CLAIMS, END, with_curves
from sthybrid.views.spelling import spelled

_RESULT = record(
    dict,
    **END,
    mode=TEXT,
    claims=CLAIMS,
    j=WHOLE,
    zeno_time=NUMBER,
    zeno_state=TREE,
    steps=WHOLE,
    solvers=optional(named(WHOLE)),
)


class AutomatonFormat(KindFormat[Automaton, Result]):
    def write_model(self, model: Automaton) -> Data:
        claims = write_claims(model.claims)
        model = spelled(model)
        modes = [
            {"name": name, "flow": text_or_none(mode.flow), "invariant": text_or_none(mode.invariant)}
            for name, mode in model.modes.items()
        ]
        return {"claims": claims, "modes": modes, "edges": [_write_edge(edge) for edge in model.edges]}

    def read_outline(self, data: Data, numbers: dict[str, Any]) -> Automaton:
        modes = {
            mode["name"]: Mode(stand_in(mode["flow"]), stand_in(mode["invariant"])) for mode in data["modes"]
        }
        return Automaton(
            modes=modes, edges=map(_read_edge, data["edges"]), claims=read_claims(data), **numbers
        )

    def write_result(self, result: Result, arrays: Arrays) -> Data:
        if result.sliding is not None:
            arrays["sliding"] = result.sliding
        arc = write_arc(result.arc, "arc", arrays)
        return _RESULT.write(result) | {"arc": arc} | write_pause(result, arrays)

    def read_result(self, data: Data, arrays: Arrays, shared: dict[str, Any]) -> Result:
        arc = read_arc(data["arc"], "arc", arrays)
        sliding = arrays.get("sliding")
        if sliding is None and arc is not None:  # from a release that knew no sliding
            sliding = np.zeros((0, 2))
        fields = with_curves(_RESULT.read(data), arrays)
        return Result(**fields, **shared, **read_pause(data, arrays), arc=arc, sliding=sliding)

    def claims(self, result: Result) -> Sequence[Claim]:
        return result.claims

    def outputs(self, result: Result) -> Arc | None:
        return None if result.outputs is None else result.shown


def _write_edge(edge: Edge) -> Data:
    data: Data = {
        "name": edge.name,
        "from": edge.source,
        "to": edge.target,
        "guard": text_or_none(edge.guard),
        "crossing": text_or_none(edge.crossing),
        "direction": edge.direction,
        "zeno": bool(edge.zeno),
        "reset": text_or_none(edge.reset),
        "stop": bool(edge.stop),
        "label": str(edge.label),
    }
    for key in EDGE_TIMES:
        given = getattr(edge, key)
        if callable(given):
            data[key] = {"function": text_of(given)}
        elif given is not None:
            data[key] = given
    return data


def _read_edge(data: Data) -> Edge:
    return Edge(
        data["from"],
        data["to"],
        guard=stand_in(data["guard"]),
        crossing=stand_in(data["crossing"]),
        direction=data["direction"],
        zeno=data["zeno"],
        reset=stand_in(data["reset"]),
        name=data["name"],
        stop=data.get("stop", False),
        label=data.get("label", ""),
        **{key: read_setting(data[key]) for key in EDGE_TIMES if key in data},
    )
