"""Whether the Python functions of a model still compute what they did in its last run.

A function may read a variable that has changed since, so each is called again for every run. One rough trace
of them all takes a tenth of the time of the traces and checks that make a `System`.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import noting_warnings
from sthybrid.base.settings import EDGE_TIMES, is_traced
from sthybrid.core.spec import Spec
from sthybrid.hybrid.automaton import Automaton, Function
from sthybrid.hybrid.resets import jumping
from sthybrid.numerics.keys import fingerprint
from sthybrid.numerics.layout import Layout
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.functions import fresh_jaxpr, with_arguments

T = TypeVar("T")


def unless_unchanged(spec: Spec, key_now: Callable[[], Hashable], read: Callable[[], T]) -> T:
    """`read()`, or else what it gave last time. What came with a warning is read, and warns, again."""
    last = spec.last_read
    key = key_now() if last else None  # a model that runs only once would gain nothing
    if (found := last.get(key)) is None:
        with noting_warnings() as warnings:
            found = read()
        last.clear()
        last[None] = None  # marks that it has run, so that the next run works out a key
        if key is not None and not warnings and key == key_now():
            last[key] = found
    return found


def rough_key(everything: Callable[..., object], *layouts: Layout) -> Hashable:
    """Of what `everything` returns, given the leaves of a tree for each layout and then the time.

    It is None if the functions fail, or read something that may change unseen.
    """
    trees = []

    def flat(*arguments: object) -> list[object]:
        leaves, tree = jax.tree.flatten(everything(*arguments))
        trees.append(tree)
        return leaves

    examples = ([jax.ShapeDtypeStruct(shape, np.float64) for shape in own.shapes] for own in layouts)
    try:
        traced = fresh_jaxpr(flat, *examples, np.float64(0))
    except Exception:  # the proper trace says why
        return None
    key = fingerprint(traced)
    if key.identities or any(map(is_traced, traced.consts)):
        return None
    return key, trees[0]


def key_of_automaton(automaton: Automaton) -> Hashable:
    layouts = automaton.spec.layout, automaton.spec.parameter_layout

    def everything(x: list[Array], p: list[Array], t: Array) -> list[object]:
        at = lambda: (layouts[0].with_leaves(iter(x)), t, layouts[1].with_leaves(iter(p)))
        known: dict[Hashable, object] = {}

        def call(function: Function | None, *more: Hashable) -> Any:
            if function is not None and (id(function), *more) not in known:
                known[id(function), *more] = with_arguments(function, "")(*at())
            return known.get((id(function), *more))

        found: list[object] = [(call(mode.flow), call(mode.invariant)) for mode in automaton.modes.values()]
        for edge in automaton.edges:
            times = [getattr(edge, key) for key in EDGE_TIMES]
            crossing = call(edge.crossing)
            if edge.has_varying_wait:
                with jumping(t, t, None):
                    times = [call(edge.after)]
            timing = [with_arguments(own, "", most=1)(at()[2]) if callable(own) else own for own in times]
            fired = None if crossing is None else jnp.asarray(crossing) != 0
            shape = () if fired is None else fired.shape
            with jumping(t, t, fired):
                found.append((timing, crossing, call(edge.guard), call(edge.reset, "reset", shape)))
        return found

    key = rough_key(everything, *layouts)
    if key is None:
        return None
    return key, tuple(automaton.modes), tuple(map(id, automaton.edges))
