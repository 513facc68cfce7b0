"""Keeping the branch that a conditional does not take out of its derivatives.

JAX evaluates both branches, and in reverse mode multiplies the derivative of the idle one by zero. If that
branch is undefined, as in if(x > 0, x^2.5, 0) for x < 0, the product is NaN. So every name that such a branch
reads passes through a "gate", which lets derivatives by only while the branch is taken.
"""

from collections import defaultdict

from sthybrid.formulas.formula import Formula, Step
from sthybrid.formulas.operations import COMPARISONS, LOGIC

_ALWAYS_DEFINED = {
    *("constant", "name", "+", "-", "*", "neg", "if", "abs", "sign", "min", "max", "clip", "floor", "ceil"),
    *("sin", "cos", "atan", "tanh", "asinh", "erf", "erfc", "softplus", "sigmoid", "logsumexp"),
    *COMPARISONS,
    *LOGIC,
}


def with_gates(formula: Formula) -> Formula:
    """`formula` with a step gate(name, condition, side) after each name in a branch that may be undefined."""
    gates = _gates(formula.steps)
    if not gates:
        return formula
    steps = [Step("constant", value=False), Step("constant", value=True)]  # a side is its own index
    moved: dict[int, int] = {}
    for index, step in enumerate(formula.steps):
        steps.append(step.renumbered(moved))
        for condition, side in gates.get(index, ()):
            steps.append(Step("gate", (len(steps) - 1, moved[condition], int(side))))
        moved[index] = len(steps) - 1
    return Formula(formula.text, tuple(steps))


def _gates(steps: tuple[Step, ...]) -> dict[int, list[tuple[int, bool]]]:
    """For each name that needs gates, the conditions that lead to it and the value that each must have."""
    gates = defaultdict(list)
    for condition, then, otherwise in (step.operands for step in steps if step.operation == "if"):
        # The steps of an operand are contiguous, and end in its result.
        for side, branch in ((True, range(condition + 1, then + 1)), (False, range(then + 1, otherwise + 1))):
            if any(_may_be_undefined(steps[index], steps) for index in branch):
                for index in branch:
                    if steps[index].operation == "name":
                        gates[index].append((condition, side))
    return gates


def _may_be_undefined(step: Step, steps: tuple[Step, ...]) -> bool:
    """Gates loosen enclosures of derivatives, so a piecewise polynomial gets none."""
    if step.operation in ("/", "pow") and (second := steps[step.operands[1]]).operation == "constant":
        return step.operation == "pow" and not (second.value >= 0 and second.value.is_integer())
    return step.operation not in _ALWAYS_DEFINED
