"""Habits from SciPy, MATLAB and NumPy that go wrong under JAX, each with its fix in words."""

import contextlib
import functools
import linecache
import pickle
import random
import re
import traceback
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sthybrid.base.errors import suggestion
from sthybrid.base.settings import is_traced
from sthybrid.numerics.tracing.jaxprs import walk
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn

_NEW_DRAWS = (
    "For a new random number at each jump, call sthybrid.uniform, sthybrid.normal or sthybrid.exponential in "
    "a reset."
)
FROZEN_DRAW = (
    "draws a random number, or gives another result each time that it is called. It is called only before "
    "the run, to be compiled, so the run would see one fixed value. Draw outside the function, and pass the "
    f"numbers as parameters. {_NEW_DRAWS}"
)
FIXED_KEY = f"draws with a fixed key, and so would get the same number at every jump. {_NEW_DRAWS}"
# What JAX finds only when the model is compiled: a pattern in its error, and what to say in its place.
UNSUPPORTED = {
    "vmap_method": 'A jax.pure_callback in the model needs vmap_method="sequential".',
    "callbacks? do(es)? not support JVP": "This run needs the derivative of a callback in the model. Give it "
    "one with jax.custom_jvp or, in an automaton, choose an explicit solver.",
    "custom_vjp": "This run needs forward derivatives, which a jax.custom_vjp lacks. Use jax.custom_jvp.",
}

_RENAME = "If that is the order that you meant, give the arguments those names."
_TIMES = {"t", "time", "tt"}
_STATES = {"x", "y", "z", "q", "v", "state", "states"}
_PARAMETERS = {"p", "u", "par", "pars", "param", "params", "parameters", "args", "theta"}
# A pattern in the kind and the text of an error, and what to say in its place.
_FIXES = {
    r"(Tracer|Concretization)\w*Error.*_lambdifygenerated": "calls a function that SymPy made for NumPy or "
    'math. Make it for JAX, as in sympy.lambdify(symbols, expression, "jax").',
    "TracerBoolConversionError": (
        "uses Python's 'if', 'and', 'or', 'not' or a chained comparison on a value that JAX must compile. "
        "Write jnp.where(condition, a, b) in place of 'if', and &, | and ~ in place of 'and', 'or' and "
        "'not'. Write a < b < c as (a < b) & (b < c), and max(a, b) as jnp.maximum(a, b)."
    ),
    "setting an array element|JAX arrays are immutable": (
        "assigns to an entry of an array, which JAX does not allow. Return a list, as in [x[1], -x[0]], or "
        "write dx = jnp.zeros(2).at[0].set(...)."
    ),
    r"\bxor does not accept|operand type\(s\) for \^|bitwise_xor": (
        "uses ^, which is not a power in Python. Write **, as in x**2."
    ),
    r"\b(and|or) does not accept|operand type\(s\) for [&|]": (
        "applies & or | to a number, probably because & and | bind more tightly than comparisons. Put each "
        "comparison in parentheses: (x[0] <= 0) & (x[1] < 0)."
    ),
    "(Tracer|ndarray|dict)' object is not callable": (
        "calls an array as if it were a function. Indices go in square brackets and count from 0, so "
        "MATLAB's x(2) is x[1]. For a product, write *."
    ),
    "scipy.interpolate|numpy.interp": "interpolates with SciPy or NumPy, which cannot take JAX values. Write "
    "jnp.interp(t, times, values).",
    "integer or boolean type|scalar index|TracerIntegerConversionError|`int` function": (
        "uses a real number as an index. Write jnp.asarray(table)[jnp.floor(u).astype(int)], or jnp.interp."
    ),
    "ConcretizationTypeError|TracerArrayConversionError": (
        "must use jax.numpy on its arguments, not numpy or math. Add 'import jax.numpy as jnp', and write "
        "jnp.sin(x) in place of np.sin(x) or math.sin(x), for example. To look up a table, write "
        "jnp.asarray(table)[jnp.floor(u).astype(int)]."
    ),
}
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "sthybrid")


def misplaced_argument(names: Sequence[str], arguments: Sequence[object]) -> str | None:
    """What is wrong if the names of a function's arguments show that it expects them in another order."""
    first, second, third = (*(name.strip("_") for name in names), "", "", "")[:3]
    parameters = arguments[2] if len(arguments) > 2 else {}
    is_timed = second in _TIMES or second in ("tau", "s", "now", "clock", "") or second.startswith("t_")
    if isinstance(parameters, Mapping):
        wants_parameters = second in parameters and not is_timed
    else:
        wants_parameters = len(names) == 2 and not is_timed
    if (first in _TIMES and second not in _TIMES) or second in _STATES:
        fix = "The state comes first, as one argument: write (x, t)."
    elif second in _PARAMETERS or wants_parameters or third in _TIMES:
        fix = "The second argument is always the time: write (x, t, p)."
    elif third == "j":
        fix = "The third argument holds the parameters. To count jumps, keep a counter in the state."
    else:
        return None
    received = ", ".join(("the state", "the time", "the parameters")[: len(names)])
    return f"names its arguments ({', '.join(names)}), but it receives ({received}). {fix} {_RENAME}"


