"""A loop as two automata: the sampled one, and its ideal twin.

The state of the first is that of the plant, the controls, and then the state and the time at the last sample.
The twin has only the plant's, and its controls are outputs.
"""

import contextlib
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import TABLES, is_traced
from sthybrid.compiler.kernels import Kernel, kernel
from sthybrid.core.model import pinned, respecified
from sthybrid.core.scenes import Scene, present, showing
from sthybrid.core.spec import Spec
from sthybrid.core.unsaved import text_of
from sthybrid.hybrid.automaton import Automaton, Conduct, Edge, Function, Mode
from sthybrid.hybrid.engine.claims.formulas import Formulas
from sthybrid.hybrid.engine.model.functions import scalar
from sthybrid.hybrid.engine.model.rereading import unless_unchanged
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.options import number
from sthybrid.hybrid.engine.traced import Sources
from sthybrid.hybrid.outputs import check_outputs
from sthybrid.loops.derivative_term import refuse_lost_difference
from sthybrid.loops.loop import SampledLoop
from sthybrid.loops.rereading import key_of_loop
from sthybrid.loops.stored import HeldValue
from sthybrid.numerics.keys import Key, fingerprint
from sthybrid.numerics.layout import Layout, joined
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.functions import trace, with_arguments
from sthybrid.numerics.unstable import ClosedJaxpr, jaxpr_as_fun

LAST = "last sample"
_TIMES = tuple(TABLES["loop"]["sampling"])
# The ideal loop is a companion to the run, so unless max_steps is set it may take only this many steps.
_MOST_IDEAL_STEPS = 200_000


def _called(role: str, owner: str) -> str:
    names = {"flow": "the plant", "guard": "the rule for sampling"}
    return names.get(role, "the control, a held value or the time to the next sample")


class _Inner(Automaton):
    # Only a sample changes the state, so the waits count from the last sample.
    conduct = Conduct(jumps_at_end=False, resets_restart_waits=True, called=_called)


@dataclass(frozen=True, eq=False)
class _Lifted:
    """A function of the loop as one of an automaton's state."""

    scene: Callable[..., Scene]
    function: Function
    what: str

    @property
    def text(self) -> Any:
        return text_of(self.function)

    def __call__(self, z: Any, t: Array, p: Any) -> Any:
        return self.scene(z, t, p).call(self.function, self.what)


