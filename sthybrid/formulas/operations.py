"""The operators and functions of formulas, and their values on Python floats."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from sthybrid.formulas.arrays import OWN, Index, own_operations
from sthybrid.numerics.elementary import those_with

if TYPE_CHECKING:
    from sthybrid.tables.table import Table

# What a step does: an operation by its name, an index, a random draw or a table to look up.
Operator: TypeAlias = "str | Index | Draw | Table"


class Operation(NamedTuple):
    """A function of `least` to `most` arguments."""

    compute: Callable[..., object]
    least: int = 1
    most: float = 1


def _logsumexp(*terms: float) -> float:
    *rest, top = sorted(terms)
    return top + math.log1p(sum(math.exp(term - top) for term in rest))


FUNCTIONS = {
    **{
        name: Operation(getattr(math, name))
        for name in (*those_with("in_formulas"), "log10", "floor", "ceil")
    },
    "sec": Operation(lambda x: 1 / math.cos(x)),
    "csc": Operation(lambda x: 1 / math.sin(x)),
    "cot": Operation(lambda x: 1 / math.tan(x)),
    "sech": Operation(lambda x: 1 / math.cosh(x)),
    "csch": Operation(lambda x: 1 / math.sinh(x)),
    "coth": Operation(lambda x: 1 / math.tanh(x)),
    "abs": Operation(abs),
    "sign": Operation(lambda x: (x > 0) - (x < 0)),
    "softplus": Operation(lambda x: _logsumexp(x, 0.0)),
    "sigmoid": Operation(lambda x: math.exp(min(x, 0.0)) / (1 + math.exp(-abs(x)))),
    "atan2": Operation(math.atan2, 2, 2),
    "mod": Operation(operator.mod, 2, 2),
    "pow": Operation(math.pow, 2, 2),
    "min": Operation(min, 2, math.inf),
    "max": Operation(max, 2, math.inf),
    "hypot": Operation(math.hypot, 2, math.inf),
    "logsumexp": Operation(_logsumexp, 2, math.inf),
    "clip": Operation(lambda x, low, high: min(max(x, low), high), 3, 3),
    "if": Operation(lambda condition, then, otherwise: then if condition else otherwise, 3, 3),
}


@dataclass(frozen=True, eq=False)
class Draw:
    """One call of a random function. No two are equal, so that none is ever shared."""

    name: str

    def __call__(self, *numbers: Any) -> Any:
        from sthybrid.hybrid import resets

        return getattr(resets, self.name)(*numbers)


DRAWS = {"uniform": Operation(Draw, 2, 2), "normal": Operation(Draw, 2, 2), "exponential": Operation(Draw)}
ALIASES = {
    **{f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")},
    **{"ln": "log", "sgn": "sign", "power": "pow", "clamp": "clip", "where": "if", "ifelse": "if"},
}
COMPARISONS: dict[str, Callable[..., bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
LOGIC: dict[str, Callable[..., bool]] = {"and": operator.and_, "or": operator.or_, "not": operator.not_}

_COMPUTE: dict[str, Callable[..., Any]] = {
    **{name: function.compute for name, function in FUNCTIONS.items()},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "neg": operator.neg},
    **COMPARISONS,
    **LOGIC,
}


def on_floats(name: Operator, values: Sequence[Any]) -> Any:
    """The float or truth value of an operation, and NaN where it has no finite one.

    NaN spreads through everything but the branch that a conditional does not take. Arrays are NumPy's.
    """
    if name in OWN or not all(isinstance(value, float | int) for value in values):
        return _on_arrays(name, values)
    if any(map(math.isnan, values[:1] if name == "if" else values)):
        return math.nan
    try:
        value = (name if callable(name) else _COMPUTE[name])(*values)
    except (ArithmeticError, ValueError):
        return math.nan
    if isinstance(value, bool):
        return value
    return float(value) if math.isfinite(value) else math.nan


def _on_arrays(name: Operator, values: Sequence[Any]) -> Any:
    import numpy as np

    arrays = list(map(np.asarray, values))
    with np.errstate(all="ignore"):
        if isinstance(name, Index):
            result = name(*arrays)
        elif isinstance(name, str) and name in OWN:
            result = own_operations(np)[name](*arrays)
        elif isinstance(name, str) and name in ("+", "-", "*", "/", "neg"):
            result = _COMPUTE[name](*arrays)
        else:
            result = np.array(
                np.frompyfunc(lambda *at: on_floats(name, at), len(arrays), 1)(*arrays).tolist()
            )
    result = result if result.dtype == bool else np.where(np.isfinite(result), result, np.nan)
    return result if result.ndim else result.item()