def misplaced_in_plant(names: Sequence[str]) -> str | None:
    """Likewise for the plant of a loop."""
    if not _TIMES & {name.strip("_") for name in names[:2]}:
        return None
    received = ", ".join(("the state", "the control", "the time", "the parameters")[: len(names)])
    return f"names its arguments ({', '.join(names)}), but it receives ({received}). Write (x, u, t, p)."


def translation(error: Exception, arguments: Sequence[object]) -> str:
    """The rest of the sentence "The flow of mode 'm' ...", for an error that it raised on these arguments."""
    frames = list(traceback.walk_tb(error.__traceback__))
    modules = [str(frame.f_globals.get("__name__")) for frame, _ in frames]
    text = f"{type(error).__name__}: {error}"
    clues = " ".join([text, *modules, *(f"numpy.{frame.f_code.co_name}" for frame, _ in frames[-3:])])
    clues = " ".join(
        [*clues.split(), *(frame.f_code.co_name for frame, _ in frames if "lambdify" in frame.f_code.co_name)]
    )
    fix = next((fix for pattern, fix in _FIXES.items() if re.search(pattern, clues)), f"raised {text}")
    fix = _unknown_name(error, arguments) or fix
    own = [
        pair
        for pair, module in zip(frames, modules, strict=True)
        if module.partition(".")[0] not in _LIBRARIES and "lambdify" not in pair[0].f_code.co_filename
    ]
    if own:
        frame, line = own[-1]
        source = linecache.getline(frame.f_code.co_filename, line).strip()
        fix += f"\n  {Path(frame.f_code.co_filename).name}, line {line}"
        if source:
            fix += f": {source}"
    return fix


def _unknown_name(error: Exception, arguments: Sequence[object]) -> str | None:
    if isinstance(error, AttributeError) and isinstance(error.obj, dict):
        return (
            f'reads .{error.name} of a dictionary, whose entries are not attributes. Write ["{error.name}"] '
            "in its place."
        )
    if not (isinstance(error, KeyError) and error.args):
        return None
    name = error.args[0]
    given: tuple[object, ...] = (*arguments, None, None, None)
    state, parameters = (list(tree) if isinstance(tree, Mapping) else [] for tree in (given[0], given[2]))
    if name in state or name in parameters:
        home = "the state, its first argument" if name in state else "the parameters, its third argument"
        return f"looks for {name!r} in the wrong place. It is in {home}."
    return (
        f"reads {name!r}, which is not a variable or a parameter. {suggestion(name, [*state, *parameters])}"
    )


def generator_states(functions: Iterable[object]) -> list[bytes]:
    """The states of the global random generators, and of those that these functions can reach."""
    found: list[object] = [np.random.get_state(), random.getstate()]
    seen = set[int]()
    level = list(functions)
    for _ in range(5):  # deep enough for a generator in an object that a helper function reads
        level = [value for value in level if id(value) not in seen]
        seen.update(map(id, level))
        for value in level:
            if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
                with contextlib.suppress(NotImplementedError):  # SystemRandom has no state
                    found.append(pickle.dumps(value))
        level = [inner for value in level for inner in _reached_from(value)]
    return [pickle.dumps(state) for state in found]


def _reached_from(value: Any) -> Iterator[object]:
    if isinstance(value, types.FunctionType) and str(value.__module__).partition(".")[0] not in _LIBRARIES:
        yield from (value.__globals__[name] for name in value.__code__.co_names if name in value.__globals__)
        yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                yield cell.cell_contents
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, types.MethodType | types.BuiltinMethodType) or hasattr(type(value), "__self__"):
        yield from (value.__self__, getattr(value, "__func__", None))
    elif not isinstance(value, types.ModuleType | type):
        entries = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        yield from list(entries.values())[:100]


def draws_with_fixed_key(traced: ClosedJaxpr) -> bool:
    """Whether the function draws from jax.random with a key that does not depend on its arguments."""
    fixed = []

    def rule(equation: JaxprEqn, moving: list[bool]) -> list[bool]:
        fixed.append(equation.primitive.name == "random_bits" and not any(moving))
        return [any(moving)] * len(equation.outvars)

    walk(traced, [True] * len(traced.jaxpr.invars), rule, is_traced)
    return any(fixed)
