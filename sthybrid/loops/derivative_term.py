"""A control is computed at a sample, where held(x) is x. So one that reads both has lost their difference."""

from collections.abc import Callable

import jax
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.core.scenes import Scene
from sthybrid.loops.loop import SampledLoop
from sthybrid.numerics.precision import Array
from sthybrid.numerics.unstable import needed_arguments


def refuse_lost_difference(loop: SampledLoop, controls: Callable[[Scene], object]) -> None:
    layout = loop.spec.layout

    def of_both(now: list[Array], last: list[Array]) -> object:
        """Each list has the leaves of the state, and then the time."""
        held = layout.with_leaves(iter(last)), last[-1]
        return controls(
            Scene(layout.with_leaves(iter(now)), now[-1], lambda x: parameters, None, lambda x, t: held)
        )

    parameters = jax.tree.map(jax.numpy.asarray, loop.parameters)
    leaves = [jax.ShapeDtypeStruct(shape, np.float64) for shape in (*layout.shapes, ())]
    traced = jax.make_jaxpr(of_both)(leaves, leaves)
    reads_now, reads_last = np.reshape(needed_arguments(traced, [True] * len(traced.out_avals)), (2, -1))
    if not np.any(reads_now & reads_last):
        return
    firsts = np.cumsum([0, *(int(np.prod(shape)) for shape in layout.shapes)])
    name = (*layout.names, "t")[firsts[np.argmax(reads_now & reads_last)]].partition("[")[0]
    raise ModelError(
        f"The control reads both {name} and held({name}). It is computed at a sample, where the two are "
        "equal, so their difference would always be 0. If that is what you mean, "
        f"write {name} for both. To remember an earlier sample, add a variable. For "
        'example, with the period h, the plant d = "held(x - d)/h" makes d the previous sample of x.'
    )
