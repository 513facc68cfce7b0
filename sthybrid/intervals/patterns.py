"""Formulas that are written anew with atoms, because their derivatives would be enclosed badly as they stand.

Every rule is an identity on the real numbers. It takes nodes, and gives a value or else None.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from sthybrid.intervals.atoms import atom, row_atom
from sthybrid.intervals.compounds import log_add_exp, norm
from sthybrid.intervals.sums import Node, Sum, as_sum, product
from sthybrid.numerics.precision import Array


def logarithm(u: Node, plus_one: bool = False) -> Array:
    """log(u), or log(1 + u)."""
    if u.name == "cosh" and not plus_one:
        return atom("log_cosh", u.operands[0].value)
    plain = lambda value: atom("log", value)
    for kind, tight in (("exp", _log_of_exponentials), ("square", _log_of_squares)):
        if (terms := as_sum(u, kind)) is not None:
            found = (terms.plus(1.0, 1) if plus_one else terms).through(tight, plain)
            if found is not None:
                return found
    return plain(u.value + 1.0 if plus_one else u.value)


def _log_of_exponentials(terms: Sum) -> Array:
    if terms.is_simple:
        return jnp.log(terms.constant) + atom("softplus", _log_odds(terms))
    logarithms: list[Array] = [] if terms.offset is None else [jnp.log(terms.offset)]
    for term in terms.terms:
        exponent = term.part + jnp.log(term.weight)
        logarithms.append(row_atom("logsumexp", exponent) if term.is_row else exponent)
    return functools.reduce(log_add_exp, logarithms)


def _log_odds(terms: Sum) -> Array:
    """z, such that c + a exp(u) = c (1 + exp(z))."""
    return terms.terms[0].part + jnp.log(jnp.divide(terms.terms[0].weight, terms.constant))


def _log_of_squares(terms: Sum) -> Array:
    if terms.is_simple:
        return jnp.log(terms.constant) + atom("log_algebraic", _slope(terms))
    return 2 * atom("log", _norm(terms))


def _slope(terms: Sum) -> Array:
    """z, such that c + a u² = c (1 + z²)."""
    return terms.terms[0].part * jnp.sqrt(jnp.divide(terms.terms[0].weight, terms.constant))


def _norm(terms: Sum) -> Array:
    sides = [(term.is_row, jnp.sqrt(term.weight) * term.part) for term in terms.terms]
    if terms.offset is not None:
        sides.append((False, jnp.sqrt(terms.offset)))
    return norm(tuple(is_row for is_row, _ in sides), [side for _, side in sides])


def raised(u: Node, exponent: float) -> Array:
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
        tight = lambda terms: _raised(atom("logistic", -_log_odds(terms)) / terms.constant, -exponent)
        found = terms.through(tight, lambda value: _raised(value, exponent))
    else:
        found = _raised_squares(u, exponent)
    return _raised(u.value, exponent) if found is None else found


def _raised(value: Array | float, exponent: float) -> Array:
    if float(exponent).is_integer():
        return lax.integer_pow(value, int(exponent))
    return atom("power", value, exponent=exponent)


def _raised_kink(u: Node, exponent: float) -> Array | None:
    """Powers of |w|, max(w, 0) and norms, which are smoother than they are."""
    if u.name == "abs":
        w = u.operands[0].value
        if exponent % 2 == 0:
            return _raised(w, exponent)
        return atom("ramp", w, exponent=exponent) + atom("ramp", -w, exponent=exponent)
    if u.name == "max":
        for side, zero in (u.operands, u.operands[::-1]):
            if zero.number is not None and not np.any(zero.number):
                return atom("ramp", side.value, exponent=exponent)
    if u.name == "sqrt" and exponent % 2 == 0:
        terms = as_sum(u.operands[0], "square")
        if terms and terms.signs == {1}:
            return _raised(u.operands[0].value, exponent / 2)
    return None


def _raised_squares(u: Node, exponent: float) -> Array | None:
    def tight(terms: Sum) -> Array:
        if terms.is_simple:
            return _raised(terms.constant, exponent) * atom("algebraic", _slope(terms), exponent=exponent)
        return _raised(_norm(terms), 2 * exponent)

    terms = as_sum(u, "square")
    if terms is None:
        return None
    return terms.through(tight, lambda value: _raised(value, exponent))


def _one_exponential(u: Node) -> Sum | None:
    terms = as_sum(u, "exp")
    return terms if terms and terms.is_simple else None


def quotient(top: Node, bottom: Node) -> Array | None:
    if not bottom.varies:
        return None
    if top.name == "exp" and bottom.name == "add" and top in bottom.operands:
        other = bottom.operands[bottom.operands[0] is top]
        if other.sign > 0:
            return atom("logistic", top.operands[0].value - jnp.log(other.value))
    return top.value * raised(bottom, -1)


def exponential(u: Node) -> Array | None:
    """exp(c - a u² - ...), as a product of Gaussians."""
    terms = as_sum(u, "square")
    if terms is None or any(term.is_row for term in terms.terms):
        return None
    tight = lambda terms: product(atom("gaussian", jnp.sqrt(t.weight) * t.part) for t in terms.terms)
    negated = Sum("square", [term._replace(weight=-term.weight, sign=-term.sign) for term in terms.terms])
    found = negated.through(tight, lambda value: jnp.exp(-value))
    return found if found is None or terms.offset is None else jnp.exp(terms.offset) * found


def shifted_logarithm(a: Node, b: Node) -> Array | None:
    """The forms that avoid overflow: m + log(sum(exp(u - m))), and max(u, w) + log1p(exp(-|u - w|))."""
    for shift, rest in ((a, b), (b, a)):
        if shift.name == "max" and (gap := rest.under("log1p", "exp", "neg", "abs")):
            u, w = shift.operands
            if gap.name == "sub" and gap.operands in ((u, w), (w, u)):
                if u.varies and w.varies:
                    return log_add_exp(u.value, w.value)
                u, w = (u, w) if u.varies else (w, u)
                return w.value + atom("softplus", u.value - w.value)
            if gap is u and w.number is not None and not np.any(w.number):
                return w.value + atom("softplus", u.value)
        if (found := _log_sum_exp(shift, rest)) is not None:
            return found
    return None


def takes_first_case(choice: Node, first: Node, *others: Node) -> bool:
    """Whether a selection can be replaced by the case that it takes when `choice` is false.

    jnp.logaddexp tests u - w for NaN, and its ordinary case is then NaN too. jnp.interp chooses between
    a value and the same value under stop_gradient.
    """
    if all(other.under("stop_gradient") is first for other in others):
        return True
    if choice.name == "ne" and choice.operands[0] is choice.operands[1] and first.name == "add":
        return any(term.under("log1p", "exp", "neg", "abs") is choice.operands[0] for term in first.operands)
    return choice.number is not None and not np.any(choice.number)


def _log_sum_exp(shift: Node, rest: Node) -> Array | None:
    total = rest.under("log", "abs") or rest.under("log")
    kept = None if total is None else total.under("broadcast_in_dim")
    total = kept or total
    if total is None or (gap := total.under("reduce_sum", "exp")) is None or gap.name != "sub":
        return None
    u, spread = gap.operands
    axes = total.params["axes"]
    shape = jnp.shape(gap.value)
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
