"""Running one program for each row of a table, without a return to Python in between."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from sthybrid.compiler.machine_code import Linked, MachineCode
from sthybrid.compiler.programs.assembly import REAL, WHOLE, Assembler, Cell, Number
from sthybrid.compiler.programs.program import assembled
from sthybrid.compiler.programs.storage import Storage


def repeated(
    code: MachineCode, leaves: Sequence[Any], linked: Linked, lasts: np.ndarray, results: int
) -> list[np.ndarray]:
    """The first `results` of the program, with a row for each row of `lasts`.

    Those are the last arguments of the linked programs, whose addresses follow `leaves` as the last argument
    of this one. A leaf with one more axis than the program expects has a row for each call too.
    """
    count, program, (block, links) = len(lasts), code.program, linked.block(lasts[0])
    pairs = list(zip(program.arguments, map(np.asarray, [*leaves, links]), strict=True))
    memory = code.new_memory([leaf[0] if leaf.ndim > len(place.shape) else leaf for place, leaf in pairs])
    given = [
        (memory, at.entries, _as_stored(leaf, at.dtype)) for at, leaf in pairs if leaf.ndim > len(at.shape)
    ]
    given += [(block, entries, _as_stored(lasts, REAL)) for entries in linked.entries]
    written = np.concatenate([array.ctypes.data + 8 * entries for array, entries, _ in given])
    table, wanted = np.hstack([rows for *_, rows in given]), program.results[:results]
    read = memory.ctypes.data + 8 * np.concatenate([place.entries for place in wanted])
    found, started = np.empty((count, len(read)), WHOLE), time.perf_counter()
    copies = [
        (len(own), own.ctypes.data, rows.ctypes.data) for own, rows in ((written, table), (read, found))
    ]
    _driver()([code.address, memory.ctypes.data, count, *copies[0], *copies[1]])
    code.credit(time.perf_counter() - started, linked.codes)
    parts = np.split(found, np.cumsum([len(place.entries) for place in wanted[:-1]]), axis=1)
    return [
        (part.view(REAL) if place.dtype == REAL else part.astype(place.dtype)).reshape(count, *place.shape)
        for place, part in zip(wanted, parts, strict=True)
    ]


def _as_stored(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return rows.astype(REAL if dtype == REAL else WHOLE, "C").view(WHOLE).reshape(len(rows), rows[0].size)


@functools.cache
def _driver() -> MachineCode:
    """For each row it writes entries to their addresses, calls the program, and reads others from theirs."""
    storage = Storage(assembler := Assembler())
    whole, arguments = storage.of[WHOLE], [storage.allotted((), WHOLE) for _ in range(9)]
    code, memory, count, *arrays = (storage.numbers(argument).item() for argument in arguments)
    pointer = lambda address: assembler.pure("inttoptr i64 {} to ptr", address)
    entry = lambda array, k: pointer(whole.add(array, whole.mul(k, 8)))
    load = lambda place: assembler.fresh("load i64, ptr {}", place)

    def for_each(count: Cell, work: Any) -> None:
        body = lambda state: [work(state[0]) or whole.add(state[0], 1)]
        assembler.loop(lambda state: whole.lt(state[0], count), body, [0], [WHOLE])

    def copy(row: Number, way: int, width: Cell, addresses: Cell, table: Cell) -> None:
        def one(k: Cell) -> None:
            source, target = (
                entry(table, whole.add(whole.mul(row, width), k)),
                pointer(load(entry(addresses, k))),
            )[::way]
            assembler.effect("store i64 {}, ptr {}", load(source), target)

        for_each(width, one)

    def run(row: Cell) -> None:
        copy(row, 1, *arrays[:3])
        assembler.effect("call void {}(ptr {})", pointer(code), pointer(memory))
        copy(row, -1, *arrays[3:])

    for_each(count, run)
    return MachineCode(assembled(storage, arguments, []))
