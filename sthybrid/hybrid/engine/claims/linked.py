"""The shared loop with a watch over the claims inside it, so that a batch needs no host between its runs."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax

from sthybrid.compiler.kernels import Translated, as_program, remembered
from sthybrid.compiler.machine_code import Linked
from sthybrid.compiler.notice import compiling
from sthybrid.compiler.programs.linking import linked_call
from sthybrid.hybrid.engine.buffers import row_count
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.hybrid.engine.claims.accuracy import Accuracy
from sthybrid.hybrid.engine.claims.inside import ROWS, Watching
from sthybrid.hybrid.engine.claims.watch import Watch, Watched
from sthybrid.hybrid.engine.model.shared import NO_PARAMETERS, SharedLoop
from sthybrid.hybrid.engine.model.system import System
from sthybrid.hybrid.engine.model.wiring import Wiring
from sthybrid.hybrid.engine.options import Options
from sthybrid.hybrid.engine.rows import step_width
from sthybrid.numerics.precision import Array


class WatchedLoop(NamedTuple):
    """It takes the arguments of a `SharedLoop`, and returns the last `Carry` and the last `Watched`."""

    loop: Translated
    functions: Linked


def watched_loop(
    shared: SharedLoop, system: System, watch: Watch, c: Carry, options: Options
) -> WatchedLoop | None:
    """For runs like this one. It is None if the claims cannot be a program."""
    key = "watched loop", shared.key, watch.key
    return remembered(key, partial(_linked, shared, system, watch, c, options))


@compiling()
def _linked(
    shared: SharedLoop, system: System, watch: Watch, c: Carry, options: Options
) -> WatchedLoop | None:
    def first(c: Carry) -> Watched:
        return watch.start(c.t, Accuracy.start(c.x, c.drift))

    def read(arguments: tuple[Watched, Array, Array, Options], p: Array) -> Watched:
        watched, rows, count, options = arguments
        return watch.read(watched, rows, count, options._replace(p=p))

    def advance(
        c: Carry, options: Options, budget: Array, wiring: Wiring, links: Array
    ) -> tuple[Carry, Watched]:
        def linked_read(watched: Watched, rows: Array, count: Array) -> Watched:
            return linked_call(links[-1], (watched, rows, count, options), example)

        watching, rows = Watching.start(size, first(c)), row_count(size)
        after_pass = partial(Watching.drained, read=linked_read)
        loop = shared.loop_for(wiring, links)
        c, buffers = loop.advance(c, options, budget, rows, rows, lax.empty, watching, after_pass)
        return c, buffers.pieces.state  # type: ignore[attr-defined]

    size, example, bare = system.size, first(c), options._replace(p=NO_PARAMETERS)
    arguments = example, np.zeros((ROWS, step_width(size))), np.asarray(0), bare
    reader = as_program(("linked claims", watch.key), lambda: read, (arguments, options.p), is_linked=True)
    if isinstance(reader, str):
        return None
    codes = [*shared.functions.codes, reader.code]
    key = "watched loop", shared.key, len(watch.formulas.numbers), watch.formulas.event_count
    examples = c, bare, np.asarray(0), system.wiring, np.zeros((len(codes), 2), int)
    loop = remembered(key, partial(as_program, key, lambda: advance, examples, is_shared=True))
    return None if isinstance(loop, str) else WatchedLoop(loop, Linked(codes))
