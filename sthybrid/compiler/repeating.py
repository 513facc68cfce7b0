"""Many calls of one program, in one memory. Only the numbers that differ are written for each.

A leaf of the arguments that has one more axis than the program expects has a row for each call.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from sthybrid.compiler.kernels import Kernel
from sthybrid.compiler.machine_code import Linked, MachineCode
from sthybrid.compiler.programs.assembly import REAL, WHOLE, Assembler, Cell, Number
from sthybrid.compiler.programs.program import assembled, entries_of
from sthybrid.compiler.programs.storage import Storage


class Calls:
    """`count` calls of a program, whose first `results` are wanted.

    Any `linked` programs have a row of `lasts` as their last argument, and their addresses follow `leaves`.
    """

    def __init__(
        self,
        code: MachineCode,
        leaves: Sequence[ArrayLike],
        count: int,
        results: int,
        linked: tuple[Linked, np.ndarray] | None = None,
    ) -> None:
        self._code = code
        self._wanted = code.program.results[:results]
        self._linked_codes: Sequence[MachineCode] = ()
        self._block = np.zeros(0)
        self._last_entries = np.zeros((0, 0), int)
        self._lasts = np.zeros((count, 0))
        if linked is not None:
            programs, self._lasts = linked
            self._block, links = programs.block(self._lasts[0])
            self._linked_codes = programs.codes
            self._last_entries = programs.entries
            leaves = [*leaves, links]

        firsts = list(map(np.asarray, leaves))
        varying = []
        columns = [np.zeros((count, 0), WHOLE)]
        for k, (place, leaf) in enumerate(zip(code.program.arguments, firsts, strict=True)):
            if leaf.ndim > len(place.shape):
                varying.append(place)
                columns.append(_as_stored(leaf, place.dtype))
                firsts[k] = leaf[0]
        self._memory = code.new_memory(firsts)
        self._varying_entries = entries_of(varying)
        self._table = np.hstack(columns)
        self._result_entries = entries_of(self._wanted)
        self._found = np.empty((count, len(self._result_entries)), WHOLE)

    def all_at_once(self) -> list[np.ndarray]:
        """The results, with a row for each call. Python has no turn between the calls."""
        memory = self._memory.ctypes.data
        written = np.append(
            memory + 8 * self._varying_entries, self._block.ctypes.data + 8 * self._last_entries
        )
        table = np.hstack([self._table, *[_as_stored(self._lasts, REAL)] * len(self._last_entries)])
        read = memory + 8 * self._result_entries
        inputs = len(written), written.ctypes.data, table.ctypes.data
        outputs = len(read), read.ctypes.data, self._found.ctypes.data
        started = time.perf_counter()
        _driver()([self._code.address, memory, len(table), *inputs, *outputs])
        self._code.credit(time.perf_counter() - started, self._linked_codes)
        return self.results()

    def results(self) -> list[np.ndarray]:
        found = []
        first = 0
        for place in self._wanted:
            part = self._found[:, first : first + place.size]
            numbers = part.view(REAL) if place.dtype == REAL else part.astype(place.dtype)
            found.append(numbers.reshape(len(part), *place.shape))
            first += place.size
        return found


class Chains(Calls):
    """For a program whose wanted results are a state, which its first arguments take in again.

    Each row is then a chain of calls: `begin`, `advance` any number of times, and `end`. The first row has
    begun already.
    """

    @functools.cached_property
    def _state(self) -> tuple[np.ndarray, np.ndarray]:
        """Its entries among the arguments, and their numbers before any call."""
        entries = entries_of(self._code.program.arguments[: len(self._wanted)])
        return entries, self._memory[entries]

    @functools.cached_property
    def _address(self) -> int:
        return self._memory.ctypes.data

    def argument(self, k: int) -> np.ndarray:
        """A view, through which it can be changed between two calls."""
        return self._code.program.arguments[k].view(self._memory)

    def live_results(self) -> list[np.ndarray]:
        """Views of all the results, which the next call writes over."""
        return [place.view(self._memory) for place in self._code.program.results]

    def begin(self, row: int) -> None:
        entries, first = self._state
        self._memory[entries] = first
        self._memory[self._varying_entries] = self._table[row]
        self._block[self._last_entries] = self._lasts[row]

    def advance(self) -> None:
        self._code.run(self._address, self._linked_codes)
        self._memory[self._state[0]] = self._memory[self._result_entries]

    def state(self) -> list[np.ndarray]:
        """After the last `advance`."""
        return self._code.results_in(self._memory)[: len(self._wanted)]

    def end(self, row: int) -> None:
        """Keep the state for `results`."""
        self._found[row] = self._memory[self._state[0]]


class XlaChain:
    """What stands for `Chains` of one row, where the function is no program."""

    def __init__(self, function: Kernel, arguments: tuple[object, ...]) -> None:
        leaves, self._tree = jax.tree.flatten(arguments)
        self._function = function
        self._leaves = list(map(np.array, leaves))
        self._size = len(jax.tree.leaves(arguments[0]))

    def argument(self, k: int) -> np.ndarray:
        return self._leaves[k]

    def advance(self) -> None:
        found = jax.tree.leaves(self._function(*jax.tree.unflatten(self._tree, self._leaves)))
        for leaf, new in zip(self._leaves, found, strict=False):
            leaf[...] = new

    def state(self) -> list[np.ndarray]:
        return [leaf.copy() for leaf in self._leaves[: self._size]]


def chain_of(function: Kernel, *arguments: object) -> Chains | XlaChain:
    """One chain of calls of a function that returns a new value for its first argument."""
    if (program := function.program(*arguments)) is None:
        return XlaChain(function, arguments)
    return Chains(program.code, jax.tree.leaves(arguments), 1, program.tree.num_leaves)


def for_each_row(function: Kernel, example: tuple[object, ...], rows: tuple[object, ...], count: int) -> Any:
    """What `function(*rows)` gives for each row, stacked. `example` has the shapes of one call."""
    leaves, tree = jax.tree.flatten(rows)
    if (program := function.program(*example)) is not None:
        calls = Calls(program.code, leaves, count, program.tree.num_leaves)
        return program.tree.unflatten(calls.all_at_once())
    shapes = map(np.shape, jax.tree.leaves(example))
    columns = [np.broadcast_to(leaf, (count, *shape)) for leaf, shape in zip(leaves, shapes, strict=True)]
    found = [function(*jax.tree.unflatten(tree, row)) for row in zip(*columns, strict=True)]
    return jax.tree.map(lambda *own: np.stack(own), *found)


def _as_stored(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return rows.astype(REAL if dtype == REAL else WHOLE, "C").view(WHOLE).reshape(len(rows), rows[0].size)


@functools.cache
def _driver() -> MachineCode:
    """For each row it writes entries to their addresses, calls the program, and reads others from theirs."""
    storage = Storage(assembler := Assembler())
    whole = storage.of[WHOLE]
    arguments = [storage.allotted((), WHOLE) for _ in range(9)]
    code, memory, count, *arrays = (storage.numbers(argument).item() for argument in arguments)
    pointer = lambda address: assembler.pure("inttoptr i64 {} to ptr", address)
    entry = lambda array, k: pointer(whole.add(array, whole.mul(k, 8)))
    load = lambda place: assembler.fresh("load i64, ptr {}", place)

    def for_each(count: Cell, work: Callable[[Cell], None]) -> None:
        def body(state: list[Cell]) -> list[Number]:
            work(state[0])
            return [whole.add(state[0], 1)]

        assembler.loop(lambda state: whole.lt(state[0], count), body, [0], [WHOLE])

    def copy(row: Number, width: Cell, addresses: Cell, table: Cell, *, to_table: bool) -> None:
        def one(k: Cell) -> None:
            in_table = entry(table, whole.add(whole.mul(row, width), k))
            in_memory = pointer(load(entry(addresses, k)))
            source, target = (in_memory, in_table) if to_table else (in_table, in_memory)
            assembler.effect("store i64 {}, ptr {}", load(source), target)

        for_each(width, one)

    def run(row: Cell) -> None:
        copy(row, *arrays[:3], to_table=False)
        assembler.effect("call void {}(ptr {})", pointer(code), pointer(memory))
        copy(row, *arrays[3:], to_table=True)

    for_each(count, run)
    return MachineCode(assembled(storage, arguments, []))
