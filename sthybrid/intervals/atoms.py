"""Functions that stay in one piece when they are differentiated, so that their enclosures stay tight.

JAX would write the third derivative of softplus as a formula in which u occurs many times. The derivative of
an atom is the same atom with its order raised by one, and `derivative_range` knows the range of each. Atoms
have no values: they occur only in jaxprs that are about to be enclosed.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.intervals import arithmetic as ia
from sthybrid.intervals.arithmetic import Interval
from sthybrid.intervals.bells import Algebraic, Gaussian, Sech, bell_range
from sthybrid.intervals.elementary import MARGIN, RANGES, power, variable_power
from sthybrid.numerics.precision import Array
from sthybrid.numerics.unstable import JaxprEqn, Primitive, ShapedArray, ad

_atom = Primitive("atom")
_atom.def_abstract_eval(lambda u, *_, **__: ShapedArray(u.shape, u.dtype))
_row_atom = Primitive("row_atom")
_row_atom.def_abstract_eval(
    lambda u, name: ShapedArray(u.shape if name == "softmax" else u.shape[:-1], u.dtype)
)
# The derivative of each of these is a multiple of the other atom, with this power.
DERIVATIVES = {
    "softplus": (1.0, "logistic", 1.0),
    "log_cosh": (1.0, "tanh", 1.0),
    "tanh": (1.0, "sech", 2.0),
    "atan": (1.0, "algebraic", -1.0),
    "asinh": (1.0, "algebraic", -0.5),
    "erf": (2 / math.sqrt(math.pi), "gaussian", 1.0),
    "erfc": (-2 / math.sqrt(math.pi), "gaussian", 1.0),
}
_BELLS = {"sech": Sech, "gaussian": Gaussian, "algebraic": Algebraic}


def atom(name: str, u: Array | float, *constants: Array, exponent: float = 1.0) -> Array:
    """The function `name` of each entry of u. It is never differentiated with respect to `constants`."""
    return _atom.bind(u, *constants, name=name, order=0, exponent=float(exponent))


def with_switch(value: Array, u: Array) -> Array:
    """`value`, with the note that it may switch formula where u is 0. `derivatives.py` reads these notes."""
    return atom("switch", *jnp.broadcast_arrays(value, u))


def is_switch(equation: JaxprEqn) -> bool:
    return equation.primitive is _atom and equation.params["name"] == "switch"


def ramp_power(equation: JaxprEqn) -> float:
    """p, if the equation is max(u, 0)^p or a derivative of that; and else infinity."""
    is_ramp = equation.primitive is _atom and equation.params["name"] == "ramp"
    return equation.params["exponent"] if is_ramp else math.inf


def row_atom(name: str, u: Array) -> Array:
    """The "logsumexp" of the last axis, or its gradient, the "softmax"."""
    return _row_atom.bind(u, name=name)


def _atom_jvp(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], order: int, **params: object
) -> tuple[Array, Array | ad.Zero]:
    if params["name"] == "switch":
        return _atom.bind(*operands, order=order, **params), tangents[0]
    value, slope = (_atom.bind(*operands, order=k, **params) for k in (order, order + 1))
    return value, tangents[0] if isinstance(tangents[0], ad.Zero) else slope * tangents[0]


def _row_tangent(tangent: Array, u: Array, name: str) -> Array:
    shares = row_atom("softmax", u)
    mean = jnp.sum(shares * tangent, -1)
    return mean if name == "logsumexp" else shares * (tangent - mean[..., None])


ad.primitive_jvps[_atom] = _atom_jvp
ad.defjvp(_row_atom, _row_tangent)


def refusal(operation: str) -> ModelError:
    return ModelError(
        f"Interval arithmetic does not support the operation {operation!r}, so it can prove nothing "
        "about this function. Write the function without it."
    )


def derivative_range(u: Interval, *constants: Interval, name: str, order: int, exponent: float) -> Interval:
    """The range of an atom."""
    if name in _BELLS:
        return bell_range(_BELLS[name](exponent), order, u)
    if name in _MARKS:
        return _MARKS[name](u, *constants)
    if name == "power":
        return _power_range(u, order, *constants or [ia.exact(exponent)])
    if name == "log_add_exp":
        return _log_add_exp_range(u, *constants)
    if name == "ramp":
        return _ramp_range(u, order, exponent)
    if name == "log_algebraic":
        if order:
            return bell_range(Algebraic(-1.0, (0, 2)), order - 1, u)
        return RANGES["log1p"](ia.integer_power(u, 2))
    if name not in RANGES:
        raise refusal(name)
    if order == 0:
        return RANGES[name](u)
    if name == "log":
        size = ia.known_if(u.lo > 0, ia.integer_power(u, -order))
        return ia.scaled(size, float((-1) ** (order - 1) * math.factorial(order - 1)))
    if name == "logistic":
        return ia.scaled(bell_range(Sech(2.0), order - 1, ia.scaled(u, 0.5)), 0.5 ** (order + 1))
    factor, name, exponent = DERIVATIVES[name]
    return ia.scaled(derivative_range(u, name=name, order=order - 1, exponent=exponent), factor)


def _power_range(u: Interval, order: int, exponent: Interval) -> Interval:
    """y (y - 1) ... (y - order + 1) u^(y - order)."""
    if isinstance(y := exponent.lo, float) and not y.is_integer():
        return ia.scaled(power(u, y - order), math.prod((y - k for k in range(order)), start=1.0))
    exponent = exponent.map(lambda end: jnp.broadcast_to(end, jnp.shape(u.lo)))
    y = exponent.lo
    whole = (y == exponent.hi) & (jnp.floor(y) == y) & (jnp.abs(y) < 1e15)
    # A whole exponent must stay exact, and where the factor in front is 0 the power must stay finite.
    lowered = jnp.where(y < 0, y - order, jnp.maximum(y - order, 0.0))
    rounded = ia.add(exponent, ia.exact(-float(order)))
    result = variable_power(u, rounded.map(lambda end: jnp.where(whole, lowered, end)))
    for k in range(order):
        result = ia.multiply(result, ia.add(exponent, ia.exact(-float(k))))
    return result


def _ramp_range(u: Interval, order: int, exponent: float) -> Interval:
    """max(u, 0)^exponent. Up to that order the derivative before is Lipschitz across 0, which is enough."""
    found = _power_range(u.map(lambda end: jnp.maximum(end, 0.0)), order, ia.exact(exponent))
    found = Interval(jnp.where(u.lo > 0, found.lo, 0.0), found.hi)
    found = found if order <= exponent else ia.known_if(u.lo > 0, found)
    return found.map(lambda end: jnp.where(u.hi < 0, 0.0, end))


def _log_add_exp_range(a: Interval, b: Interval) -> Interval:
    return ia.widened(jnp.logaddexp(a.lo, b.lo), jnp.logaddexp(a.hi, b.hi), MARGIN, MARGIN)


_MARKS: dict[str, Callable[..., Interval]] = {
    "switch": lambda value, u: value,
    # The value, and unknown where u may vanish.
    "off_switch": lambda value, u: ia.known_if((u.lo > 0) | (u.hi < 0), value),
    # The remainder of a by b, which floats give exactly where both are known exactly.
    "remainder": lambda rest, a, b: rest.map(
        lambda end: jnp.where((a.lo == a.hi) & (b.lo == b.hi), jnp.fmod(a.lo, b.lo), end)
    ),
    # u itself, which is known to lie in [-1, 1].
    "cosine": lambda u: ia.clipped(u, -1.0, 1.0),
    # One where u is certainly positive, and else zero: it chooses between two forms of one function.
    "surely_positive": lambda u: ia.exact(jnp.where(u.lo > 0, 1.0, 0.0)),
}


def row_range(u: Interval, name: str) -> Interval:
    """The range of a row atom."""
    if name == "logsumexp":
        top = u.map(lambda end: jnp.max(end, -1))
        rest = [
            jnp.log(jnp.sum(jnp.exp(end - most[..., None]), -1)) for end, most in zip(u, top, strict=True)
        ]
        return ia.add(top, ia.widened(rest[0], rest[1], MARGIN, MARGIN * jnp.shape(u.lo)[-1]))
    # 1 / (1 + the sum over j != i of exp(u_j - u_i)), which falls with every one of these gaps.
    gaps = ia.subtract(u.map(lambda end: end[..., None, :]), u.map(lambda end: end[..., None]))
    gaps = gaps.map(lambda end: jnp.where(np.eye(end.shape[-1], dtype=bool), 0.0, end))
    sizes = RANGES["exp"](Interval(jnp.minimum(gaps.lo, 600.0), gaps.hi))
    return ia.clipped(ia.reciprocal(ia.total(sizes, [jnp.ndim(u.lo)])), 0.0, 1.0)
