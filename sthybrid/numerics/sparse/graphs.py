"""What follows from the pattern of a matrix alone. A row is a set of columns, as the bits of an integer."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def members(bits: int) -> np.ndarray:
    """The numbers in a set, in rising order."""
    octets = np.frombuffer(bits.to_bytes((bits.bit_length() + 7) // 8, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(octets, bitorder="little"))


def transposed(rows: Sequence[int]) -> list[int]:
    columns = [0] * len(rows)
    for i, row in enumerate(rows):
        for j in members(row).tolist():
            columns[j] |= 1 << i
    return columns


def colours(rows: Sequence[int]) -> np.ndarray:
    """A number for each column, which it shares only with columns that have no row in common with it.

    One derivative along all the columns of a colour then gives all their entries, as Curtis, Powell and Reid
    showed.
    """
    covered: list[int] = []  # the rows of each colour
    found = []
    for column in transposed(rows):
        colour = next((k for k, taken in enumerate(covered) if not taken & column), len(covered))
        if colour == len(covered):
            covered.append(0)
        covered[colour] |= column
        found.append(colour)
    return np.array(found)


class Elimination(NamedTuple):
    """An order for Gaussian elimination, and the pattern of the factors by rows, in that order."""

    order: np.ndarray  # the unknown that comes in each place
    starts: np.ndarray  # the first entry of each row, and then the number of entries
    diagonals: np.ndarray  # the entry of each row that lies on the diagonal
    columns: np.ndarray  # of each entry
    operations: int  # products that the factorisation takes

    @property
    def rows(self) -> np.ndarray:
        """Of each entry."""
        return np.repeat(np.arange(len(self.order)), np.diff(self.starts))


def minimum_degree(rows: Sequence[int], most_operations: float) -> Elimination | None:
    """Always eliminate the unknown with the fewest neighbours. None if that takes too many operations.

    The pattern is made symmetric, and gets the whole diagonal.
    """
    pairs = enumerate(zip(rows, transposed(rows), strict=True))
    neighbours = [(row | column) & ~(1 << i) for i, (row, column) in pairs]
    waiting = [(own.bit_count(), i) for i, own in enumerate(neighbours)]
    heapq.heapify(waiting)
    later: dict[int, np.ndarray] = {}  # for each unknown that is gone, the neighbours that it had then
    operations = 0
    while waiting:
        degree, i = heapq.heappop(waiting)
        if i in later or degree != neighbours[i].bit_count():  # an entry from before the degree changed
            continue
        later[i] = members(neighbours[i])
        operations += degree * (degree + 1)
        if operations > most_operations:
            return None
        for j in later[i].tolist():
            neighbours[j] = (neighbours[j] | neighbours[i]) & ~(1 << i | 1 << j)
            heapq.heappush(waiting, (neighbours[j].bit_count(), j))
    return _by_rows(later, operations)


def _by_rows(later: dict[int, np.ndarray], operations: int) -> Elimination:
    order = np.array(list(later))
    places = np.arange(len(order))
    above = np.repeat(places, [len(own) for own in later.values()])
    right = np.argsort(order)[np.concatenate(list(later.values()))]
    rows = np.concatenate([above, places, right])
    columns = np.concatenate([right, places, above])
    sorting = np.lexsort((columns, rows))
    rows, columns = rows[sorting], columns[sorting]
    starts = np.searchsorted(rows, np.arange(len(order) + 1))
    return Elimination(order, starts, np.flatnonzero(rows == columns), columns, operations)
