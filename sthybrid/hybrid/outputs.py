"""The outputs of a model: named functions of the state, which are shown beside it."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler.kernels import kernel
from sthybrid.core.arc import Arc, Record, record_of, viewed
from sthybrid.core.model import Model
from sthybrid.core.run import INTERNAL, Run
from sthybrid.core.scenes import Scene, showing
from sthybrid.hybrid.engine.events import sliding, switching
from sthybrid.hybrid.engine.model.functions import flow_of
from sthybrid.hybrid.engine.model.system import System
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.layout import Layout
from sthybrid.numerics.precision import ROOT_EPS, Array, float64
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.tracing.instant import at_instant, on_clock, on_each_side
from sthybrid.numerics.tracing.rounding import given
from sthybrid.numerics.tracing.singular import may_cancel, safely, with_limits
from sthybrid.numerics.tracing.switches import STEPS, may_switch
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun

_BLOCK = 1024


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RunWithOutputs(Run):
    """A run whose outputs are computed from its arc, when they are read."""

    # `shown`, for a loaded run whose model has lost its functions.
    saved_outputs: Arc | None = field(default=None, metadata=INTERNAL)

    @property
    def outputs(self) -> Arc | None:
        """The arc of the model's outputs, or None if it has none or no arc was kept."""
        shown = self.shown
        size = self.model.spec.layout.size
        if shown is None or len(shown.names) == size:
            return None
        return viewed(shown, shown.names[size:], lambda x, t: record_of(shown).seen(x, t)[:, size:])

    @cached_property
    def shown(self) -> Arc | None:
        """The arc of the state and then the outputs."""
        if self.saved_outputs is not None:
            return self.saved_outputs
        return _extended(self) if self.arc and self.model.outputs else self.arc

    def __getstate__(self) -> dict[str, Any]:
        """A view of an arc cannot be pickled, and is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "shown"}

    def _final_outputs(self) -> dict[str, float | None]:
        if (arc := self.outputs) is None:
            return {}
        return {
            name: x if np.isfinite(x) else None
            for name, x in zip(arc.names, arc(arc.t_end).tolist(), strict=True)
        }


def check_outputs(model: Model) -> None:
    """A mistake in one should not wait for the end of a long run. A file's were checked when it was read.

    This also fixes what the outputs of a pinned automaton compute.
    """
    if model.outputs and model.spec.origin is None:
        traced_outputs(model)


@float64
def traced_outputs(model: Model) -> tuple[ClosedJaxpr, tuple[str, ...]]:
    """The trace of all the outputs as one vector, and a name for each entry. After p comes the mode."""
    if model.kind != "automaton" or not model.spec.has_fixed_functions:
        return _traced_outputs(model)
    if "outputs" not in model.spec.traces:
        model.spec.traces["outputs"] = _traced_outputs(model)
    return model.spec.traces["outputs"]


def _traced_outputs(model: Any) -> tuple[ClosedJaxpr, tuple[str, ...]]:
    states = model.spec.layout
    parameters = model.spec.parameter_layout
    layouts: list[Layout] = []

    def flat(x: Array, t: Array, p: Array) -> Array:
        at = states.unflatten(x), t, parameters.unflatten(p[:-1])
        functions = list(model.outputs.values())

        def flow(x: Any, t: Array) -> Any:
            flows = [flow_of(model, mode, x, t, at[2]) for mode in model.modes]
            return states.unflatten(jax.lax.select_n(p[-1].astype(np.int32), *flows))

        with showing(Scene(*at[:2], lambda x: at[2], flow if model.kind == "automaton" else None)):
            if all(hasattr(f, "together") for f in functions):  # the definitions of a file
                values = dict(zip(model.outputs, functions[0].together(functions, *at), strict=True))
            else:
                values = {
                    name: with_arguments(f, f"The output {name!r}")(*at) for name, f in model.outputs.items()
                }
        layouts.append(Layout.of(values))
        return jnp.asarray(layouts[0].flatten(values, "outputs"))

    return trace(flat, "An output", (states.size,), (), (parameters.size + 1,)), layouts[0].names


def _extended(result: Any) -> Arc:
    model = result.model
    record = record_of(result.arc)
    spans = getattr(result, "sliding", None)
    traced, names = traced_outputs(model)
    switches = may_switch(traced, STEPS)
    if spans is None or not switches:  # sliding matters only to an output that has a switch
        spans = np.zeros((0, 2))
    slides = len(spans) > 0
    system = System.of(model) if slides else None

    def one(
        x: Array,
        t: Array,
        mode: Array,
        is_sliding: Array,
        own: Array,
        t0: Array,
        peak: Array,
        accuracy: Array,
    ) -> Array:
        p = jnp.append(own, mode)
        point = lambda x, t, p: [given(x), on_clock(t, t0), given(p)]
        value = lambda *at: at_instant(traced, point(*at), {}) if switches else jaxpr_as_fun(traced)(*at)[0]

        def read() -> Array:
            if not may_cancel(traced):
                return value(x, t, p)
            return with_limits(safely(jax.make_jaxpr(value)(x, t, p), marks=True)(x, t, p), value, x, t, p)

        def blended() -> Array:
            at = switching.recognised(flows, mode, x, t, own, peak, accuracy)
            found = sliding.blend_of_sides(flows, at, partial(on_each_side, traced, point(x, t, p), {}, {}))
            return jnp.where(jnp.isnan(found), read(), found)

        if system is None:
            return read()
        flows = system.flows
        return jax.lax.cond(is_sliding, blended, read)

    by_rows = lambda rows, *fixed: jax.lax.map(lambda row: one(*row, *fixed), rows)
    compiled = kernel(("outputs", fingerprint(traced), system and system.key), lambda: by_rows)
    peak = np.abs(result.arc.to_numpy(2)[2]).max(axis=0) if slides else np.zeros(0)
    # Between its nodes, the arc lies on a surface only to the error of a step.
    fixed = record.times[0], peak, max(ROOT_EPS, model.settings.get("rtol", 0.0))
    ends, parameters = zip(*getattr(result, "earlier_parameters", ()), (np.inf, model.spec.p), strict=True)

    @float64
    def view(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        columns = x, t, *_modes_at(record, spans, x, t)
        values = np.zeros((len(t), len(names)))
        parts = np.searchsorted(ends[:-1], t, side="right")
        for k in np.unique(parts):
            own = np.flatnonzero(parts == k)
            # The last row is repeated to fill a block, so that one compiled shape serves every call.
            blocks = np.pad(own, (0, -len(own) % _BLOCK), "edge").reshape(-1, _BLOCK)
            for rows in blocks:
                values[rows] = compiled([column[rows] for column in columns], parameters[k], *fixed)
        return np.hstack([x, values])

    return viewed(result.arc, (*result.arc.names, *names), view)


def _modes_at(
    record: Record, spans: np.ndarray, x: np.ndarray, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode at each point of an arc, and whether the point lies in a span of sliding."""
    first, last = (np.searchsorted(record.times[1:-1], t, side=side) for side in ("left", "right"))
    is_before = np.all(x == record.ends[first], axis=1) & np.any(x != record.starts[last], axis=1)
    inside = np.searchsorted(spans[:, 0], t, side="right") > np.searchsorted(spans[:, 1], t)
    return record.modes[np.where(is_before, first, last)].astype(int), inside
