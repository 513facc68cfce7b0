"""Branches, loops and calls of other programs. A short loop whose turns are known is written out."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sthybrid.compiler.programs.assembly import TRUTH, WHOLE, Cell, Number, Unfit
from sthybrid.compiler.programs.storage import LARGE, STALE, Storage, Stored, Value
from sthybrid.numerics.tracing.jaxprs import equations
from sthybrid.numerics.unstable import ClosedJaxpr, ShapedArray, needed_arguments, scan_counts

_MOST_WRITTEN_OUT = 32  # turns
_SHORT = 1000  # equations in all the turns of a scan that is written out


class ControlFlow:
    """Each public method is the primitive of its name. `call` writes the instructions of a jaxpr."""

    def __init__(self, storage: Storage, call: Callable[[ClosedJaxpr, Sequence[Value]], list[Value]]) -> None:
        self._storage = storage
        self._assembler = storage.assembler
        self._call = call

    def cond(
        self, index: np.ndarray, *operands: Value, branches: Sequence[ClosedJaxpr], **_: object
    ) -> Sequence[Value]:
        if type(k := index.item()) is not Cell:
            return self._call(branches[k], operands)
        avals = branches[0].out_avals
        bodies = [lambda branch=branch: self._flat(self._call(branch, operands)) for branch in branches]
        return _arrays(self._assembler.switch(k, bodies, _types(avals)), avals)

    def while_(
        self,
        *operands: Value,
        cond_jaxpr: ClosedJaxpr,
        body_jaxpr: ClosedJaxpr,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Value]:
        avals = body_jaxpr.out_avals
        count = cond_nconsts + body_nconsts
        for_test = operands[:cond_nconsts]
        for_body = operands[cond_nconsts:count]
        state = list(operands[count:])
        test = lambda state: self._storage.numbers(self._call(cond_jaxpr, [*for_test, *state])[0])
        going = lambda state: functools.reduce(self._storage.of[TRUTH].or_, test(state).flat, False)

        def body(old: list[Value]) -> list[Value]:
            new = self._call(body_jaxpr, [*for_body, *old])
            if not cond_jaxpr.out_avals[0].ndim:
                return new
            # Under vmap, the entries that have finished keep their values.
            flags = test(old).T
            numbers = lambda a: self._storage.numbers(a).T
            select = lambda aval: np.frompyfunc(self._storage.of[aval.dtype].select, 3, 1)
            return [
                select(aval)(flags, numbers(a), numbers(b)).T
                for aval, a, b in zip(avals, new, old, strict=True)
            ]

        if _has_known_turns(cond_jaxpr, body_jaxpr, for_test, for_body, state):
            for _ in range(_MOST_WRITTEN_OUT):
                if going(state) is not True:
                    break
                state = body(state)
            if going(state) is False:
                return state
        return self._loop(going, body, state, avals)

    def scan(
        self, *operands: Value, jaxpr: ClosedJaxpr, length: int, reverse: bool, **params: Any
    ) -> list[Value]:
        fixed, carried = scan_counts(params)
        storage = self._storage
        whole = self._storage.of[WHOLE]
        rows = list(zip(operands[fixed + carried :], jaxpr.in_avals[fixed + carried :], strict=True))
        results = jaxpr.out_avals[carried:]

        def body(state: list[Value]) -> list[Value]:
            turn = storage.numbers(state[0]).item()
            k = whole.sub(length - 1, turn) if reverse else turn
            at = lambda aval: [k, *[0] * aval.ndim]
            given = [storage.read(a, at(aval), (1, *aval.shape), aval.dtype)[0, ...] for a, aval in rows]
            found = self._call(jaxpr, [*operands[:fixed], *state[1 : 1 + carried], *given])
            stacks = zip(state[1 + carried :], found[carried:], results, strict=True)
            stacked = [
                storage.written(a, at(aval), storage.numbers(row)[None], aval.dtype, None)
                for a, row, aval in stacks
            ]
            return [np.array(whole.add(turn, 1), object), *found[:carried], *stacked]

        blanks = [np.broadcast_to(np.zeros((), a.dtype).astype(object), (length, *a.shape)) for a in results]
        state: list[Value] = [np.array(0, object), *operands[fixed : fixed + carried], *blanks]
        is_short = length <= _MOST_WRITTEN_OUT and length * len(list(equations(jaxpr))) <= _SHORT
        is_unrolled = params["unroll"] == 0 or params["unroll"] >= length  # 0 stands for all the turns
        if is_short or is_unrolled:
            return functools.reduce(lambda state, _: body(state), range(length), state)[1:]
        avals = [
            ShapedArray((), WHOLE),
            *jaxpr.out_avals[:carried],
            *(ShapedArray((length, *a.shape), a.dtype) for a in results),
        ]
        # A turn touches one row. As numbers, all the rows would be copied or chosen among in every turn.
        rows[:] = [(storage.in_memory(a, aval.dtype), aval) for a, aval in rows]
        stacks = range(1 + carried, len(state))
        going = lambda state: whole.lt(state[0].item(), length)
        last = self._loop(going, body, state, avals, stacks)
        found = [a if aval.size > LARGE else storage.numbers(a) for a, aval in zip(last, avals, strict=True)]
        return found[1:]

    def linked_call(
        self,
        link: np.ndarray,
        *operands: Value,
        avals: Sequence[ShapedArray],
        given: Sequence[ShapedArray],
        batch: tuple[int, ...],
    ) -> list[np.ndarray]:
        """See `linking.py`. The other program's memory starts with its results, and its arguments follow."""
        code, memory = (self._assembler.pure("inttoptr i64 {} to ptr", address) for address in link.flat)
        firsts = np.cumsum([0, *(aval.size for aval in (*avals, *given))]).tolist()
        places = [
            Stored(memory, first, a.shape, a.dtype)
            for first, a in zip(firsts, (*avals, *given), strict=False)
        ]
        results = [np.empty((*batch, *aval.shape), object) for aval in avals]
        for k in np.ndindex(batch):
            for place, operand in zip(places[len(avals) :], operands, strict=True):
                self._storage.assign(place, self._storage.numbers(operand)[(*k, ...)])
            self._assembler.effect("call void {}(ptr {})", code, memory)
            for result, place in zip(results, places, strict=False):
                result[(*k, ...)] = self._storage.numbers(place)
        return results

    def _loop(
        self,
        going: Callable[[list[Value]], Number],
        body: Callable[[list[Value]], list[Value]],
        first: list[Value],
        avals: Sequence[ShapedArray],
        stacks: Sequence[int] = (),
    ) -> list[Value]:
        """Large arrays and the `stacks` are carried in memory, and the others as numbers."""
        storage = self._storage
        depth = self._assembler.depth
        kept = {
            k: storage.owned(first[k], aval.dtype, depth + 1)
            for k, aval in enumerate(avals)
            if aval.size > LARGE or (aval.size and k in stacks)
        }
        small = lambda parts: [part for k, part in enumerate(parts) if k not in kept]

        def whole(numbers: Sequence[Number]) -> list[Value]:
            arrays = iter(_arrays(numbers, small(avals)))
            return [kept[k] if k in kept else next(arrays) for k in range(len(avals))]

        def turn(numbers: list[Cell]) -> list[Number]:
            new = body(whole(numbers))
            in_place = {
                k: a
                for k, home in kept.items()
                if isinstance(a := new[k], Stored) and (a.base, a.first) == (home.base, home.first)
            }
            if any(a.is_stale for a in in_place.values()):
                raise Unfit(STALE)
            flat = self._flat(small(new))
            # All are read before any is written, since the new value of one may be the old one of another.
            others = {k: storage.numbers(new[k]) for k in kept if k not in in_place}
            for k, numbers_of_k in others.items():
                storage.assign(kept[k], numbers_of_k)
            return flat

        def test(numbers: list[Cell]) -> Number:
            """It may read the large arrays, but not change them."""
            return going([replace(a, depth=None) if isinstance(a, Stored) else a for a in whole(numbers)])

        last = self._assembler.loop(test, turn, self._flat(small(first)), _types(small(avals)))
        kept |= {k: replace(a, depth=depth, is_stale=False) for k, a in kept.items()}
        return whole(last)

    def _flat(self, arrays: Sequence[Value]) -> list[Number]:
        self._assembler.spend(sum(np.prod(array.shape, dtype=int) for array in arrays))
        return [number for array in arrays for number in self._storage.numbers(array).flat]


