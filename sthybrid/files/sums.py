"""Long sums as operations on vectors, because compile time grows with the number of operations.

Terms of one sum that differ only in their numbers and names, as in (a1*x - b1)^2 + (a2*x - b2)^2 + ...,
are computed together: a number that varies becomes an array, and a name that varies a tuple of names. A
step sum(terms, signs) adds up the entries.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from sthybrid.files.formula import Formula, Step

_FEWEST = 16  # alike terms


class _Group(NamedTuple):
    """Terms of one shape, each as the indices of its steps, and the sign before each."""

    signs: list[str]
    terms: list[list[int]]


class _Sum(NamedTuple):
    groups: list[_Group]
    others: list[tuple[str, int]]  # the sign and the step of each remaining term


def with_vector_sums(formula: Formula) -> Formula:
    """`formula`, up to the order in which its long sums are added."""
    needed, sums = _plan(formula.steps)
    if not sums:
        return formula
    steps: list[Step] = []
    moved: dict[int, int] = {}
    for index in sorted(needed):
        if index in sums:
            terms = [("+", _add_group(group, formula.steps, steps)) for group in sums[index].groups]
            steps.append(Step("constant", value=0.0))
            for sign, term in terms + [(sign, moved[term]) for sign, term in sums[index].others]:
                steps.append(Step(sign, (len(steps) - 1, term)))
        else:
            steps.append(formula.steps[index].renumbered(moved))
        moved[index] = len(steps) - 1
    return Formula(formula.text, tuple(steps))


def _plan(steps: tuple[Step, ...]) -> tuple[set[int], dict[int, _Sum]]:
    """The steps that stay, and those among them that end a sum with alike terms. The outermost sum wins."""
    needed, partial_sums, sums = {len(steps) - 1}, set(), {}
    for index in reversed(range(len(steps))):
        if index not in needed:
            continue
        terms, left = [], index
        while index not in partial_sums and steps[left].operation in ("+", "-"):
            terms.append((steps[left].operation, steps[left].operands[1]))
            left = steps[left].operands[0]
            partial_sums.add(left)
        if len(terms) >= _FEWEST - 1 and (found := _grouped([("+", left), *terms[::-1]], steps)).groups:
            sums[index] = found
            needed.update(term for _, term in found.others)
        else:
            needed.update(steps[index].operands)
    return needed, sums


def _grouped(terms: list[tuple[str, int]], steps: tuple[Step, ...]) -> _Sum:
    alike: dict[Hashable, _Group] = defaultdict(lambda: _Group([], []))
    for sign, term in terms:
        indices = _steps_of(term, steps)
        group = alike[_shape(indices, steps)]
        group.signs.append(sign)
        group.terms.append(indices)
    groups = [group for group in alike.values() if len(group.terms) >= _FEWEST]
    grouped = {indices[-1] for group in groups for indices in group.terms}
    return _Sum(groups, [(sign, term) for sign, term in terms if term not in grouped])


def _steps_of(term: int, steps: tuple[Step, ...]) -> list[int]:
    found, waiting = set(), [term]
    while waiting:
        if (index := waiting.pop()) not in found:
            found.add(index)
            waiting += steps[index].operands
    return sorted(found)


def _shape(indices: list[int], steps: tuple[Step, ...]) -> Hashable:
    """A term without its names and numbers. Exponents and truth values stay, since they decide the code."""
    places = {index: place for place, index in enumerate(indices)}
    exponents = {steps[index].operands[1] for index in indices if steps[index].operation == "pow"}
    shape = []
    for index in indices:
        step = steps[index].renumbered(places)
        stays = step.operation == "constant" and (index in exponents or isinstance(step.value, bool))
        shape.append(step if stays else step._replace(value=None))
    return tuple(shape)


def _add_group(group: _Group, old: tuple[Step, ...], steps: list[Step]) -> int:
    """Append the steps that add up `group`, and return the last of them."""
    places = {index: len(steps) + place for place, index in enumerate(group.terms[0])}
    for column in zip(*group.terms, strict=True):
        step, values = old[column[0]], tuple(old[index].value for index in column)
        if len(set(values)) == 1:
            steps.append(step.renumbered(places))
        elif step.operation == "name":
            steps.append(Step("name", value=values))
        else:
            steps.append(Step("constant", value=np.array(values)))
    steps.append(Step("constant", value=np.where(np.array(group.signs) == "+", 1.0, -1.0)))
    steps.append(Step("sum", (len(steps) - 2, len(steps) - 1)))
    return len(steps) - 1
