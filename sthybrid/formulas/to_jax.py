"""Formulas as JAX functions of (x, t, p)."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from sthybrid.base.settings import is_traced
from sthybrid.core.scenes import controls, der, held
from sthybrid.formulas.arrays import own_operations
from sthybrid.formulas.formula import Call, Definition, Formula, definition_levels
from sthybrid.formulas.operations import Operator
from sthybrid.formulas.sums import FEWEST, Batch, SumRow, by_rows, with_batched_sums
from sthybrid.numerics.elementary import those_with
from sthybrid.numerics.precision import Array, float64
from sthybrid.numerics.tracing.idle import gated

Names = tuple[Sequence[str], Sequence[str]]  # of the variables, and of the parameters
Values = Mapping[str, Array | float]  # by name


@dataclass(frozen=True)
class FormulaFunction:
    """A number or a condition as a function of the state, the time and the parameters."""

    formula: Formula

    @property
    def text(self) -> str:
        """The formula as it was written."""
        return self.formula.text

    @property
    def uses(self) -> frozenset[str]:
        return self.formula.uses

    def __call__(self, x: Values, t: Array | float, p: Values) -> Array:
        return _with_gates([self.formula], {**p, **x, "t": t})[0]

    def ungated(self, x: Values, t: Array | float, p: Values) -> Array:
        """The same value, for sthybrid's own tracing. An idle branch may spoil its gradient."""
        return self.together([self], x, t, p)[0]

    @staticmethod
    def together(
        functions: Iterable["FormulaFunction"], x: Values, t: Array | float, p: Values
    ) -> list[Array]:
        """The values of several, which share their definitions."""
        formulas = [function.formula for function in functions]
        is_one_condition = len(formulas) == 1 and formulas[0].is_condition
        return on_arrays(formulas, {**p, **x, "t": t}, as_written=is_one_condition)

    def on_vectors(self, names: Names, x: Array, t: Array | float, p: Array) -> Array:
        """The value for the flat state x and parameters p, whose entries have these names."""
        return _Arrays.of_vectors(names, x, t, p).each([self.formula], as_written=True)[0]

    def __repr__(self) -> str:
        return f"<formula {self.text!r}>"


class TimeFunction(FormulaFunction):
    """A number as a function of the time and the parameters."""

    def __call__(self, t: Array | float, p: Values) -> Array:  # type: ignore[override]
        return self.together([self], {}, t, p)[0]

    ungated = __call__  # type: ignore[assignment]


@dataclass(frozen=True)
class FormulaList:
    """The numbers of a timed edge as a function of the parameters."""

    _formulas: tuple[Formula, ...]

    @property
    def text(self) -> str:
        return ", ".join(formula.text for formula in self._formulas)

    def __call__(self, p: Values) -> Array:
        # Plain numbers become one array, however many they are.
        fixed = np.hstack([[], *(formula.evaluate({}) for formula in self._formulas if not formula.names)])
        others = on_arrays([formula for formula in self._formulas if formula.names], p)
        return jnp.concatenate([fixed, *(value.ravel() for value in others)])


@dataclass(frozen=True)
class FormulaMap:
    """A flow or a reset: one formula for each variable that it changes."""

    _formulas: Mapping[str, Formula]

    @property
    def text(self) -> dict[str, str]:
        """The formula of each variable as it was written."""
        return {name: formula.text for name, formula in self._formulas.items()}

    @property
    def uses(self) -> frozenset[str]:
        return frozenset().union(*(formula.uses for formula in self._formulas.values()))

    def __call__(self, x: Values, t: Array | float, p: Values) -> dict[str, Array]:
        return dict(
            zip(self._formulas, _with_gates(self._formulas.values(), {**p, **x, "t": t}), strict=True)
        )

    def ungated(self, x: Values, t: Array | float, p: Values) -> dict[str, Array]:
        return dict(zip(self._formulas, on_arrays(self._formulas.values(), {**p, **x, "t": t}), strict=True))

    def on_vectors(
        self, names: Names, x: Array, t: Array | float, p: Array, *, is_reset: bool = False
    ) -> Array:
        """The flat result for the flat state x and parameters p, whose entries have these names."""
        arrays = _Arrays.of_vectors(names, x, t, p)
        formulas = list(self._formulas.values())
        places = np.array([arrays.places[name][1] for name in self._formulas])
        if not is_reset:
            return arrays.vector(formulas, places, len(x))
        changed = _placed(jnp.stack(arrays.each(formulas, as_written=True)), places, len(x))
        return jnp.where(np.isin(np.arange(len(x)), places), changed, x)

    def __hash__(self) -> int:
        return hash(frozenset(self._formulas.items()))

    def __repr__(self) -> str:
        return f"<formulas {self.text!r}>"


