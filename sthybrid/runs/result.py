"""The result of a saved run, field by field. The names here are those of the format."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sthybrid.core.claims import Claim, ClaimCurves, curves_of
from sthybrid.core.summaries import Steps
from sthybrid.hybrid.result import Result
from sthybrid.loops.result import LoopResult, shown_arcs
from sthybrid.runs import arrays as saved_arrays
from sthybrid.runs.arrays import Arrays
from sthybrid.runs.numbers import read_number, read_tree, write_number, write_tree
from sthybrid.runs.pauses import read_pause, write_pause
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.verify.checks import Check, Exceeded
from sthybrid.tracking.verify.feasibility import Feasibility


class _Codec(NamedTuple):
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _optional(codec: _Codec) -> _Codec:
    return _Codec(
        lambda value: None if value is None else codec.write(value),
        lambda data: None if data is None else codec.read(data),
    )


def _many(codec: _Codec, container: type = tuple) -> _Codec:
    return _Codec(
        lambda values: list(map(codec.write, values)), lambda data: container(map(codec.read, data))
    )


def _named(codec: _Codec) -> _Codec:
    return _Codec(
        lambda values: {key: codec.write(value) for key, value in values.items()},
        lambda data: {key: codec.read(value) for key, value in data.items()},
    )


# What stands for the fields that earlier releases did not save.
_ABSENT: dict[str, Any] = dict.fromkeys(
    ("feasibility", "compiler", "compiler_reason", "guaranteed_share", "left_out", "solvers")
    + ("allowed_error", "hint", "error", "barrier", "doubt")
)
_ABSENT |= {"restart_times": [], "slack": None, "claims": []}


def _record(kind: Callable[..., Any], **fields: _Codec) -> _Codec:
    return _Codec(
        lambda value: {name: codec.write(getattr(value, name)) for name, codec in fields.items()},
        lambda data: kind(**{name: codec.read((_ABSENT | data)[name]) for name, codec in fields.items()}),
    )


def _proof(name: str) -> Callable[..., Any]:
    """A class of tracking.certify, imported only if a run has a certificate."""

    def made(**fields: Any) -> Any:
        from sthybrid.tracking.proofs import certify

        return getattr(certify, name)(**fields)

    return made


_TEXT, _WHOLE, _TRUTH = _Codec(str, str), _Codec(int, int), _Codec(bool, bool)
_NUMBER, _TREE = _Codec(write_number, read_number), _Codec(write_tree, read_tree)

_ARCS = ("arc", "ideal")  # of a loop
_END = {
    "status": _TEXT,
    "message": _TEXT,
    "t": _NUMBER,
    "state": _TREE,
    "warnings": _many(_TEXT),
    "compiler": _optional(_TEXT),
    "compiler_reason": _optional(_TEXT),
}
_STEPS = _optional(_record(Steps, smallest=_NUMBER, mean=_NUMBER, deviation=_NUMBER, largest=_NUMBER))
_CLAIMS = _many(
    _record(
        Claim,
        name=_TEXT,
        text=_TEXT,
        verdict=_TEXT,
        violated_at=_NUMBER,
        margin=_NUMBER,
        t=_NUMBER,
        tolerance=_NUMBER,
        doubt=_optional(_TEXT),
    )
)
_LOOP = _record(
    dict,
    **_END,
    ideal_state=_TREE,
    samples=_WHOLE,
    steps=_STEPS,
    largest_difference=_NUMBER,
    zeno_time=_NUMBER,
    claims=_CLAIMS,
)
_AUTOMATON = _record(
    dict,
    **_END,
    mode=_TEXT,
    claims=_CLAIMS,
    j=_WHOLE,
    zeno_time=_NUMBER,
    zeno_state=_TREE,
    steps=_WHOLE,
    solvers=_optional(_named(_WHOLE)),
)
_CHECK = _record(
    Check, name=_TEXT, holds=_TRUTH, margin=_NUMBER, tolerance=_NUMBER, t=_NUMBER, interval=_optional(_WHOLE)
)
_EXCEEDED = _record(
    Exceeded, name=_TEXT, asserted=_NUMBER, observed=_NUMBER, t=_NUMBER, x=_many(_NUMBER), interval=_WHOLE
)
_TRACKING = _record(
    dict,
    **_END,
    mode=_TEXT,
    samples=_WHOLE,
    steps=_STEPS,
    verdict=_TEXT,
    violated_intervals=_many(_WHOLE, list),
    margin=_NUMBER,
    checks=_many(_CHECK),
    exceeded=_many(_EXCEEDED),
    constants=_named(_NUMBER),
    derived=_many(_TEXT),
    left_region=_NUMBER,
    entry_time=_NUMBER,
    worst_error=_NUMBER,
    final_error=_NUMBER,
    final_V=_NUMBER,
    evaluations=_named(_optional(_WHOLE)),
    guaranteed_share=_NUMBER,
    allowed_error=_NUMBER,
    hint=_optional(_TEXT),
    restart_times=_many(_NUMBER, list),
    feasibility=_optional(
        _record(
            Feasibility,
            multipliers=_named(_NUMBER),
            residual=_NUMBER,
            gap=_NUMBER,
            feasible_from=_NUMBER,
            slack=_optional(_many(_NUMBER, list)),
            barrier=_NUMBER,
        )
    ),
)
CERTIFICATE = _optional(
    _record(
        _proof("Certificate"),
        outcome=_TEXT,
        message=_TEXT,
        witness=_optional(
            _record(_proof("Witness"), k=_WHOLE, t=_NUMBER, V=_NUMBER, bound=_NUMBER, error=_NUMBER)
        ),
        refuted_intervals=_many(_WHOLE, list),
        undecided_intervals=_many(_WHOLE, list),
        slack=_NUMBER,
        left_out=_NUMBER,
    )
)


def write_result(result: Result | LoopResult | TrackingResult, arrays: Arrays) -> dict[str, Any]:
    """The result as JSON data. Its arrays are added to `arrays`."""
    for number, claim in enumerate(getattr(result, "claims", ())):
        arrays.update({} if (curves := curves_of(claim)) is None else {f"claims.{number}": curves})
    if result.times is not None and result.model.settings["keep"] != "arc":
        arrays["states"] = np.asarray(result.flat_states)
    if isinstance(result, LoopResult):
        arcs = {
            name: saved_arrays.write_arc(arc, name, arrays)
            for name, arc in zip(_ARCS, shown_arcs(result), strict=True)
        }
        return _LOOP.write(result) | arcs | {"control_count": result.control_count}
    if isinstance(result, Result):
        arrays.update({} if result.sliding is None else {"sliding": result.sliding})
        arc = saved_arrays.write_arc(result.arc, "arc", arrays)
        return _AUTOMATON.write(result) | {"arc": arc} | write_pause(result, arrays)
    saved_arrays.write_samples(result.table, arrays)
    return _TRACKING.write(result) | {"ideal": saved_arrays.write_arc(result.ideal, "ideal", arrays)}


def read_result(
    kind: str, data: dict[str, Any], arrays: Arrays, **shared: Any
) -> Result | LoopResult | TrackingResult:
    """`shared` has the model, and the other fields that are stored outside `data`."""
    if kind == "loop":
        own = _with_curves(_LOOP.read(data), arrays)
        arcs = tuple(saved_arrays.read_arc(data[name], name, arrays) for name in _ARCS)
        return LoopResult(**own, **shared, control_count=data["control_count"], runs=arcs)
    if kind == "automaton":
        arc = saved_arrays.read_arc(data["arc"], "arc", arrays)
        sliding = arrays.get("sliding", None if arc is None else np.zeros((0, 2)))
        return Result(
            **_with_curves(_AUTOMATON.read(data), arrays),
            arc=arc,
            **shared,
            sliding=sliding,
            **read_pause(data, arrays),
        )
    table, ideal = saved_arrays.read_samples(arrays), saved_arrays.read_arc(data["ideal"], "ideal", arrays)
    result = TrackingResult(**_TRACKING.read(data), table=table, ideal=ideal, **shared)
    if result.feasibility is not None:
        model = result.model
        model.saved_slack = partial(
            _saved_slack, result.feasibility.slack, model.spec.x0, model.settings["t0"]
        )
    return result


def _with_curves(fields: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    claims = list(fields["claims"])
    for number, claim in enumerate(claims):
        if (rows := arrays.get(f"claims.{number}")) is not None:
            claims[number] = replace(claim, curves=ClaimCurves([rows]))
    return fields | {"claims": tuple(claims)}


def _saved_slack(
    saved: list[float] | None, x0: np.ndarray, t0: float, constraints: Any, q: np.ndarray
) -> Any:
    """A run that does not give its slack had this one, by which its samples must still be read."""
    if saved is not None:
        return np.array(saved)
    _, h, _, c = constraints.at(x0, t0, q)[0]
    return np.where(h < 0, 0.0, h + np.maximum(h, abs(c) ** -0.5))
