"""Arrays in a program. A small one is a NumPy array of numbers, and a large one is `Stored` in memory."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from types import EllipsisType
from typing import TypeAlias

import numpy as np

from sthybrid.compiler.programs.assembly import REAL, TRUTH, TYPES, WHOLE, Assembler, Cell, Number, Unfit
from sthybrid.compiler.programs.scalars import Scalars

LARGE = 64  # entries
STALE = "it reads the old value of a large array after changing it"


class Unset(float):
    """The 0 in an empty array. A large array of them is not filled."""


@dataclass
class Stored:
    """An array of 8-byte entries, from entry `first` after the address `base`.

    It is changed in place, and that only within the loop that owns it: the one at `depth`. The value from
    before a change is then stale.
    """

    base: Cell
    first: int
    shape: tuple[int, ...]
    dtype: np.dtype
    depth: int | None = None
    is_stale: bool = False
    known: np.ndarray | None = None  # its entries, if it is a constant

    @property
    def holds_indices(self) -> bool:
        """Whether it is a constant of whole numbers. Those decide which code is written, unlike data."""
        return self.known is not None and self.dtype.kind == "i"


Value: TypeAlias = np.ndarray | Stored  # an array in a program, small or large


class Storage:
    """Reading and writing windows: blocks of an array, at a start that may not be known yet."""

    def __init__(self, assembler: Assembler) -> None:
        self.assembler = assembler
        self.size = 0  # of the memory that is taken
        self.data: dict[int, np.ndarray] = {}  # constant arrays, by the entry that is to hold the address
        self._pointers: dict[Hashable, Cell] = {}
        self._homes: dict[int, tuple[np.ndarray, Stored]] = {}  # of the small arguments, by the id of each
        self.of = {dtype: Scalars(assembler, dtype) for dtype in TYPES}

    def allotted(self, shape: tuple[int, ...], dtype: np.dtype) -> Stored:
        self.size += math.prod(shape)
        return Stored(self.assembler.memory, self.size - math.prod(shape), shape, dtype)

    def constant(self, array: np.ndarray, dtype: np.dtype) -> Stored:
        """An array that the program only reads. It is not copied, and is no part of the program's text."""
        data = np.require(array.astype(dtype, copy=False), REAL if dtype == REAL else WHOLE, ["C", "A"])
        key = data.tobytes() if array.dtype == object else (data.ctypes.data, data.size)
        if key not in self._pointers:
            entry = self.allotted((), WHOLE).first
            self.data[entry] = data
            self._pointers[key] = self.assembler.pointer(entry)
        return Stored(self._pointers[key], 0, array.shape, dtype, known=data.reshape(array.shape))

    def argument(self, a: Stored) -> Value:
        """A small one as numbers. A window at an unknown start is still read from where they came."""
        if math.prod(a.shape) > LARGE:
            return a
        numbers = self.numbers(a)
        self._homes[id(numbers)] = numbers, a
        return numbers

    def numbers(self, a: Value) -> np.ndarray:
        return self.read(a, [0] * len(a.shape), a.shape, a.dtype) if isinstance(a, Stored) else a

    def in_memory(self, a: Value, dtype: np.dtype) -> Value:
        """`a` where a window at an unknown start can be read from it."""
        if isinstance(a, Stored) or not a.size:
            return a
        return self._spilled(a, dtype)

    def _spilled(self, a: np.ndarray, dtype: np.dtype) -> Stored:
        if Cell in map(type, a.flat):
            return self.owned(a, dtype, -1)  # no loop has this depth, so none changes it
        return self.constant(a, dtype)

    def owned(self, a: Value, dtype: np.dtype, depth: int) -> Stored:
        """`a` in memory that the loop at this depth may change."""
        if isinstance(a, Stored) and a.depth == self.assembler.depth:
            return self._succeeded(a, depth)
        self.assign(target := replace(self.allotted(a.shape, dtype), depth=depth), self.numbers(a))
        return target

    def assign(self, target: Stored, a: np.ndarray) -> None:
        if a.size <= LARGE or any(a.strides):
            self._store(target, target.first, a)
            return
        if type(a.flat[0]) is Unset:
            return
        whole = self.of[WHOLE]  # one number, broadcast

        def fill(state: list[Cell]) -> list[Number]:
            self._store(target, whole.add(state[0], target.first), np.full([1] * a.ndim, a.flat[0], object))
            return [whole.add(state[0], 1)]

        self.assembler.loop(lambda state: whole.lt(state[0], a.size), fill, [0], [WHOLE])

    def clamped(self, shape: Sequence[int], start: Sequence[Number], sizes: Sequence[int]) -> list[Number]:
        room = [length - size for length, size in zip(shape, sizes, strict=True)]
        return [self.of[WHOLE].clamp(0, k, most) if most else 0 for k, most in zip(start, room, strict=True)]

    def read(self, a: Value, start: Sequence[Number], sizes: Sequence[int], dtype: np.dtype) -> np.ndarray:
        """The window at `start`, which is first moved to lie within the array."""
        start = self.clamped(a.shape, start, sizes)
        if isinstance(a, Stored) and a.holds_indices and Cell not in map(type, start):
            window = tuple(slice(k, k + n) for k, n in zip(start, sizes, strict=True))
            return np.array(np.asarray(a.known)[window], object)
        if id(a) in self._homes and Cell in map(type, start):
            a = self._homes[id(a)][1]
        if not isinstance(a, Stored):
            # Cut along the axes whose start is known, so that less has to be put in memory.
            cuts = (
                slice(None) if type(k) is Cell else slice(k, k + n) for k, n in zip(start, sizes, strict=True)
            )
            a = _view(a, cuts)
            start = [k if type(k) is Cell else 0 for k in start]
            if Cell not in map(type, start) or not a.size:
                return _view(a, map(slice, sizes))
            a = self._spilled(a, dtype)
        if a.is_stale:
            raise Unfit(STALE)
        load = f"load {'double' if dtype == REAL else 'i64'}, ptr {{}}"
        found = [self.assembler.fresh(load, at) for at in self._addresses(a, self._offset(a, start), sizes)]
        if dtype != REAL:
            found = [self.of[WHOLE].converted(dtype, number) for number in found]
        return np.array(found, object).reshape(sizes)

    def written(
        self,
        a: Value,
        start: Sequence[Number],
        new: np.ndarray,
        dtype: np.dtype,
        combine: Callable[..., Number] | None,
    ) -> Value:
        """`a` with the window at `start` replaced by `new`, or else by combine(old, new) for each entry."""
        start = self.clamped(a.shape, start, new.shape)
        if isinstance(a, Stored) and a.depth == self.assembler.depth and combine is None:
            self._store(a, self._offset(a, start), new)
            return self._succeeded(a, a.depth)
        a = self.numbers(a).copy()
        ranges = [
            range(n - size + 1) if type(k) is Cell else [k]
            for k, n, size in zip(start, a.shape, new.shape, strict=True)
        ]
        self.assembler.spend(math.prod(map(len, ranges)) * new.size)
        for corner in itertools.product(*ranges):
            is_here = True
            for k, candidate in zip(start, corner, strict=True):
                is_here = self.of[TRUTH].and_(is_here, self.of[WHOLE].eq(k, candidate))
            window = _view(a, (slice(k, k + size) for k, size in zip(corner, new.shape, strict=True)))
            window.flat = [  # type: ignore[misc, assignment]
                self.of[dtype].select(is_here, combine(old, number) if combine else number, old)
                for old, number in zip(window.flat, new.flat, strict=True)
            ]
        return a

    def _succeeded(self, a: Stored, depth: int | None) -> Stored:
        if a.is_stale:
            raise Unfit(STALE)
        new = replace(a, depth=depth)
        a.is_stale = True
        return new

    def _offset(self, a: Stored, start: Sequence[Number]) -> Number:
        whole = self.of[WHOLE]
        offset = 0
        for k, length in zip(start, a.shape, strict=True):
            offset = whole.add(whole.mul(offset, length), k)
        return whole.add(offset, a.first)

    def _addresses(self, a: Stored, offset: Number, sizes: Sequence[int]) -> list[Cell]:
        self.assembler.spend(2 * math.prod(sizes))
        after = lambda base, k: (
            self.assembler.fresh("getelementptr double, ptr {}, i64 {}", base, k) if k else base
        )
        places = [0]
        corner = after(a.base, offset)
        for size, length in zip(sizes, a.shape, strict=True):
            places = [place * length + k for place in places for k in range(size)]
        return [after(corner, place) for place in places]

    def _store(self, a: Stored, offset: Number, new: np.ndarray) -> None:
        for number, at in zip(new.flat, self._addresses(a, offset, new.shape), strict=True):
            if a.dtype == REAL:
                self.assembler.effect("store double {}, ptr {}", number, at)
            else:
                self.assembler.effect("store i64 {}, ptr {}", self.of[a.dtype].converted(WHOLE, number), at)


def _view(a: np.ndarray, cuts: Iterable[slice]) -> np.ndarray:
    """The ellipsis keeps an array without axes from becoming its one entry."""
    index: tuple[slice | EllipsisType, ...] = (*cuts, ...)
    return a[index]
