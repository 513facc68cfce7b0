"""Branches, loops and calls of other programs. A short loop whose turns are known is written out."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sthybrid.compiler.programs.assembly import TRUTH, WHOLE, Cell, Number, Unfit
from sthybrid.compiler.programs.storage import LARGE, STALE, Storage, Stored
from sthybrid.numerics.tracing.jaxprs import equations
from sthybrid.numerics.unstable import needed_arguments, scan_counts

_MOST_WRITTEN_OUT = 32  # turns
_SHORT = 1000  # equations in all the turns of a scan that is written out


class ControlFlow:
    """Each public method is the primitive of its name. `call` writes the instructions of a jaxpr."""

    def __init__(self, storage: Storage, call: Callable[[Any, Sequence[Any]], list[Any]]) -> None:
        self._storage = storage
        self._assembler = storage.assembler
        self._call = call

    def cond(self, index: np.ndarray, *operands: Any, branches: Sequence[Any], **_: Any) -> list[Any]:
        if type(k := index.item()) is not Cell:
            return self._call(branches[k], operands)
        avals = branches[0].out_avals
        bodies = [lambda branch=branch: self._flat(self._call(branch, operands)) for branch in branches]
        return _arrays(self._assembler.switch(k, bodies, _types(avals)), avals)

    def while_(
        self, *operands: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
    ) -> list[Any]:
        avals = body_jaxpr.out_avals
        count = cond_nconsts + body_nconsts
        for_test = operands[:cond_nconsts]
        for_body = operands[cond_nconsts:count]
        state = list(operands[count:])
        test = lambda state: self._call(cond_jaxpr, [*for_test, *state])[0]
        going = lambda state: functools.reduce(self._storage.of[TRUTH].or_, test(state).flat, False)

        def body(old: list[Any]) -> list[Any]:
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

    def scan(self, *operands: Any, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Any]:
        fixed, carried = scan_counts(params)
        storage = self._storage
        whole = self._storage.of[WHOLE]
        rows = list(zip(operands[fixed + carried :], jaxpr.in_avals[fixed + carried :], strict=True))
        results = jaxpr.out_avals[carried:]

        def body(state: list[Any]) -> list[Any]:
            k = whole.sub(length - 1, state[0].item()) if reverse else state[0].item()
            at = lambda aval: [k, *[0] * aval.ndim]
            given = [storage.read(a, at(aval), (1, *aval.shape), aval.dtype)[0, ...] for a, aval in rows]
            found = self._call(jaxpr, [*operands[:fixed], *state[1 : 1 + carried], *given])
            stacks = zip(state[1 + carried :], found[carried:], results, strict=True)
            stacked = [
                storage.written(a, at(aval), storage.numbers(row)[None], aval.dtype, None)
                for a, row, aval in stacks
            ]
            return [np.array(whole.add(state[0].item(), 1), object), *found[:carried], *stacked]

        blanks = [np.broadcast_to(np.zeros((), a.dtype).astype(object), (length, *a.shape)) for a in results]
        state = [np.array(0, object), *operands[fixed : fixed + carried], *blanks]
        is_short = length <= _MOST_WRITTEN_OUT and length * len(list(equations(jaxpr))) <= _SHORT
        is_unrolled = params["unroll"] == 0 or params["unroll"] >= length  # 0 stands for all the turns
        if is_short or is_unrolled:
            return functools.reduce(lambda state, _: body(state), range(length), state)[1:]
        avals = [
            np.zeros((), WHOLE),
            *jaxpr.out_avals[:carried],
            *(np.empty((length, *a.shape), a.dtype) for a in results),
        ]
        # A turn touches one row. As numbers, all the rows would be copied or chosen among in every turn.
        rows[:] = [(storage.in_memory(a, aval.dtype), aval) for a, aval in rows]
        stacks = range(1 + carried, len(state))
        last = self._loop(lambda state: whole.lt(state[0].item(), length), body, state, avals, stacks)
        found = [a if aval.size > LARGE else storage.numbers(a) for a, aval in zip(last, avals, strict=True)]
        return found[1:]

    def linked_call(self, link: np.ndarray, *operands: Any, avals: Any, given: Any, batch: Any) -> list[Any]:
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
        going: Callable[..., Number],
        body: Callable[..., Any],
        first: list[Any],
        avals: Any,
        stacks: Sequence[int] = (),
    ) -> list[Any]:
        """Large arrays and the `stacks` are carried in memory, and the others as numbers."""
        storage = self._storage
        depth = self._assembler.depth
        kept = {
            k: storage.owned(first[k], aval.dtype, depth + 1)
            for k, aval in enumerate(avals)
            if aval.size > LARGE or (aval.size and k in stacks)
        }
        small = lambda parts: [part for k, part in enumerate(parts) if k not in kept]

        def whole(numbers: Sequence[Number]) -> list[Any]:
            arrays = iter(_arrays(numbers, small(avals)))
            return [kept[k] if k in kept else next(arrays) for k in range(len(avals))]

        def turn(numbers: list[Cell]) -> list[Number]:
            new = body(whole(numbers))
            in_place = lambda k: (
                isinstance(new[k], Stored) and (new[k].base, new[k].first) == (kept[k].base, kept[k].first)
            )
            if any(in_place(k) and new[k].is_stale for k in kept):
                raise Unfit(STALE)
            flat = self._flat(small(new))
            others = {k: storage.numbers(new[k]) for k in kept if not in_place(k)}
            for k, numbers_of_k in others.items():
                storage.assign(kept[k], numbers_of_k)
            return flat

        def test(numbers: list[Cell]) -> Number:
            """It may read the large arrays, but not change them."""
            return going([replace(a, depth=None) if isinstance(a, Stored) else a for a in whole(numbers)])

        last = self._assembler.loop(test, turn, self._flat(small(first)), _types(small(avals)))
        kept |= {k: replace(a, depth=depth, is_stale=False) for k, a in kept.items()}
        return whole(last)

    def _flat(self, arrays: Sequence[Any]) -> list[Number]:
        self._assembler.spend(sum(np.prod(array.shape, dtype=int) for array in arrays))
        return [number for array in arrays for number in self._storage.numbers(array).flat]


def _has_known_turns(test: Any, body: Any, for_test: Any, for_body: Any, state: list[Any]) -> bool:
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


def _is_known(a: Any) -> bool:
    if isinstance(a, Stored):
        return a.holds_indices
    return a.size <= LARGE and Cell not in map(type, a.flat)


def _types(avals: Sequence[Any]) -> list[np.dtype]:
    return [aval.dtype for aval in avals for _ in range(aval.size)]


def _arrays(numbers: Sequence[Number], avals: Sequence[Any]) -> list[np.ndarray]:
    parts = np.split(np.array(numbers, object), np.cumsum([aval.size for aval in avals], dtype=int))
    return [part.reshape(aval.shape) for part, aval in zip(parts, avals, strict=False)]
