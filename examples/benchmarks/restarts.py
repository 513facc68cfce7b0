"""A careful restart loop around another library's event detection, for the cases of events.py.

Each comparison is a terminal event of its own. At every stop the loop looks at all guards again, takes the
first that holds, and tells the library to watch each function only for leaving the side that it is heading
to, so that no event fires twice. The library's job is just to find the next root.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sthybrid.formulas.formula import Formula
from sthybrid.modelfiles.model_file import ModelFile

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_LOGIC = {"and": lambda a, b: a and b, "or": lambda a, b: a or b, "not": operator.not_}
_OPERATIONS = _ARITHMETIC | {"neg": operator.neg, "pow": operator.pow}


class Phase(NamedTuple):
    """One mode of a model file, evaluated with `library`, which provides sin, cos and sqrt."""

    file: ModelFile
    mode: str

    @property
    def edges(self) -> list[Any]:
        return [edge for edge in self.file.edges if edge.source == self.mode]

    def value(self, formula: Formula, library: Any, t: Any, x: Any, compare: Any = None) -> Any:
        def apply(name: str, operands: Any) -> Any:
            if name in COMPARISONS:
                return compare(name, operands[0] - operands[1])
            return ((_OPERATIONS | _LOGIC).get(name) or getattr(library, name))(*operands)

        return formula.evaluate(
            self.file.parameters | dict(zip(self.file.state, x, strict=True)) | {"t": t}, apply
        )

    def flow(self, library: Any, t: Any, x: Any) -> list[Any]:
        flows = self.file.modes[self.mode].flow
        return [self.value(flows[name], library, t, x) if name in flows else 0.0 for name in self.file.state]

    def functions(self, library: Any, t: Any, x: Any) -> list[Any]:
        """The event functions of the edges in order, and then of the invariant."""
        found: list[Any] = []
        collect = lambda _, difference: found.append(difference)
        for formula in [
            *(edge.guard or edge.crossing for edge in self.edges),
            self.file.modes[self.mode].invariant,
        ]:
            value = formula and self.value(formula, library, t, x, collect)
            found += [] if value is None or isinstance(value, bool) else [value]
        return found

    def decide(self, signs: Any, crossed: Any, t: float, x: Any) -> tuple[list[bool], bool]:
        """Which edges are enabled, and whether the invariant holds."""
        places = iter(range(len(signs)))
        holds = lambda formula: self.value(
            formula, np, t, x, lambda name, _: COMPARISONS[name](signs[next(places)], 0)
        )
        wanted = {"up": (1,), "down": (-1,), "both": (1, -1)}
        enabled = [
            holds(e.guard) if e.guard else crossed[next(places)] in wanted[e.direction] for e in self.edges
        ]
        invariant = self.file.modes[self.mode].invariant
        return enabled, invariant is None or holds(invariant)


# From a phase, t, x and the side of each function, to the next stop: t, x, and the function that has a root
# there, or None at t_end, or "failed".
Advance = Callable[[Phase, float, np.ndarray, np.ndarray], tuple[float, np.ndarray, Any]]


def restart_loop(file: ModelFile, advance: Advance) -> dict[str, Any]:
    """The run, with the fields of `sthybrid run --json`."""
    phase, t, x = Phase(file, next(iter(file.modes))), 0.0, np.array(list(file.state.values()))
    times: list[float] = []
    root, sides, status = None, None, "max_jumps"
    for _ in range(5000):
        values = np.array(phase.functions(np, t, x))
        now = np.where((np.abs(values) < 1e-13) | (np.arange(len(values)) == root), 0, np.sign(values))
        ahead = np.array(phase.functions(np, t + 1e-9, x + 1e-9 * np.array(phase.flow(np, t, x)))) - values
        after = np.where(now == 0, np.sign(ahead), now)
        crossed = after * (0 if sides is None else (now == 0) & (after == -sides))
        (at_once, _), (soon, may_flow) = phase.decide(now, crossed, t, x), phase.decide(after, crossed, t, x)
        if edge := next(
            (e for e, *ready in zip(phase.edges, at_once, soon, strict=True) if any(ready)), None
        ):
            pairs = zip(file.state, x, strict=True)
            x = np.array(
                [
                    phase.value(edge.reset[name], np, t, x) if name in edge.reset else old
                    for name, old in pairs
                ]
            )
            times.append(t)
            phase, root, sides = Phase(file, edge.target), None, None
            if len(times) > 5 and t - times[-6] < 1e-7:
                status = "zeno"
                break
            continue
        if not may_flow:
            status = "blocked"
            break
        sides = after
        t, x, root = advance(phase, t, x, sides)
        if root in (None, "failed"):
            status = "finished" if root is None else "step_failure"
            break
    state = dict(zip(file.state, x.tolist(), strict=True))
    zeno_time = t if status == "zeno" else math.nan
    return {
        "status": status,
        "t": t,
        "mode": phase.mode,
        "state": state,
        "jump_times": times,
        "zeno_time": zeno_time,
    }