class Automata:
    """Those of a loop, traced once for all its copies that have the same keys in `[sampling]`.

    They hold none of the loop's numbers, which may be tracers. Their parameters are the loop's, under "p",
    and then its `times`.
    """

    @classmethod
    def of(cls, loop: SampledLoop) -> "Automata":
        """The loop must be pinned."""
        rule, times = loop.rule, tuple(key for key in _TIMES if key in loop.spec.given)
        name = " ".join((rule, *times))
        if name not in loop.spec.traces:
            read: Callable[[], Automata] = partial(cls, loop, rule, times)
            if loop.spec.origin is None:
                read = partial(unless_unchanged, loop.spec, partial(key_of_loop, loop, name), read)
            loop.spec.traces.setdefault(name, read())
        return loop.spec.traces[name]

    def __init__(self, loop: SampledLoop, rule: str, times: tuple[str, ...]) -> None:
        states, parameters = loop.spec.layout, loop.spec.parameter_layout
        self._loop = copy.copy(loop)
        self._loop.spec = Spec(states, parameters, np.zeros(states.size), np.zeros(parameters.size))
        self._rule, self.times = rule, times
        self._parameters = {"p": self._loop.parameters, **dict.fromkeys(times, 1.0)}
        self._is_named = isinstance(self._loop.state, dict)
        self._traces: dict[str, Any] = {}
        self._sampled, self._ideal = self._blank_sampled(), self._blank_ideal()

    def sampled(self, loop: SampledLoop) -> Automaton:
        """With the numbers of this copy of the loop."""
        p, keep = self.parameters(loop), "arc" if loop.settings["keep"] == "arc" else "jumps"
        x0 = self._first_sample(loop.spec.x0, number(loop.settings["t0"]), p)
        return _with_numbers(self._sampled, loop, x0, p, {"keep": keep})

    def ideal(self, loop: SampledLoop, t_end: Array | float) -> Automaton:
        max_steps = loop.spec.given.get("max_steps", _MOST_IDEAL_STEPS)
        settings = {"t_end": t_end, "t_eval": None, "max_steps": max_steps}
        return _with_numbers(self._ideal, loop, loop.spec.x0, self.parameters(loop), settings)

    def parameters(self, loop: SampledLoop) -> Array:
        parts = [loop.spec.p, *(number(loop.spec.given[key]) for key in self.times)]
        return joined(parts)

    @property
    def sample(self) -> Kernel:
        """The flat state of the sampled automaton after a sample at (x, t, p), in a list."""
        traced, _, key = self._first
        return kernel(("first sample", key), lambda: jaxpr_as_fun(traced))

    def _blank_sampled(self) -> Automaton:
        loop, layout = self._loop, self._first[1]
        lift = lambda scene, word, table: {
            k: _Lifted(scene, f, f"The {word} {k!r}") for k, f in table.items()
        }
        return self._traced_automaton(
            state=layout.unflatten(np.zeros(layout.size)),
            modes={"hold": Mode(self._sampled_flow)},
            edges=self._edges(),
            claims=lift(self._claim_scene, "claim", loop.claims),
            outputs=lift(self._sampled_scene, "output", loop.outputs),
        )

    def _blank_ideal(self) -> Automaton:
        loop, scene = self._loop, self._ideal_scene
        outputs = {
            name: _Lifted(scene, _Entry(self, name), "The control") for name in self.control_layout.keys or ()
        }
        outputs |= {name: _Lifted(scene, f, f"The output {name!r}") for name, f in loop.outputs.items()}
        return self._traced_automaton(
            state=loop.state, modes={"ideal": Mode(self._ideal_flow)}, outputs=outputs
        )

    def _traced_automaton(self, **parts: Any) -> Automaton:
        """All its functions are fixed now, since a later run may find a variable that they read changed."""
        automaton = pinned(_Inner(parameters=self._parameters, **parts))
        System.of(automaton)
        if automaton.claims:
            Formulas.of(automaton)
        check_outputs(automaton)
        return automaton

    def like_a_claim(self, function: Function, what: str) -> Function:
        """A function of the plant's state as one of the sampled automaton's."""
        return _Lifted(self._claim_scene, function, what)

    @cached_property
    def control_layout(self) -> Layout:
        """Of the controls as a dictionary. One that has no name is u."""
        layout = self._first[1]
        keys = (layout.keys or ())[len(self.named(self._loop.state)) : -1]
        return Layout(keys=keys, children=layout.children[-1 - len(keys) : -1])

    def state_of(self, z: Any) -> Any:
        return {name: z[name] for name in self._loop.spec.layout.keys or ()} if self._is_named else z["x"]

    def _edges(self) -> list[Edge]:
        edge = lambda name="sample", reset=self._take, **cause: Edge(
            "hold", "hold", name=name, reset=reset, **cause
        )
        if self._rule == "period":
            return [edge(every=self._period)]
        if self._rule == "after":
            return [edge(after=self._wait)]
        if "check_every" in self.times:
            edges = [edge("check", self._check, every=self._tick)]
        else:
            edges = [edge(guard=self._is_due)]
        if "longest" in self.times:
            edges.append(edge("longest", after=self._longest))
        return edges

    def _period(self, p: Any) -> Array:
        return _limited(p["period"], p)

    def _tick(self, p: Any) -> Array:
        return p["check_every"]

    def _longest(self, p: Any) -> Array:
        return p["longest"]

    def _wait(self, z: Any, t: Array) -> Array:
        """A next sample that lies in the past is due at once."""
        return jnp.maximum(z[LAST]["wait"], 0.0)

    def _is_due(self, z: Any, t: Array, p: Any) -> Array:
        """A rule such as V >= held(V) holds at the sample itself, which must not count."""
        has_waited = t >= z[LAST]["t"] + p["shortest"] if "shortest" in p else t > z[LAST]["t"]
        holds = self._sampled_scene(z, t, p).call(self._loop.when, "when")  # type: ignore[arg-type]
        return has_waited & scalar(holds, "when", boolean=True)

    def _check(self, z: Any, t: Array, p: Any) -> Any:
        is_due = self._is_due(z, t, p)
        if "longest" in p:  # a forced sample that falls on a test should not count as a second jump
            is_due |= t >= z[LAST]["t"] + p["longest"]
        return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), self._take(z, t, p), z)

    def _take(self, z: Any, t: Array, p: Any) -> Any:
        return self._sample(self.state_of(z), t, p)

    def _sample(self, x: Any, t: Array, p: Any) -> dict[str, Any]:
        """The automaton's state after a sample at (x, t)."""
        u = self.controls(self._ideal_scene(x, t, p))
        named, last = self.named(x), {"x": x, "t": t}
        if taken := [name for name in u if name in {*named, *self._loop.outputs, LAST}]:
            raise ModelError(
                f"The control {taken[0]!r} has the name of a variable or an output. Rename one of them."
            )
        if self._rule == "after":
            wait = self._sampled_scene({**named, **u, LAST: last}, t, p).call(self._loop.after, "after")  # type: ignore[arg-type]
            last["wait"] = _limited(scalar(wait, "after", boolean=False), p)
        if stored := self._stored(named | u | {LAST: last}, t, p):
            last["held"] = {key: own.flat(x, t, p) for key, own in stored.items()}
        return {**named, **u, LAST: last}

    def _stored(self, z: Any, t: Array, p: Any) -> dict[str, HeldValue]:
        """The arguments of `held` that must be stored, found by calling each of the loop's functions once."""
        if "stored" not in self._traces:
            found, loop = self._traces.setdefault("stored", {}), self._loop

            def call(function: Function | None, z: Any, t: Array, p: Any) -> None:
                def note(argument: Function) -> None:
                    if own := HeldValue.of(self._ideal_scene, argument, self.state_of(z), t, p):
                        found[own.key] = own

                scene = replace(self._sampled_scene(z, t, p), stored=note)
                self._velocity(scene) if function is None else scene.call(function, "")

            for function in (None, *filter(None, [loop.when]), *loop.claims.values(), *loop.outputs.values()):
                with contextlib.suppress(Exception):  # the function's own trace says why
                    jax.eval_shape(partial(call, function), z, t, p)
        return self._traces["stored"]

    def controls(self, scene: Scene) -> dict[str, Any]:
        """As a dictionary, computed at this point."""
        u = replace(scene, flow=None).call(self._loop.control, "The control")
        if u is None:
            raise ModelError("The control returns None. Is its return statement missing?")
        self._traces["is named"] = isinstance(u, Mapping)
        return {
            name: jnp.asarray(value, float)
            for name, value in (u if isinstance(u, Mapping) else {"u": u}).items()
        }

    @property
    def _first(self) -> tuple[ClosedJaxpr, Layout, Key]:
        """The trace of `_sample` on flat vectors, the layout of its result, and its key."""
        if "first" not in self._traces:
            states, parameters, found = self._loop.spec.layout, Layout.of(self._parameters), []

            def flat(x: Array, t: Array, p: Array) -> Array:
                found.append(Layout.of(z := self._sample(states.unflatten(x), t, parameters.unflatten(p))))
                return found[0].flatten(z, "The control")

            traced = trace(flat, "The control", (states.size,), (), (parameters.size,))
            refuse_lost_difference(self._loop, self.controls)
            self._traces["first"] = traced, found[0], fingerprint(traced)
        return self._traces["first"]

    def sources(self, loop: SampledLoop) -> tuple[Sources, Sources]:
        """Those of the sampled automaton and of the ideal one, for a traced run of this copy of the loop."""
        spec, times = loop.spec, [loop.spec.given[key] for key in self.times]
        x, p = spec.pieces_of(spec.x0), [*spec.pieces_of(spec.p), *times]
        return Sources(x, p, self._first[0]), Sources(x, p)

    def _first_sample(self, x: Array, t0: Array, p: Array) -> Array:
        traced, layout, _ = self._first
        if any(map(is_traced, traced.consts)):  # a kernel would outlive them
            return jaxpr_as_fun(traced)(x, t0, p)[0]
        if any(map(is_traced, (x, t0, p))):
            return self.sample(x, t0, p)[0]
        z = np.array(self.sample(x, t0, p)[0])
        if not np.isfinite(z).all():
            k = np.argmin(np.isfinite(z))
            raise ModelError(f"{_entry(layout.names[k])} is {z[k]} at the first sample, and must be finite.")
        return z

    def named(self, x: Any) -> dict[str, Any]:
        return dict(x) if self._is_named else {"x": x}

    def _sampled_scene(self, z: Any, t: Array, p: Any) -> Scene:
        last, named = z[LAST], self.named(x := self.state_of(z))
        u = {name: value for name, value in z.items() if name not in named and name != LAST}

        def stored(function: Function) -> Any:
            own = HeldValue.of(self._ideal_scene, function, x, t, p) if "held" in last else None
            return own.shaped(last["held"][own.key]) if own and own.key in last["held"] else None

        scene = Scene(x, t, lambda x: p["p"], None, lambda x, t: (last["x"], last["t"]), u, stored)
        return replace(scene, flow=lambda x, t: self._velocity(replace(scene, x=x, t=t)))

    def _claim_scene(self, z: Any, t: Array, p: Any) -> Scene:
        """The check of a claim knows the velocity also while the state slides."""
        whole: Any = present()
        flow = lambda x, t: self.state_of(whole.flow(z | self.named(x), t))
        return replace(self._sampled_scene(z, t, p), flow=flow, is_claim=True)

    def _ideal_scene(self, x: Any, t: Array, p: Any) -> Scene:
        scene = Scene(x, t, lambda x: p["p"], None, lambda x, t: (x, t))
        return replace(scene, flow=lambda x, t: self._velocity(replace(scene, x=x, t=t)))

    def _velocity(self, scene: Scene) -> Any:
        layout, u = self._loop.spec.layout, self.controls(scene) if scene.controls is None else scene.controls
        with showing(replace(scene, flow=None)):
            value = with_arguments(self._loop.plant, "The plant", most=4)(
                scene.x, u if self._traces["is named"] else u["u"], scene.t, scene.parameters(scene.x)
            )
        return layout.unflatten(
            jnp.asarray(layout.flatten(value, "The plant", layout.unflatten(np.zeros(layout.size))))
        )

    def _sampled_flow(self, z: Any, t: Array, p: Any) -> Any:
        return self.named(self._velocity(self._sampled_scene(z, t, p)))

    def _ideal_flow(self, x: Any, t: Array, p: Any) -> Any:
        return self._velocity(self._ideal_scene(x, t, p))

    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled."""
        return vars(self) | {"_traces": {"is named": self._traces.get("is named")}}


@dataclass(frozen=True, eq=False)
class _Entry:
    """One control of the ideal loop."""

    automata: Automata
    name: str

    def __call__(self, x: Any) -> Any:
        scene: Any = present()
        return self.automata.controls(scene)[self.name]


def took_samples(sampled: Automaton, edges: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each jump, False if it was a test of `check_every` that took no sample."""
    if sampled.edges[0].name != "check":
        return np.ones(len(edges), bool)
    column = sampled.spec.names.index(f"{LAST}.t")
    return (edges != 0) | (after[:, column] != before[:, column])


def _with_numbers(
    blank: Automaton, loop: SampledLoop, x0: Array, p: Array, settings: Mapping[str, object]
) -> Automaton:
    """The loop has checked all of these, so `replace` would only do that again."""
    merged = {**blank.spec.given, **loop.spec.given, **settings}
    given = {key: value for key, value in merged.items() if key not in _TIMES and value is not None}
    return respecified(blank, x0=x0, p=p, given=given)


def _entry(name: str) -> str:
    """What messages call this entry of the sampled automaton's state."""
    if not name.startswith(LAST):
        return f"The control {name}"
    return "A held value" if ".held." in name else "The time to the next sample"


def _limited(wait: Array, p: Any) -> Array:
    wait = jnp.maximum(wait, p["shortest"]) if "shortest" in p else wait
    return jnp.minimum(wait, p["longest"]) if "longest" in p else wait
