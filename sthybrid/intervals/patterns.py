"""Formulas that are written anew with atoms, because their derivatives would be enclosed badly as they stand.

Every rule is an identity on the real numbers. It takes nodes, and gives a value or else None.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.intervals.atoms import atom, row_atom
from sthybrid.intervals.sums import Node, Sum, as_sum


def logarithm(u: Node, plus_one: bool = False) -> Any:
    """log(u), or log(1 + u)."""
    if u.name == "cosh" and not plus_one:
        return atom("log_cosh", u.operands[0].value)
    plain = lambda value: atom("log", value)
    for kind, tight in (("exp", _log_of_exponentials), ("square", _log_of_squares)):
        if (terms := as_sum(u, kind)) is not None:
            found = (terms.plus_one() if plus_one else terms).through(tight, plain)
            if found is not None:
                return found
    return plain(u.value + 1.0 if plus_one else u.value)


def _log_of_exponentials(terms: Sum) -> Any:
    exponents = terms.parts + jnp.log(terms.weights)
    if terms.offset is not None:
        exponents = jnp.concatenate([jnp.log(terms.offset)[..., None], exponents], -1)
    if exponents.shape[-1] != 2:
        return row_atom("logsumexp", exponents)
    if terms.offset is None:
        return log_add_exp(exponents[..., 0], exponents[..., 1])
    return jnp.log(terms.offset) + atom("softplus", _log_odds(terms))


def log_add_exp(a: Any, b: Any) -> Any:
    return a + atom("softplus", b - a)


def _log_odds(terms: Sum) -> Any:
    """z, such that c + a exp(u) = c (1 + exp(z))."""
    return terms.parts[..., 0] + jnp.log(terms.weights[..., 0] / terms.offset)


def _log_of_squares(terms: Sum) -> Any:
    if terms.count == 1 and terms.offset is not None:
        return jnp.log(terms.offset) + atom("log_algebraic", _slope(terms))
    return 2 * atom("log", _norm(terms))


def _slope(terms: Sum) -> Any:
    """z, such that c + a u² = c (1 + z²)."""
    return terms.parts[..., 0] * jnp.sqrt(terms.weights[..., 0] / terms.offset)


def _norm(terms: Sum) -> Any:
    sides = jnp.sqrt(terms.weights) * terms.parts
    if terms.offset is not None:
        sides = jnp.concatenate([jnp.sqrt(terms.offset)[..., None], sides], -1)
    return row_atom("norm", sides)


def raised(u: Node, exponent: float) -> Any:
    """u^exponent."""
    is_whole = float(exponent).is_integer()
    if exponent > 1 and (found := _raised_kink(u, exponent)) is not None:
        return found
    if is_whole and exponent >= 0:
        return _raised(u.value, exponent)
    if is_whole and u.name == "integer_pow" and u.params["y"] > 0:
        return raised(u.operands[0], exponent * u.params["y"])
    if is_whole and u.name == "sqrt" and (found := _raised_squares(u.operands[0], exponent / 2)) is not None:
        return found
    if is_whole and u.name == "cosh":
        return atom("sech", u.operands[0].value, exponent=-exponent)
    if is_whole and (terms := _one_exponential(u)):
        tight = lambda terms: _raised(atom("logistic", -_log_odds(terms)) / terms.offset, -exponent)
        found = terms.through(tight, lambda value: _raised(value, exponent))
    else:
        found = _raised_squares(u, exponent)
    return _raised(u.value, exponent) if found is None else found


def _raised(value: Any, exponent: float) -> Any:
    if float(exponent).is_integer():
        return lax.integer_pow(value, int(exponent))
    return atom("power", value, exponent=exponent)


def _raised_kink(u: Node, exponent: float) -> Any:
    """Powers of |w|, max(w, 0) and norms, which are smoother than they are."""
    if u.name == "abs":
        w = u.operands[0].value
        if exponent % 2 == 0:
            return _raised(w, exponent)
        return atom("ramp", w, exponent=exponent) + atom("ramp", -w, exponent=exponent)
    if u.name == "max":
        for w, zero in (u.operands, u.operands[::-1]):
            if zero.number is not None and not np.any(zero.number):
                return atom("ramp", w.value, exponent=exponent)
    if u.name == "sqrt" and exponent % 2 == 0:
        terms = as_sum(u.operands[0], "square")
        if terms and terms.weight_signs | terms.offset_signs == {1}:
            return _raised(u.operands[0].value, exponent / 2)
    return None


def _raised_squares(u: Node, exponent: float) -> Any:
    def tight(terms: Sum) -> Any:
        if terms.count == 1 and terms.offset is not None:
            return _raised(terms.offset, exponent) * atom("algebraic", _slope(terms), exponent=exponent)
        return _raised(_norm(terms), 2 * exponent)

    terms = as_sum(u, "square")
    return terms and terms.through(tight, lambda value: _raised(value, exponent))


def _one_exponential(u: Node) -> Sum | None:
    terms = as_sum(u, "exp")
    return terms if terms and terms.count == 1 and terms.offset is not None else None


def quotient(top: Node, bottom: Node) -> Any:
    if not bottom.varies:
        return None
    if top.name == "exp" and bottom.name == "add" and top in bottom.operands:
        other = bottom.operands[bottom.operands[0] is top]
        if other.sign > 0:
            return atom("logistic", top.operands[0].value - jnp.log(other.value))
    return top.value * raised(bottom, -1)


def exponential(u: Node) -> Any:
    """exp(c - a u² - ...), as a product of Gaussians."""
    terms = as_sum(u, "square")
    if terms is None or terms.count > 4:
        return None

    def tight(terms: Sum) -> Any:
        bells = atom("gaussian", jnp.sqrt(terms.weights) * terms.parts)
        product = bells[..., 0]
        for k in range(1, terms.count):
            product = product * bells[..., k]
        return product

    signs = {-sign for sign in terms.weight_signs}
    found = Sum("square", None, -terms.weights, terms.parts, signs, set()).through(
        tight, lambda q: jnp.exp(-q)
    )
    return found if found is None or terms.offset is None else jnp.exp(terms.offset) * found


def shifted_logarithm(a: Node, b: Node) -> Any:
    """The forms that avoid overflow: m + log(sum(exp(u - m))), and max(u, w) + log1p(exp(-|u - w|))."""
    for shift, rest in ((a, b), (b, a)):
        if shift.name == "max" and (gap := rest.under("log1p", "exp", "neg", "abs")):
            u, w = shift.operands
            if gap.name == "sub" and gap.operands in ((u, w), (w, u)):
                return log_add_exp(*(node.value for node in ((w, u) if u.varies else (u, w))))
            if gap is u and w.number is not None and not np.any(w.number):
                return w.value + atom("softplus", u.value)
        if (found := _log_sum_exp(shift, rest)) is not None:
            return found
    return None


def _log_sum_exp(shift: Node, rest: Node) -> Any:
    total = rest.under("log", "abs") or rest.under("log")
    kept = None if total is None else total.under("broadcast_in_dim")
    total = kept or total
    if total is None or (gap := total.under("reduce_sum", "exp")) is None or gap.name != "sub":
        return None
    (u, spread), axes, shape = gap.operands, total.params["axes"], jnp.shape(gap.value)
    others = tuple(axis for axis in range(len(shape)) if axis not in axes)
    if jnp.shape(u.value) != shape or jnp.size(shift.value) != jnp.size(total.value):
        return None
    # The shift that is added must be, entry for entry, the one that was subtracted.
    if kept is None and spread.under("broadcast_in_dim") is shift:
        matches = tuple(spread.params["broadcast_dimensions"]) == others
    else:
        with_ones = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
        matches = spread is shift and jnp.shape(shift.value) in ((), with_ones)
    if not matches or jnp.shape(rest.value) != jnp.shape(shift.value):
        return None
    rows = jnp.transpose(u.value, (*others, *axes)).reshape(*jnp.shape(shift.value), -1)
    return row_atom("logsumexp", rows)
