"""Long sums as operations on matrices, because compile time grows with the number of operations.

Terms that differ only in their numbers and names, as in (a1*x - b1)^2 + (a2*x - b2)^2 + ..., are computed
together, with one row for each sum. A dense linear flow so becomes one product of a matrix and a vector.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sthybrid.formulas.formula import Formula, Instruction

FEWEST = 16  # alike terms


class Batch:
    """Sums whose terms all have one shape."""

    def __init__(self) -> None:
        self.rows: list[list[_Summand]] = []

    def formula(self) -> Formula:
        """The vector of the sums. A number that varies is an array, and a name a tuple of rows of names."""
        width = max(map(len, self.rows))
        # A short row is padded with one of its own terms, which is finite wherever the row is.
        rows = [row + [row[0]._replace(sign=0.0)] * (width - len(row)) for row in self.rows]
        steps = []
        for place, step in enumerate(rows[0][0].steps):
            values = tuple(tuple(term.steps[place].value for term in row) for row in rows)
            if len({value for row in values for value in row}) > 1:
                step = step._replace(value=values if step.operation == "name" else np.array(values))
            steps.append(step)
        signs = Instruction("constant", value=np.array([[term.sign for term in row] for row in rows]))
        return Formula("", (*steps, signs, Instruction("rows", (len(steps) - 1, len(steps)))))


class SumRow(NamedTuple):
    """One sum of a batch, which a formula reads as if it were a name."""

    batch: Batch
    number: int


class _Summand(NamedTuple):
    sign: float
    steps: list[Instruction]  # numbered from 0
    source: int  # the step of the formula that it stands for


def with_batched_sums(formulas: Iterable[Formula]) -> list[Formula]:
    """`formulas`, up to the order in which their long sums are added."""
    batches: dict[Hashable, Batch] = defaultdict(Batch)
    return [formula if "arrays" in formula.uses else _rewritten(formula, batches) for formula in formulas]


def by_rows(
    formulas: Sequence[Formula], kind_of: Callable[[str], Hashable]
) -> tuple[list[tuple[Batch, list[int]]], dict[int, Formula]]:
    """Many formulas as sums of batches, each with the formula of each of its rows, and what is left of each.

    Terms are alike across the formulas, so that a chain or a sparse matrix is a few array operations too.
    Names are alike only if they are of one kind.
    """
    alike: dict[Hashable, dict[int, list[_Summand]]] = defaultdict(lambda: defaultdict(list))
    for number, formula in enumerate(formulas):
        for sign, index in _terms(formula.steps, len(formula.steps) - 1, set()):
            term = _Summand(1.0 if sign == "+" else -1.0, _steps_of(index, formula.steps), index)
            kinds = tuple(kind_of(step.value) for step in term.steps if step.operation == "name")
            alike[_shape(term.steps), kinds][number].append(term)
    batches: dict[Hashable, tuple[Batch, list[int]]] = defaultdict(lambda: (Batch(), []))
    left: dict[int, list[Instruction]] = defaultdict(lambda: [Instruction("constant", value=0.0)])
    for shape, rows in alike.items():
        is_common = sum(map(len, rows.values())) >= FEWEST
        for number, row in rows.items():
            if is_common:
                batch, owners = batches[shape, (len(row) // 4).bit_length()]  # so that padding stays small
                batch.rows.append(row)
                owners.append(number)
            for term in () if is_common else row:
                total = len(steps := left[number]) - 1
                steps += Formula("", tuple(term.steps)).shifted(total + 1)
                steps.append(Instruction("+" if term.sign > 0 else "-", (total, len(steps) - 1)))
    return list(batches.values()), {number: Formula("", tuple(steps)) for number, steps in left.items()}


def _terms(steps: tuple[Instruction, ...], index: int, partial_sums: set[int]) -> list[tuple[str, int]]:
    """The sign and the step of each term of the sum that ends at `index`. Its partial sums are noted."""
    terms = []
    left = index
    while index not in partial_sums and steps[left].operation in ("+", "-"):
        terms.append((str(steps[left].operation), steps[left].operands[1]))
        left = steps[left].operands[0]
        partial_sums.add(left)
    return [("+", left), *reversed(terms)]


def _rewritten(formula: Formula, batches: dict[Hashable, Batch]) -> Formula:
    needed, sums = _plan(formula.steps, batches)
    steps: list[Instruction] = []
    moved: dict[int, int] = {}
    for index in sorted(needed):
        if index in sums:
            steps.append(Instruction("constant", value=0.0))
            for sign, term in sums[index]:
                total = len(steps) - 1
                if isinstance(term, SumRow):
                    steps.append(Instruction("name", value=term))
                steps.append(
                    Instruction(sign, (total, total + 1 if isinstance(term, SumRow) else moved[term]))
                )
        else:
            steps.append(formula.steps[index].renumbered(moved))
        moved[index] = len(steps) - 1
    return Formula(formula.text, tuple(steps))


def _plan(
    steps: tuple[Instruction, ...], batches: dict[Hashable, Batch]
) -> tuple[set[int], dict[int, list[tuple[str, int | SumRow]]]]:
    """The steps that stay, and the new terms of those that end a long sum. The outermost sum comes first."""
    needed = {len(steps) - 1}
    sums = {}
    partial_sums: set[int] = set()
    for index in reversed(range(len(steps))):
        if index not in needed:
            continue
        terms = _terms(steps, index, partial_sums)
        if len(terms) >= FEWEST and len(fewer := _batched(terms, steps, batches)) < len(terms):
            sums[index] = fewer
            needed.update(term for _, term in fewer if not isinstance(term, SumRow))
        else:
            needed.update(steps[index].operands)
    return needed, sums


def _batched(
    terms: list[tuple[str, int]], steps: tuple[Instruction, ...], batches: dict[Hashable, Batch]
) -> list[tuple[str, int | SumRow]]:
    """`terms`, each a sign and a step, with every large set of alike ones moved to a row of a batch."""
    alike = defaultdict(list)
    for sign, index in terms:
        term = _Summand(1.0 if sign == "+" else -1.0, _steps_of(index, steps), index)
        alike[_shape(term.steps)].append(term)
    result: list[tuple[str, int | SumRow]] = []
    for shape, row in alike.items():
        if len(row) < FEWEST:
            result += [("+" if term.sign > 0 else "-", term.source) for term in row]
        else:
            batch = batches[shape, len(row).bit_length()]  # so that padding at most doubles a row
            result.append(("+", SumRow(batch, len(batch.rows))))
            batch.rows.append(row)
    return result


def _steps_of(term: int, steps: tuple[Instruction, ...]) -> list[Instruction]:
    found = set()
    waiting = [term]
    while waiting:
        if (index := waiting.pop()) not in found:
            found.add(index)
            waiting += steps[index].operands
    places = {index: place for place, index in enumerate(sorted(found))}
    return [steps[index].renumbered(places) for index in places]


def _shape(steps: list[Instruction]) -> Hashable:
    """A term without its names and numbers. Exponents and truth values stay, since they decide the code."""
    exponents = {step.operands[1] for step in steps if step.operation == "pow"}
    stays = lambda place, step: (
        step.operation == "constant" and (place in exponents or type(step.value) is bool)
    )
    return tuple(
        step if stays(place, step) else step._replace(value=None) for place, step in enumerate(steps)
    )
