"""A traced function as a program: its LLVM text, and where in its memory the arrays lie."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sthybrid.compiler.programs.assembly import REAL, WHOLE, Assembler
from sthybrid.compiler.programs.flattening import Flattener, refuse_early
from sthybrid.compiler.programs.storage import Storage, Stored
from sthybrid.numerics.unstable import ClosedJaxpr


class Placement(NamedTuple):
    first: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def entries(self) -> np.ndarray:
        return self.first + np.arange(self.size)

    def view(self, memory: np.ndarray) -> np.ndarray:
        """A truth value or a narrow integer is a whole number of 8 bytes there."""
        return np.ndarray(self.shape, REAL if self.dtype == REAL else WHOLE, memory, 8 * self.first)


def entries_of(places: Sequence[Placement]) -> np.ndarray:
    spans = (range(place.first, place.first + place.size) for place in places)
    return np.fromiter(itertools.chain.from_iterable(spans), int)


def record_of(places: Sequence[Placement], size: int) -> np.dtype:
    """A memory of this size as one NumPy record, which has a field for each place."""
    formats = [(REAL if place.dtype == REAL else WHOLE, place.shape) for place in places]
    names = list(map(str, range(len(places))))
    offsets = [8 * place.first for place in places]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": 8 * size})


class Program(NamedTuple):
    text: str
    digest: str  # of the text
    length: int  # in instructions
    c_functions: tuple[str, ...]
    size: int  # of its memory, in entries of 8 bytes
    arguments: Sequence[Placement]
    results: Sequence[Placement]
    data: dict[int, np.ndarray]  # constant arrays, by the entry of the memory that must hold the address


def written(traced: ClosedJaxpr, *, is_linked: bool = False) -> Program:
    """Raises Unfit. The memory starts with room for the results, and the arguments follow.

    Unless the program `is_linked`, a result that a loop has built stays where it is.
    """
    assembler = Assembler()
    storage = Storage(assembler)
    refuse_early(traced, assembler)
    room = lambda avals: [storage.allotted(aval.shape, aval.dtype) for aval in avals]
    results = room(traced.out_avals)
    arguments = room(traced.in_avals)
    with np.errstate(all="ignore"):
        given = list(map(storage.argument, arguments))
        for k, found in enumerate(Flattener(storage).call(traced, given)):
            if isinstance(found, Stored) and found.depth == 0 and not (is_linked or found.is_stale):
                results[k] = found
            else:
                storage.assign(results[k], storage.numbers(found))
    return assembled(storage, arguments, results)


def assembled(storage: Storage, arguments: Sequence[Stored], results: Sequence[Stored]) -> Program:
    """The program that has been written with this storage."""
    assembler = storage.assembler
    text, length = assembler.text()
    places = lambda arrays: [Placement(a.first, a.shape, a.dtype) for a in arrays]
    c_functions = tuple(name for name in assembler.functions if "." not in name)  # LLVM's own have a dot
    digest = hashlib.sha256(text.encode()).hexdigest()
    layout = storage.size, places(arguments), places(results), storage.data
    return Program(text, digest, length, c_functions, *layout)
