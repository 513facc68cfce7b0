"""From the equations of a jaxpr to instructions on single numbers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from sthybrid.compiler.programs import moves, series
from sthybrid.compiler.programs.assembly import REAL, TRUTH, TYPES, Assembler, Cell, Number, Unfit, Unknown
from sthybrid.compiler.programs.control import ControlFlow
from sthybrid.compiler.programs.scalars import Scalars
from sthybrid.compiler.programs.storage import LARGE, Storage, Stored, Value
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import MOVES, equations, walk
from sthybrid.numerics.unstable import ClosedJaxpr, JaxprEqn, expansion, jaxprs_in_params

_MOST_EQUATIONS = 100_000  # loops that are written out could otherwise compute constants for ever
_CONTROL = {"cond": "cond", "while": "while_", "scan": "scan", "linked_call": "linked_call"}
# The operation of each reduction, and its result on no entries.
_REDUCTIONS = {
    **{"sum": ("add", 0), "prod": ("mul", 1), "or": ("or_", 0), "and": ("and_", 1)},
    **{"any": ("or_", 0), "all": ("and_", 1), "max": ("max", -math.inf), "min": ("min", math.inf)},
}


class Flattener:
    def __init__(self, storage: Storage, *, packs: bool = True) -> None:
        """If it `packs`, a product with a known matrix uses vector instructions and fused additions."""
        self._packs = packs
        self._storage = storage
        self._of = storage.of
        self._control = ControlFlow(storage, self.call)
        self._equations = 0

    def call(self, traced: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        """Write the instructions of `traced`, and return its results."""
        return walk(traced, arguments, self._rule, self._constant)

    def _constant(self, value: Array) -> Value:
        if (dtype := jax.typeof(value).dtype) not in TYPES:
            raise Unfit(f"it computes in {dtype}")
        array = np.asarray(value, dtype)
        return self._storage.constant(array, dtype) if array.size > LARGE else array.astype(object)

    def _rule(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name = equation.primitive.name
        avals = [variable.aval for variable in equation.outvars]
        self._equations += 1
        if equation.effects:
            raise Unknown(name)
        if self._equations > _MOST_EQUATIONS:
            raise Unfit(f"it has over {_MOST_EQUATIONS:,} operations")
        if name in _CONTROL:
            return getattr(self._control, _CONTROL[name])(*operands, **equation.params)
        if name == "series":
            refuse_early(equation.params["request"].field, self._storage.assembler)
            call = Flattener(self._storage, packs=False).call
            return series.written(self._storage, call, operands, **equation.params)
        types = [variable.aval.dtype for variable in equation.invars]  # type: ignore[attr-defined]
        found: Any = self._indexed(name, equation.params, operands, types)
        try:
            if found is None:
                found = self._computed(equation, operands, types)
        except Unknown:
            if (simpler := expansion(equation)) is None:
                raise
            return self.call(simpler, operands)
        results = found if equation.primitive.multiple_results else [found]
        return [
            result if isinstance(result, Stored) else np.asarray(result, object).reshape(aval.shape)  # type: ignore[attr-defined]
            for result, aval in zip(results, avals, strict=True)
        ]

    def _indexed(
        self, name: str, params: dict[str, Any], operands: list[Value], types: list[np.dtype]
    ) -> Value | None:
        """The result of a primitive that touches only a part of its first operand; else None."""
        storage = self._storage
        whole = lambda k: _each(self._of[types[k]].as_index, storage.numbers(operands[k]))
        start = lambda first: [whole(k).item() for k in range(first, len(operands))]
        if name == "dynamic_slice":
            return storage.read(operands[0], start(1), params["slice_sizes"], types[0])
        if name == "slice" and isinstance(operands[0], Stored) and params["strides"] is None:
            sizes = np.subtract(params["limit_indices"], params["start_indices"]).tolist()
            return storage.read(operands[0], list(map(int, params["start_indices"])), sizes, types[0])
        if name == "dynamic_update_slice":
            return storage.written(operands[0], start(2), storage.numbers(operands[1]), types[0], None)
        if name == "gather":
            return moves.gather(storage, types[0], operands[0], whole(1), params)
        if name == "scatter-add" or (name == "scatter" and params["update_jaxpr"] is None):
            new = storage.numbers(operands[2])
            return moves.scatter(storage, types[0], operands[0], whole(1), new, params, name != "scatter")
        return None

    def _computed(self, equation: JaxprEqn, given: list[Value], types: list[np.dtype]) -> Any:
        name = equation.primitive.name
        params = equation.params
        aval = equation.outvars[0].aval
        if name == "maybe_set":  # its array may be large, and is then changed in place
            raise Unknown(name)
        if name == "dot_general" and isinstance(given[0], Stored) and given[0].known is not None:
            given = [given[0].known.astype(object), given[1]]
        operands = list(map(self._storage.numbers, given))
        if name in moves.FIXED:
            return moves.FIXED[name](*operands, **params)
        if name == "platform_index":
            ranks = list(map(_rank_of_branch, params["platforms"]))
            return ranks.index(max(ranks))
        if not operands or equation.primitive.multiple_results or params.get("out_dtype") is not None:
            raise Unknown(name)
        self._storage.assembler.spend(max(a.size for a in operands))
        do = self._of[types[-1]]
        kind = name.removeprefix("reduce_").removeprefix("cum")
        if name.startswith("unvmap_"):
            return functools.reduce(
                getattr(do, _REDUCTIONS[name.removeprefix("unvmap_")][0]), operands[0].flat
            )
        if name == "select_n":
            return _each(functools.partial(self._chosen, self._of[types[0]], do), *operands)
        if name == "dot_general" and aval.dtype == REAL:  # type: ignore[attr-defined]
            a, b = (
                array if own == REAL else _each(functools.partial(self._of[own].converted, REAL), array)
                for array, own in zip(operands, types, strict=True)
            )
            return self._product(a, b, params["dimension_numbers"])
        if name in ("argmax", "argmin"):
            place = functools.partial(
                self._extreme, do, self._of[np.dtype(params["index_dtype"])], name == "argmax"
            )
            return _along(place, operands[0], params["axes"])
        if kind != name and kind in _REDUCTIONS:
            return self._reduced(name, kind, params, operands[0], types[0])
        if name == "pow":
            operands[1] = _each(functools.partial(do.converted, REAL), operands[1])
            do = self._of[types[0]]
        return _each(do.primitive(name, params), *operands)

    def _reduced(
        self, name: str, kind: str, params: dict[str, Any], a: np.ndarray, dtype: np.dtype
    ) -> np.ndarray | list[Number]:
        """A reduction of this kind, or its cumulative form."""
        do = self._of[dtype]
        method, empty = _REDUCTIONS[kind]
        if not a.size and kind in ("max", "min", "and"):
            # For whole numbers, the result on no entries depends on their width, which the table ignores.
            is_in_table = dtype == REAL or (kind, dtype) == ("and", TRUTH)
            if not is_in_table:
                raise Unknown(name)
        operation = getattr(do, method)
        if not name.startswith("reduce_"):
            axes = (params["axis"],) if params["reverse"] else ()
            running = np.frompyfunc(operation, 2, 1).accumulate(np.flip(a, axes), params["axis"])
            return np.flip(running, axes)
        beats = {"max": do.gt, "min": do.lt}.get(kind)

        def total(row: list[Number]) -> Number:
            if not row:
                return dtype.type(empty).item()
            return do.extreme(beats, row) if beats else functools.reduce(operation, row)

        return _along(total, a, params["axes"])

    def _chosen(self, counting: Scalars, do: Scalars, index: Number, *cases: Number) -> Number:
        if counting is self._of[TRUTH]:
            return do.select(index, cases[-1], cases[0])
        return functools.reduce(
            lambda old, k: do.select(counting.eq(index, k), cases[k], old), range(1, len(cases)), cases[0]
        )

    def _product(
        self, a: np.ndarray, b: np.ndarray, dimension_numbers: Sequence[Sequence[Sequence[int]]]
    ) -> np.ndarray | list[Number]:
        def as_matrices(array: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
            sizes = [math.prod(array.shape[axis] for axis in axes) for axes in (batch, free, summed)]
            return array.transpose(*batch, *free, *summed).reshape(sizes)

        a, b = map(as_matrices, (a, b), *dimension_numbers)
        do = self._of[REAL]
        self._storage.assembler.spend(2 * a.size * b.shape[1])
        if self._packs and a.size and Cell not in map(type, a.flat):
            columns = [[do.times(matrix, vector) for vector in own] for matrix, own in zip(a, b, strict=True)]
            return np.array(columns, object).reshape(len(a), b.shape[1], a.shape[1]).transpose(0, 2, 1)
        return _along(
            lambda row: functools.reduce(do.add, row or [0.0]), _each(do.mul, a[:, :, None], b[:, None]), [3]
        )

    def _extreme(self, do: Scalars, counting: Scalars, largest: bool, row: list[Number]) -> Number:
        """The place of the first NaN, or else of the first number that none beats."""
        best = row[0]
        place = 0
        logic = self._of[TRUTH]
        for k, number in enumerate(row[1:], start=1):
            yields = do.le(number, best) if largest else do.le(best, number)
            keeps = logic.or_(yields, do.ne(best, best))
            best, place = do.select(keeps, best, number), counting.select(keeps, place, k)
        return place


def refuse_early(traced: ClosedJaxpr, assembler: Assembler) -> None:
    """Spare the work of writing most of a program that cannot be finished."""
    avals = [*traced.in_avals, *traced.out_avals]
    entries = 0
    for equation in equations(traced):
        own = [variable.aval for variable in equation.outvars]
        avals += own
        is_free = equation.primitive.name in (*MOVES, *moves.FIXED) or any(jaxprs_in_params(equation.params))
        if not is_free:
            entries += sum(getattr(aval, "size", 0) for aval in own)
    for dtype in (getattr(aval, "dtype", "token") for aval in avals):
        if dtype not in TYPES:
            raise Unfit("it uses jax.random" if "key" in str(dtype) else f"it computes in {dtype}")
    assembler.spend(entries)


def _rank_of_branch(platforms: Sequence[str] | None) -> int:
    """The branch for the CPU comes before the default, which names no platform, and that before the rest."""
    if platforms is None:
        return 1
    return 2 if "cpu" in platforms else 0


def _each(function: Callable[..., Number], *arrays: np.ndarray) -> np.ndarray:
    shapes = {a.shape for a in arrays}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else arrays[0].shape
    columns = [(a if a.shape == shape else np.broadcast_to(a, shape)).flat for a in arrays]
    return np.fromiter(map(function, *columns), object, math.prod(shape)).reshape(shape)


def _along(function: Callable[[list[Number]], Number], a: np.ndarray, axes: Sequence[int]) -> list[Number]:
    """`function` of the entries along these axes, for each place along the others."""
    others = [axis for axis in range(a.ndim) if axis not in axes]
    sizes = [math.prod(a.shape[axis] for axis in part) for part in (others, axes)]
    return [function(row) for row in a.transpose((*others, *axes)).reshape(sizes).tolist()]