class PlantMap(FormulaMap):
    """The plant of a loop. Its formulas find the controls in the scene, so it leaves u alone."""

    def __call__(self, x: Values, u: object, t: Array | float, p: Values) -> dict[str, Array]:  # type: ignore[override]
        return super().ungated(x, t, p)

    ungated = __call__  # type: ignore[assignment]


@float64
def on_arrays(formulas: Iterable[Formula], values: Values, as_written: bool = True) -> list[Array]:
    """The values of `formulas` as JAX arrays. Constants stay Python floats, and so literals of a jaxpr."""
    # Batched sums have axes of their own, which a grid of states would collide with.
    arrays = _Arrays(values, batches=all(np.ndim(value) == 0 for value in values.values()))
    return arrays.each(list(formulas), as_written)


@float64
def _with_gates(formulas: Iterable[Formula], values: Values) -> list[Array]:
    """`on_arrays` for a caller who may take gradients, which an idle branch must then not spoil."""
    formulas = list(formulas)
    every = [*formulas, *(each.formula for level in definition_levels(formulas, ()) for each in level)]
    has_branches = any(step.operation == "if" for formula in every for step in formula.steps)
    if not (has_branches and any(map(is_traced, values.values()))):
        return on_arrays(formulas, values)
    traced = {name: jnp.asarray(value, float) for name, value in values.items() if is_traced(value)}
    flat, unflatten = ravel_pytree(traced)
    of = lambda formula: jax.make_jaxpr(lambda flat: on_arrays([formula], {**values, **unflatten(flat)})[0])
    return [gated(of(formula)(flat))(flat) for formula in formulas]


def _apply(operation: Operator, operands: Sequence[Array | float]) -> Array:
    return (operation if callable(operation) else _OPERATIONS[operation])(*operands)


class _Arrays(dict[Hashable, Array]):
    """The array of whatever a formula reads by name, each made once.

    A name is in `values`, or else `places` gives the number of the vector that holds it, and its index there.
    """

    def __init__(self, values: Values, batches: bool = True) -> None:
        self._values = values
        self._batches = batches
        self._vectors: list[Array] = []
        self.places: dict[str | Definition, tuple[int, int]] = {}

    @classmethod
    def of_vectors(cls, names: Names, x: Array, t: Array | float, p: Array) -> "_Arrays":
        arrays = cls({"t": t})
        for own, vector in zip(names, (x, p), strict=True):
            arrays._hold(own, vector)
        return arrays

    def each(self, formulas: Sequence[Formula], as_written: bool) -> list[Array]:
        """Their values. A reset agrees with its guard only if both compute their definitions `as_written`."""
        self._define(formulas, as_written)
        formulas = with_batched_sums(formulas) if self._batches else formulas
        return [jnp.asarray(formula.evaluate(self, _apply)) for formula in formulas]

    def vector(self, formulas: Sequence[Formula], places: np.ndarray, size: int) -> Array:
        """Their values at these places of a vector, with alike terms computed together across all of them."""
        self._define(formulas, as_written=False)
        batches, left = by_rows(formulas, lambda name: self.places.get(name, (-1,))[0])
        parts = [(self[batch], owners) for batch, owners in batches]
        if left:
            parts.append((jnp.stack(self.each(list(left.values()), as_written=True)), list(left)))
        return functools.reduce(lax.add, [_placed(part, places[owners], size) for part, owners in parts])

    def _define(self, formulas: Sequence[Formula], as_written: bool) -> None:
        for level in definition_levels(formulas, self):
            numbers = [each for each in level if not (each.is_condition or each.uses)]
            if self._batches and not as_written and (count := len(numbers)) >= FEWEST:
                self._hold(numbers, self.vector([d.formula for d in numbers], np.arange(count), count))
            for definition in level:
                if definition not in self:
                    (self[definition],) = self.each([definition.formula], as_written=True)

    def _hold(self, names: Sequence[str | Definition], vector: Array) -> None:
        self.places |= {name: (len(self._vectors), k) for k, name in enumerate(names)}
        self._vectors.append(vector)

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self.places

    def __missing__(self, key: Any) -> Array:
        if isinstance(key, Batch):
            self[key] = key.formula().evaluate(self, _apply)
        elif isinstance(key, SumRow):
            self[key] = lax.index_in_dim(self[key.batch], key.number, keepdims=False)
        elif isinstance(key, Call):
            self[key] = self._called(key)
        elif isinstance(key, tuple):
            self[key] = self._matrix(key[:1] if len(set(key)) == 1 else key)
        elif key in self.places:
            self[key] = lax.index_in_dim(
                self._vectors[self.places[key][0]], self.places[key][1], keepdims=False
            )
        else:
            self[key] = jnp.asarray(self._values[key], jnp.float64)
        return self[key]

    def _called(self, call: Call) -> Array:
        if call.kind != "control":
            return (held if call.kind == "held" else der)(FormulaFunction(call.formula))
        return self.each([call.formula], as_written=True)[0] if (u := controls()) is None else u[call.name]

    def _matrix(self, rows: tuple[tuple[str | Definition, ...], ...]) -> Array:
        found = np.array([[self.places.get(name, (-1, 0)) for name in row] for row in rows])
        if (kind := found[0, 0, 0]) >= 0 and np.all(found[..., 0] == kind):
            return _taken(self._vectors[kind], found[..., 1])
        places = {name: place for place, name in enumerate(dict.fromkeys(itertools.chain(*rows)))}
        vector = jnp.stack([self[name] for name in places])
        if rows == (tuple(places),):
            return vector[None]
        return vector[np.array([[places[name] for name in row] for row in rows])]


