"""The constraints of a file, each as the formula that must be 0, or at most 0."""

import re

from sthybrid.formulas.arrays import ShapeError, shape_of
from sthybrid.formulas.formula import Formula
from sthybrid.formulas.parser import parse_formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import FormulaError
from sthybrid.modelfiles.entries import described
from sthybrid.modelfiles.keys import Section
from sthybrid.modelfiles.places import refusal

_EXAMPLE = 'constraints = ["x + y = 1", "0 <= x <= 2"]'
_MARKS = re.compile(r"[()]|[!~]?[<>=≤⩽≦≥⩾≧≠]+")
_EQUAL, _BELOW, _ABOVE = ("=", "=="), ("<=", "<", "≤", "⩽", "≦"), (">=", ">", "≥", "⩾", "≧")


def read_constraints(top: Section, scope: Scope) -> dict[str, tuple[Formula, ...]]:
    """The "equalities" and the "inequalities". A chain such as 0 <= x <= 2 gives one for each relation."""
    given = top.content.get("constraints", [])
    found: dict[str, tuple[Formula, ...]] = {"equalities": (), "inequalities": ()}
    for text in given if isinstance(given, list) else [given]:
        if not isinstance(text, str):
            raise refusal(
                top.place("constraints"), f"Expected text in quotes, not {described(text)}. Write {_EXAMPLE}"
            )
        try:
            for kind, formula in _relations(text, scope):
                found[kind] += (formula,)
        except FormulaError as error:
            raise refusal(top.place("constraints"), error.message, text, error.start, error.end) from None
    return found


def _relations(text: str, scope: Scope) -> list[tuple[str, Formula]]:
    marks = []
    depth = 0
    for mark in _MARKS.finditer(text):
        depth += (mark[0] == "(") - (mark[0] == ")")
        if mark[0] not in "()" and depth == 0:
            if mark[0] not in (*_EQUAL, *_BELOW, *_ABOVE):
                raise FormulaError("A constraint must have =, <= or >= between its sides.", *mark.span())
            marks.append(mark)
    spans = list(
        zip([0, *(mark.end() for mark in marks)], [*(mark.start() for mark in marks), len(text)], strict=True)
    )
    for word in re.finditer(r"\b(and|or)\b|&|\|", text):
        if text.count("(", 0, word.start()) == text.count(")", 0, word.start()):
            raise FormulaError(
                "Constraints cannot be joined by 'and' or 'or'. Give each on its own, and all of them will "
                f"apply: {_EXAMPLE}",
                *word.span(),
            )
    # Spaces in front keep each side's place, for the caret of a message.
    sides = [parse_formula(" " * start + text[start:end], scope) for start, end in spans]
    if not marks:
        raise FormulaError(f"This has no =, <= or >=. Write {_EXAMPLE}", 0, len(text))
    relations = []
    for k, mark in enumerate(marks):
        (start, _), (_, end) = spans[k : k + 2]
        first, second = sides[k : k + 2][:: -1 if mark[0] in _ABOVE else 1]
        try:
            shape = shape_of("-", [first.shape, second.shape])
        except ShapeError as error:
            raise FormulaError(str(error), start, end) from None
        formula = Formula(text[start:end].strip(), first.then("-", second, shape=shape).steps)
        if scope.state.keys().isdisjoint(formula.names):
            raise FormulaError("This has no variable of [state] in it, so it constrains nothing.", start, end)
        relations.append(("equalities" if mark[0] in _EQUAL else "inequalities", formula))
    return relations