def _has_known_turns(
    test: ClosedJaxpr,
    body: ClosedJaxpr,
    for_test: Sequence[Value],
    for_body: Sequence[Value],
    state: list[Value],
) -> bool:
    """Whether all that decides when a loop ends is known before it starts."""
    needed = needed_arguments(test, [True])
    given = [*for_test, *state]
    deciding = [False] * len(state)
    while all(_is_known(a) for a, is_needed in zip(given, needed, strict=True) if is_needed):
        more = [old or new for old, new in zip(deciding, needed[len(needed) - len(state) :], strict=True)]
        if more == deciding:
            return True
        needed, given, deciding = needed_arguments(body, more), [*for_body, *state], more
    return False


def _is_known(a: Value) -> bool:
    if isinstance(a, Stored):
        return a.holds_indices
    return a.size <= LARGE and Cell not in map(type, a.flat)


def _types(avals: Sequence[ShapedArray]) -> list[np.dtype]:
    return [aval.dtype for aval in avals for _ in range(aval.size)]


def _arrays(numbers: Sequence[Number], avals: Sequence[ShapedArray]) -> list[np.ndarray]:
    parts = np.split(np.array(numbers, object), np.cumsum([aval.size for aval in avals], dtype=int))
    return [part.reshape(aval.shape) for part, aval in zip(parts, avals, strict=False)]
