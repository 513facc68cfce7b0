"""The numbers of a composition that its components' files give as formulas of other numbers."""

import graphlib
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import is_traced

Numbers = Mapping[str, Any]  # parameters and initial values, by name
NAMED = ("parameters", "state")  # the tables whose entries a formula can read


class Derived(NamedTuple):
    """The formula for one parameter, initial value or setting."""

    table: str  # "parameters", "state" or "run"
    name: str
    text: str
    reads: tuple[str, ...]
    value: Callable[[Numbers], Any]

    def through(self, others: Mapping[str, "Derived"]) -> "Derived":
        """This formula, with those of `others` written out in it."""
        inner = {name: others[name] for name in self.reads if name in others}
        if not inner:
            return self
        reads = [name for name in self.reads if name not in inner]
        reads += [name for formula in inner.values() for name in formula.reads]
        return self._replace(reads=tuple(dict.fromkeys(reads)), value=partial(_nested, self, inner))


def _nested(outer: Derived, inner: Mapping[str, Derived], known: Numbers) -> Any:
    return outer.value({**known, **{name: formula.value(known) for name, formula in inner.items()}})


@dataclass(frozen=True)
class Derivations:
    """Formulas, each after those that it reads. A number that components share may have one from each."""

    formulas: tuple[Derived, ...] = ()

    @classmethod
    def of(cls, formulas: Iterable[Derived]) -> "Derivations":
        # The same formula may come from several components.
        distinct = list({(own.table, own.name, own.text, own.reads): own for own in formulas}.values())
        named = [own for own in distinct if own.table in NAMED]
        sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
        for formula in named:
            sorter.add(formula.name, *formula.reads)
        try:
            places = {name: place for place, name in enumerate(sorter.static_order())}
        except graphlib.CycleError as error:
            raise ModelError(
                f"The components' formulas form a circle: {' needs '.join(error.args[1][::-1])}. Give one "
                "of these a number, with replace, before you compose them."
            ) from None
        settings = [own for own in distinct if own.table not in NAMED]
        return cls((*sorted(named, key=lambda own: places[own.name]), *settings))

    def without(self, changes: Mapping[str, Any]) -> "Derivations":
        """Those that are left after `replace(**changes)`. What is given a value keeps it from then on."""

        def is_given(formula: Derived) -> bool:
            if formula.table in NAMED:
                return formula.name in (changes.get(formula.table) or ())
            return formula.name in changes  # a setting is a keyword of its own

        return Derivations(tuple(formula for formula in self.formulas if not is_given(formula)))

    def consequences(self, known: Numbers, changed: Collection[str]) -> dict[str, Any]:
        """What follows once these names have changed to their `known` values, as `replace` takes it."""
        known = dict(known)
        moved = set(changed)
        changes: dict[str, Any] = {}
        for formula in self.formulas:
            if moved.isdisjoint(formula.reads):
                continue
            value = self._agreed_value(formula, known)
            if formula.table in NAMED:
                changes.setdefault(formula.table, {})[formula.name] = known[formula.name] = value
                moved.add(formula.name)
            else:
                changes[formula.name] = value
        return changes

    def _agreed_value(self, formula: Derived, known: Numbers) -> Any:
        value = formula.value(known)
        for rival in self.formulas:
            if rival is formula or (rival.table, rival.name) != (formula.table, formula.name):
                continue
            other = rival.value(known)
            if is_traced(value) or is_traced(other) or not np.array_equal(value, other):
                raise ModelError(
                    f"The components give {formula.name!r} two formulas, {formula.text} and {rival.text}, "
                    f"which need not agree after this change. Set {formula.name} too, or rename it in one."
                )
        return value