def _taken(vector: Array, indices: np.ndarray) -> Array:
    first = int(indices.flat[0])
    if np.array_equal(indices.ravel(), first + np.arange(indices.size)):
        return lax.slice_in_dim(vector, first, first + indices.size).reshape(indices.shape)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, indices[..., None].astype(np.int32), numbers, (1,), mode="promise_in_bounds")


def _placed(values: Array, places: np.ndarray, size: int) -> Array:
    """A vector of this size with `values` at `places`, and 0 elsewhere."""
    sources = np.full(size, len(places))
    sources[places] = np.arange(len(places))
    return _taken(values if len(places) == size else jnp.append(values, 0.0), sources)


def _power(base: Array, exponent: Array | float) -> Array:
    if isinstance(exponent, float):
        return lax.integer_pow(base, int(exponent)) if exponent.is_integer() else lax.pow(base, exponent)
    return _shared_power(jnp.asarray(base, jnp.float64), exponent)


@jax.custom_jvp
def _variable_power(base: Array, exponent: Array | float) -> Array:
    return lax.pow(base, exponent)


@functools.partial(_variable_power.defjvp, symbolic_zeros=True)
def _variable_power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """JAX's own rule gives NaN for the third derivative of x^n at x = 0 and n = 2, and for x < 0."""
    (base, exponent), (d_base, d_exponent) = primals, tangents
    value = _variable_power(base, exponent)
    terms = []
    if not isinstance(d_base, SymbolicZero):
        is_flat = (exponent == 0) & (base == 0)
        terms.append(exponent * _variable_power(base, jnp.where(is_flat, 0.0, exponent - 1)) * d_base)
    if not isinstance(d_exponent, SymbolicZero):
        terms.append(value * jnp.log(jnp.where(base == 0, 1.0, jnp.abs(base))) * d_exponent)
    return value, functools.reduce(lax.add, terms)


_shared_power = jax.jit(_variable_power)  # two calls of this can be seen to be the same


def _reciprocal(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: lax.div(1.0, function(x))


_FROM_LAX = (*those_with("in_formulas"), "atan2", "floor", "ceil", "abs", "sign", "neg")
# lax gives one primitive an operation, which traces fastest and is what events and enclosures read.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(lax, name) for name in _FROM_LAX if name != "log2"},
    **{"+": lax.add, "-": lax.sub, "*": lax.mul, "/": lax.div, "pow": _power, "mod": jnp.mod},
    **{"<": lax.lt, "<=": lax.le, ">": lax.gt, ">=": lax.ge},
    **{"and": lax.bitwise_and, "or": lax.bitwise_or, "not": lax.bitwise_not, "if": jnp.where},
    **{"sec": _reciprocal(lax.cos), "csc": _reciprocal(lax.sin), "cot": _reciprocal(lax.tan)},
    **{"sech": _reciprocal(lax.cosh), "csch": _reciprocal(lax.sinh), "coth": _reciprocal(lax.tanh)},
    **own_operations(jnp),
    "rows": lambda terms, signs: jnp.sum(lax.mul(terms, signs), axis=1),
    "log2": jnp.log2,
    "log10": lambda x: lax.div(lax.log(x), math.log(10)),
    "softplus": jax.nn.softplus,
    "sigmoid": lax.logistic,
    "min": lambda *terms: functools.reduce(lax.min, terms),
    "max": lambda *terms: functools.reduce(lax.max, terms),
    "clip": lambda x, low, high: lax.min(lax.max(x, low), high),
    "hypot": lambda *terms: lax.sqrt(functools.reduce(lax.add, [lax.integer_pow(term, 2) for term in terms])),
    "logsumexp": lambda *terms: functools.reduce(jnp.logaddexp, terms),
}
