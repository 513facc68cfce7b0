"""A computation of the host as one JAX primitive, which jit, vmap and both modes of differentiation accept.

JAX cannot differentiate a loop of unknown length in reverse, nor wait for a host that chooses what to compile
next. It also applies some transformations after sthybrid's 64-bit mode has ended. So the primitive has rules
of its own, all in 64-bit mode:

- its tangent is Jacobian times input, which JAX can transpose. The Jacobian is found in forward mode, at the
  cost of one tangent for each entry of the arguments that vary;
- a derivative that is NaN spoils no derivative of another entry;
- a batch is evaluated one member after another;
- under jit it is a call back to the host.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.compiler import jets
from sthybrid.compiler.jets import Form, Jet
from sthybrid.compiler.kernels import remembered
from sthybrid.numerics.precision import Array, float64
from sthybrid.numerics.products import effect
from sthybrid.numerics.tracing.jaxprs import opened
from sthybrid.numerics.unstable import (
    Primitive,
    ShapedArray,
    ad,
    batching,
    lowered_to_host,
    mlir,
)

# Up to this many entries each get an evaluation of their own, whose kernel is small and quick to compile.
# More entries share evaluations, which is several times faster, in groups that limit the memory.
_FEW, _WIDEST = 16, 256


class Computation(Protocol):
    """From real arrays to a list of arrays, on the host."""

    @property
    def results(self) -> Sequence[ShapedArray]:
        """Their shapes and types. Only the real ones have derivatives."""

    def check(self, order: int) -> None:
        """Raise a ModelError if the derivatives of this order would be wrong."""

    def __call__(
        self, form: Form, seeds: Iterable[list[Jet]], varying: frozenset[int]
    ) -> Iterator[Sequence[Jet]]:
        """The jets of the results, for each list of jets of the arguments.

        The lists differ only in their directions, which lie among the arguments at the places in `varying`.
        """


def computed(computation: Computation, *arguments: Array) -> Sequence[Array]:
    """The results of the computation, under any transformations of JAX."""
    return _primitive.bind(*arguments, task=_Task(computation))


def transformable(
    function: Callable[..., Sequence[Array]], *arguments: Array, key: Hashable, closes_over_tracers: bool
) -> Sequence[Array]:
    """function(*arguments), which takes and returns real arrays and can be differentiated forwards.

    `key` determines what it computes from its arguments and from any tracers that it closes over.
    """
    shapes = [jax.ShapeDtypeStruct(argument.shape, argument.dtype) for argument in arguments]
    if not closes_over_tracers:
        results = remembered(("results", key, *shapes), lambda: jax.make_jaxpr(function)(*shapes).out_avals)
        return computed(_OneStage(function, key, results), *arguments)
    traced = jax.make_jaxpr(function)(*shapes)
    function, extras = opened(traced)
    return computed(_OneStage(function, key, traced.out_avals), *arguments, *extras)


class _OneStage(NamedTuple):
    """A computation that is one kernel."""

    function: Callable[..., Sequence[Array]]
    key: Hashable
    results: Sequence[ShapedArray]

    def check(self, order: int) -> None:
        pass

    def __call__(
        self, form: Form, seeds: Iterable[list[Jet]], varying: frozenset[int]
    ) -> Iterator[Sequence[Jet]]:
        for arguments in seeds:
            moving = {str(k): arguments[k] for k in varying}
            fixed = {str(k): jet[0, ...] for k, jet in enumerate(arguments) if k not in varying}
            parts, _ = form.through(self.key, lambda: self._stage, moving, fixed)
            yield [jets.undefined_with_value(np.array(result)) for result in zip(*parts, strict=True)]

    def _stage(self, moving: dict[str, Array], fixed: dict[str, Array]) -> tuple[list[Array], None]:
        arguments = moving | fixed
        return list(self.function(*(arguments[str(k)] for k in range(len(arguments))))), None


class _Entry(NamedTuple):
    """One number among the arguments."""

    argument: int
    place: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class _Task:
    """A computation with the derivatives and the batches that have been asked of it.

    Every argument starts with the axes of the batch, on which it may have the length 1. The results are the
    *blocks*: for each part of a jet in turn, one for each result that has this part. A block has the axes of
    the batch, those of its result, and then one for the entries of each differentiation in that part.
    """

    computation: Computation
    batch: tuple[int, ...] = ()
    varying: tuple[tuple[int, ...], ...] = ()  # for each differentiation, the places of its arguments

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """The part and the number of the result of each."""
        results = list(enumerate(self.computation.results))
        parts = range(2 ** len(self.varying))
        return [(part, k) for part in parts for k, result in results if part == 0 or _is_real(result)]

    def shapes(self, *arguments: Array | ShapedArray) -> list[ShapedArray]:
        counts = [len(entries) for entries in self._entries(arguments)]
        found = []
        for part, k in self.blocks:
            result = self.computation.results[k]
            found.append(ShapedArray((*self.batch, *result.shape, *_in_part(counts, part)), result.dtype))
        return found

    @float64
    def evaluated(self, *given: Array) -> list[np.ndarray]:
        whole = lambda argument: np.broadcast_to(argument, self.batch + argument.shape[len(self.batch) :])
        arguments = [whole(np.asarray(argument)) for argument in given]
        arrays = [np.empty(aval.shape, aval.dtype) for aval in self.shapes(*arguments)]
        blocks = list(zip(arrays, self.blocks, strict=True))
        form, evaluations = _planned(self._entries(arguments))
        varying = frozenset(itertools.chain(*self.varying))
        for member in np.ndindex(self.batch):
            values = [argument[member] for argument in arguments]
            seeds = (_seeded(form, values, evaluation.directions) for evaluation in evaluations)
            for evaluation, results in zip(evaluations, self.computation(form, seeds, varying), strict=True):
                for array, (part, k) in blocks:
                    for place, source in evaluation.fills.get(part, ()):
                        array[(*member, ..., *place)] = results[k][source]
        return arrays

    def _entries(self, arguments: Sequence[Array | ShapedArray]) -> list[list[_Entry]]:
        """Those that vary, for each differentiation."""
        places = lambda k: np.ndindex(arguments[k].shape[len(self.batch) :])
        return [[_Entry(k, place) for k in own for place in places(k)] for own in self.varying]


def _is_real(array: Array | ShapedArray) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def _in_part(numbers: Sequence[int], part: int) -> list[int]:
    """Of one number for each differentiation, those of the ones that lead to this part of a jet."""
    return [number for level, number in enumerate(numbers) if part >> level & 1]


class _Evaluation(NamedTuple):
    """One pass through a computation."""

    directions: dict[int, _Entry]  # the entry that moves, by the part of the jets that is its derivative
    # For the blocks of each part: each place on their last axes that it fills, with the part of its jets.
    fills: dict[int, list[tuple[Sequence[int], int]]]


def _planned(entries: list[list[_Entry]]) -> tuple[Form, list[_Evaluation]]:
    """The evaluations that give all the derivatives by these entries, with one list for each order."""
    if len(entries) == 1 and len(entries[0]) > _FEW:
        return _in_groups(entries[0])
    form, evaluations = Form(len(entries)), []
    for choice in itertools.product(*(range(len(own)) for own in entries)):
        directions = {2**level: entries[level][k] for level, k in enumerate(choice)}
        # Many choices give the same lower derivative. The first of them counts.
        parts = [part for part in range(form.parts) if not any(_in_part(choice, ~part))]
        evaluations.append(
            _Evaluation(directions, {part: [(_in_part(choice, part), part)] for part in parts})
        )
    return form, evaluations


def _in_groups(entries: list[_Entry]) -> tuple[Form, list[_Evaluation]]:
    """Wide jets, for first derivatives."""
    groups = np.array_split(np.arange(len(entries)), math.ceil(len(entries) / _WIDEST))
    evaluations = []
    for group in groups:
        numbers = dict(enumerate(group.tolist(), start=1))
        directions = {part: entries[k] for part, k in numbers.items()}
        evaluations.append(_Evaluation(directions, {1: [([k], part) for part, k in numbers.items()]}))
    evaluations[0].fills[0] = [([], 0)]
    return Form(1, len(groups[0])), evaluations


def _seeded(form: Form, values: Sequence[np.ndarray], directions: dict[int, _Entry]) -> list[Jet]:
    seeds = list(map(form.constant, values))
    for part, entry in directions.items():
        seeds[entry.argument][(part, *entry.place)] = 1
    return seeds


@float64
def _evaluate(*arguments: Array, task: _Task) -> list[jax.Array]:
    return jax.device_put(task.evaluated(*arguments))


@float64
def _lower(context: mlir.LoweringRuleContext, *arguments: object, task: _Task) -> Sequence[Any]:
    return lowered_to_host(context, task.evaluated, arguments)


@float64
def _batch(
    arguments: Sequence[jax.Array], axes: Sequence[int | None], *, task: _Task
) -> tuple[list[jax.Array], list[int]]:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(argument.shape[axis] for argument, axis in pairs if axis is not None)
    leading = [
        jnp.expand_dims(argument, 0) if axis is None else jnp.moveaxis(argument, axis, 0)
        for argument, axis in pairs
    ]
    results = _primitive.bind(*leading, task=replace(task, batch=(size, *task.batch)))
    return results, [0] * len(results)


@float64
def _differentiate(
    arguments: Sequence[jax.Array], tangents: Sequence[jax.Array], *, task: _Task
) -> tuple[list[jax.Array], list[jax.Array | ad.Zero]]:
    has_entries = lambda tangent: 0 not in jnp.shape(tangent)[len(task.batch) :]
    moves = lambda tangent: not isinstance(tangent, ad.Zero) and has_entries(tangent)
    varying = tuple(k for k, tangent in enumerate(tangents) if moves(tangent))
    no_tangent = lambda value: ad.Zero(jax.typeof(value).to_tangent_aval())
    if not varying:
        values = _primitive.bind(*arguments, task=task)
        return values, list(map(no_tangent, values))
    task.computation.check(len(task.varying) + 1)
    blocks = _primitive.bind(*arguments, task=replace(task, varying=(*task.varying, varying)))
    values, jacobians = blocks[: len(task.blocks)], blocks[len(task.blocks) :]
    pushed = iter(_pushed(len(task.batch), jacobians, [tangents[k] for k in varying]))
    return values, [next(pushed) if _is_real(value) else no_tangent(value) for value in values]


@partial(jax.jit, static_argnums=0)
def _pushed(batch_axes: int, jacobians: list[jax.Array], tangents: list[jax.Array]) -> list[jax.Array]:
    """Each Jacobian times the entries of all the tangents."""
    batch = jacobians[0].shape[:batch_axes]
    rows = [tangent.reshape(*tangent.shape[:batch_axes], -1) for tangent in tangents]
    changes = jnp.concatenate([jnp.broadcast_to(row, (*batch, row.shape[-1])) for row in rows], axis=-1)
    spread = lambda jacobian: jnp.expand_dims(changes, range(batch_axes, jacobian.ndim - 1))
    return [jnp.sum(effect(jacobian, spread(jacobian)), axis=-1) for jacobian in jacobians]


_primitive = Primitive("sthybrid_run")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(float64(lambda *arguments, task: task.shapes(*arguments)))
mlir.register_lowering(_primitive, _lower, cacheable=False)
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _differentiate
