"""A parsed formula: a flat list of steps, so that nothing done with it recurses."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from sthybrid.formulas.arrays import Shape
from sthybrid.formulas.operations import COMPARISONS, LOGIC, Operator, on_floats


class Instruction(NamedTuple):
    """A "constant" or a "name" with its `value`, or an operation on earlier steps.

    A Definition and a Call are names.
    """

    operation: Operator
    operands: tuple[int, ...] = ()
    value: Any = None
    shape: Shape = ()

    @property
    def is_condition(self) -> bool:
        if isinstance(self.value, Definition):
            return self.value.is_condition
        return self.operation in COMPARISONS or self.operation in LOGIC or isinstance(self.value, bool)

    def renumbered(self, indices: Mapping[int, int]) -> "Instruction":
        """This step after its operands have moved to these indices."""
        return self._replace(operands=tuple(indices[operand] for operand in self.operands))


@dataclass(frozen=True)
class Formula:
    """`text` as it was written, and the steps that compute it. The last step is the result."""

    text: str
    steps: tuple[Instruction, ...]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The variables and parameters that it reads, and t if it reads the time; through definitions too."""
        found: dict[str, None] = {}
        for name in dict.fromkeys(step.value for step in self.steps if step.operation == "name"):
            found.update(dict.fromkeys([name] if isinstance(name, str) else name.names))
        return tuple(found)

    @cached_property
    def definitions(self) -> tuple["Definition", ...]:
        """Those that it names itself."""
        return tuple(dict.fromkeys(step.value for step in self.steps if isinstance(step.value, Definition)))

    @cached_property
    def uses(self) -> frozenset[str]:
        """Which of "arrays", "held" and "der" it needs; through definitions too."""
        inner = (step.value.uses for step in self.steps if isinstance(step.value, Definition | Call))
        own = ["arrays"] if any(step.shape for step in self.steps) else []
        return frozenset(own).union(*inner)

    @property
    def is_condition(self) -> bool:
        return self.steps[-1].is_condition

    @property
    def shape(self) -> Shape:
        return self.steps[-1].shape

    def then(self, operation: Operator, *others: "Formula", shape: Shape = ()) -> "Formula":
        """The result of an operation on this formula and others, under the text of this one."""
        steps = list(self.steps)
        ends = [len(self.steps) - 1]
        for other in others:
            steps += other.shifted(len(steps))
            ends.append(len(steps) - 1)
        return Formula(self.text, (*steps, Instruction(operation, tuple(ends), shape=shape)))

    def shifted(self, offset: int) -> list[Instruction]:
        """Its steps, for a formula in which they follow `offset` others."""
        return [step._replace(operands=tuple(k + offset for k in step.operands)) for step in self.steps]

    def evaluate(
        self, values: Mapping[Any, Any], apply: Callable[[Operator, Sequence[Any]], Any] = on_floats
    ) -> Any:
        """The result for these values of its names, where `apply` carries out each operation."""
        if levels := definition_levels([self], values):
            values = dict(values)
            for level in levels:
                values.update(
                    {definition: definition.formula.evaluate(values, apply) for definition in level}
                )
        results: list[Any] = []
        for operation, operands, value, shape in self.steps:
            if operands:
                results.append(apply(operation, [results[index] for index in operands]))
            elif shape and operation == "constant":
                import numpy as np

                results.append(np.array(value))
            else:
                results.append(values[value] if operation == "name" else value)
        return results[-1]


@dataclass(frozen=True, eq=False)
class Definition:
    """A named formula, which is computed once however often it is used.

    It reaches its formula through `all`, so that neither pickling nor anything else recurses along a chain.
    """

    name: str
    all: Mapping[str, Formula] = field(repr=False)  # the definitions of its file
    names: tuple[str, ...] = field(repr=False)
    uses: frozenset[str] = field(repr=False)
    is_condition: bool
    depth: int  # more than that of each definition that it uses

    @classmethod
    def of(cls, name: str, formulas: Mapping[str, Formula]) -> "Definition":
        own = formulas[name]
        depth = 1 + max((other.depth for other in own.definitions), default=0)
        return cls(name, formulas, own.names, own.uses, own.is_condition, depth)

    @property
    def formula(self) -> Formula:
        return self.all[self.name]


@dataclass(frozen=True)
class Call:
    """held(formula), der(formula), or the control `name` of a loop. A run says what each is worth."""

    kind: str  # "held", "der" or "control"
    formula: Formula
    name: str = ""

    @property
    def names(self) -> tuple[str, ...]:
        return self.formula.names

    @property
    def uses(self) -> frozenset[str]:
        return self.formula.uses | {"der" if self.kind == "der" else "held"}


def definition_levels(formulas: Iterable[Formula], known: Container[object]) -> list[list[Definition]]:
    """The definitions that these formulas need and `known` lacks, in groups that use only earlier groups."""
    levels: dict[int, dict[Definition, None]] = {}
    waiting = list(formulas)
    for formula in waiting:
        for definition in formula.definitions:
            if definition not in known and definition not in levels.setdefault(definition.depth, {}):
                levels[definition.depth][definition] = None
                waiting.append(definition.formula)
    return [list(levels[depth]) for depth in sorted(levels)]
