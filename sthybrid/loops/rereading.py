"""Whether the Python functions of a loop still compute what they did in its last run."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import jax.numpy as jnp

from sthybrid.core.scenes import Scene, showing
from sthybrid.hybrid.engine.model.rereading import rough_key
from sthybrid.loops.loop import SampledLoop
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.functions import with_arguments


def key_of_loop(loop: SampledLoop, sampling: str) -> Hashable:
    """The last sample and the velocity are arguments of their own, so that the key tells what reads which."""
    states, parameters = loop.spec.layout, loop.spec.parameter_layout

    def everything(
        now: list[Array], last: list[Array], velocity: list[Array], own: list[Array], t: Array
    ) -> object:
        tree = lambda leaves: states.with_leaves(iter(leaves))
        p = parameters.with_leaves(iter(own))
        at_sample = tree(last), -t
        scene = Scene(tree(now), t, lambda x: p, None, lambda x, t: at_sample)
        computed = scene.call(loop.control, "")
        is_named = isinstance(computed, Mapping)
        # Likewise, a held control must differ from a variable that it only copies.
        held = {
            name: jnp.asarray(u, float) + t for name, u in (computed if is_named else {"u": computed}).items()
        }
        scene = replace(scene, controls=held)
        with showing(scene):
            flow = with_arguments(loop.plant, "", most=4)(scene.x, held if is_named else held["u"], t, p)

        scene = replace(scene, flow=lambda x, t: tree(velocity))
        others = [*filter(None, [loop.when, loop.after]), *loop.claims.values(), *loop.outputs.values()]
        return computed, flow, [scene.call(function, "") for function in others]

    key = rough_key(everything, states, states, states, parameters)
    return key and (key, sampling, tuple(loop.claims), tuple(loop.outputs))
