"""One row for each elementary function. JAX's primitive and the C library's function both have its name.

Proofs need its range as well, which is in `intervals/elementary.py`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class Function(NamedTuple):
    # For Taylor series: its slope by each argument, from the module lax, its own value and its arguments. It
    # may call only functions whose slopes lead back to the same few.
    slopes: Callable[..., list[Any]]
    in_formulas: bool = True  # as the function of one argument that `math` has
    is_pulse: bool = False  # it does all its bending within a few units of 0, or grows exponentially
    is_wave: bool = False
    ends_at_zero: bool = False  # its domain or its smoothness does, in its first argument
    is_steep: bool = False  # it has a finite value at some point where its slope is infinite or undefined
    domain: tuple[float, float] = (-math.inf, math.inf)  # of its first argument


_LOG_2 = math.log(2)
_BELL = 2 / math.sqrt(math.pi)
_POSITIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)
FUNCTIONS = {
    "sin": Function(lambda f, y, x: [f.cos(x)], is_wave=True),
    "cos": Function(lambda f, y, x: [-f.sin(x)], is_wave=True),
    "tan": Function(lambda f, y, x: [1 + y * y], is_wave=True),
    "asin": Function(lambda f, y, x: [1 / f.sqrt((1 - x) * (1 + x))], is_steep=True, domain=_UNIT),
    "acos": Function(lambda f, y, x: [-1 / f.sqrt((1 - x) * (1 + x))], is_steep=True, domain=_UNIT),
    "atan": Function(lambda f, y, x: [1 / (1 + x * x)], is_pulse=True),
    "atan2": Function(
        lambda f, y, a, b: [b / (a * a + b * b), -a / (a * a + b * b)],
        in_formulas=False,
        ends_at_zero=True,
        is_steep=True,
    ),
    "sinh": Function(lambda f, y, x: [f.cosh(x)], is_pulse=True),
    "cosh": Function(lambda f, y, x: [f.sinh(x)], is_pulse=True),
    "tanh": Function(lambda f, y, x: [1 - y * y], is_pulse=True),
    "asinh": Function(lambda f, y, x: [1 / f.sqrt(1 + x * x)]),
    "acosh": Function(lambda f, y, x: [1 / f.sqrt((x - 1) * (x + 1))], is_steep=True, domain=(1.0, math.inf)),
    "atanh": Function(lambda f, y, x: [1 / ((1 - x) * (1 + x))], domain=_UNIT),
    "exp": Function(lambda f, y, x: [y], is_pulse=True),
    "exp2": Function(lambda f, y, x: [_LOG_2 * y], in_formulas=False, is_pulse=True),
    "expm1": Function(lambda f, y, x: [1 + y], is_pulse=True),
    "log": Function(lambda f, y, x: [1 / x], ends_at_zero=True, domain=_POSITIVE),
    "log2": Function(lambda f, y, x: [1 / _LOG_2 / x], ends_at_zero=True, domain=_POSITIVE),
    "log1p": Function(lambda f, y, x: [1 / (1 + x)], domain=(-1.0, math.inf)),
    "pow": Function(
        lambda f, y, a, b: [b * (y / a), y * f.log(a)],
        in_formulas=False,
        ends_at_zero=True,
        is_steep=True,
        domain=_POSITIVE,
    ),
    "sqrt": Function(lambda f, y, x: [0.5 / y], ends_at_zero=True, is_steep=True, domain=_POSITIVE),
    "cbrt": Function(lambda f, y, x: [y / (3 * x)], ends_at_zero=True, is_steep=True),
    "erf": Function(lambda f, y, x: [_BELL * f.exp(-x * x)], is_pulse=True),
    "erfc": Function(lambda f, y, x: [-_BELL * f.exp(-x * x)], is_pulse=True),
}


def those_with(trait: str) -> list[str]:
    return [name for name, function in FUNCTIONS.items() if getattr(function, trait)]
