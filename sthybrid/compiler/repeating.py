"""Running one program for each row of a table, without a return to Python in between."""

import functools
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sthybrid.compiler.machine_code import Linked, MachineCode
from sthybrid.compiler.programs.assembly import REAL, WHOLE, Assembler, Cell, Number
from sthybrid.compiler.programs.program import Place, assembled
from sthybrid.compiler.programs.storage import Storage


def repeated(
    code: MachineCode, leaves: Sequence[Any], linked: Sequence[Linked], lasts: np.ndarray, results: int
) -> list[np.ndarray]:
    """The first `results` of code(leaves, linked), with a row for each row of `lasts`.

    Those are the last arguments of the linked programs. A leaf with one more axis has a row for each too.
    """
    count, program = len(lasts), code.program
    pairs = [(place, np.asarray(leaf)) for place, leaf in zip(program.arguments, leaves, strict=True)]
    memory, address = code.new_memory([leaf[0] if leaf.ndim > len(at.shape) else leaf for at, leaf in pairs])
    given = [(address, place, leaf) for place, leaf in pairs if leaf.ndim > len(place.shape)]
    given += [(link.addresses[1], link.code.program.arguments[-1], lasts) for link in linked]
    written = _addresses((base, place) for base, place, _ in given)
    read = _addresses((address, place) for place in program.results[:results])
    table = np.hstack([_as_stored(leaf.reshape(count, -1), place) for _, place, leaf in given])
    found, started = np.empty((count, len(read)), WHOLE), time.perf_counter()
    arrays = [
        number
        for a, b in ((written, table), (read, found))
        for number in (len(a), a.ctypes.data, b.ctypes.data)
    ]
    _driver()([code.address, address, count, *arrays])
    code.credit(time.perf_counter() - started, linked)
    del memory  # which had to live until here
    ends = np.cumsum([place.size for place in program.results[:results]])
    return [
        (part.view(REAL) if place.dtype == REAL else part.astype(place.dtype)).reshape(count, *place.shape)
        for place, part in zip(program.results, np.split(found, ends[:-1], axis=1), strict=False)
    ]


def _addresses(places: Iterable[tuple[int, Place]]) -> np.ndarray:
    return np.concatenate([base + 8 * (place.first + np.arange(place.size)) for base, place in places])


def _as_stored(rows: np.ndarray, place: Place) -> np.ndarray:
    return rows.astype(REAL).view(WHOLE) if place.dtype == REAL else rows.astype(WHOLE)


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

    def copy(row: Number, width: Cell, addresses: Cell, table: Cell, way: int) -> None:
        def one(k: Cell) -> None:
            source, target = (
                entry(table, whole.add(whole.mul(row, width), k)),
                pointer(load(entry(addresses, k))),
            )[::way]
            assembler.effect("store i64 {}, ptr {}", load(source), target)

        for_each(width, one)

    def run(row: Cell) -> None:
        copy(row, *arrays[:3], way=1)
        assembler.effect("call void {}(ptr {})", pointer(code), pointer(memory))
        copy(row, *arrays[3:], way=-1)

    for_each(count, run)
    return MachineCode(assembled(storage, arguments, []))
