"""The tables of a file whose keys are names that formulas use.

The shape of a name follows from its formula. So each is read after all those that it uses.
"""

from sthybrid.formulas.formula import Call, Formula
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import FormulaError, normal, tokenize
from sthybrid.modelfiles.entries import NAMED, Entry, after_what_they_read, read_entry, read_formula
from sthybrid.modelfiles.keys import Section
from sthybrid.modelfiles.places import Key

EXAMPLES = {
    **{name: f"[{name}], and under it x = 1." for name in NAMED},
    "define": '[define], and under it energy = "v^2/2".',
    "control": '[control], and under it u = "-2*x".',
}


def read_names(top: Section, kind: str, scope: Scope) -> tuple[dict[Key, Entry], dict[str, Formula]]:
    """The parameters and initial values, and the definitions, in the order of the file. `scope` gains all."""
    tables = {table: top.table(table, example) for table, example in EXAMPLES.items()}
    keys = {normal(name): (table, name) for table in tables for name in tables[table].content}
    entries: dict[Key, Entry] = {}
    for table, name in _in_order(tables, keys):
        given = tables[table].content[name]
        place = tables[table].place(name)
        if table in NAMED:
            entries[table, name] = read_entry(kind, (table, name), given, place, scope)
            scope.shapes[name] = entries[table, name].value.shape
        elif table == "define":
            scope.definitions[normal(name)] = read_formula(given, place, scope, condition=None, shape=None)
        else:
            formula = read_formula(given, place, scope, "flow", shape=None)
            scope.controls[normal(name)] = Call("control", formula, name)
    definitions = {
        name: Formula(scope.definitions[plain].text, (scope.defined(plain),))
        for plain, (table, name) in keys.items()
        if table == "define"
    }
    return {key: entries[key] for key in keys.values() if key in entries}, definitions


def _in_order(tables: dict[str, Section], keys: dict[str, tuple[str, str]]) -> list[tuple[str, str]]:
    """A parameter that reads a variable is left for the parser to refuse."""
    reads = {
        (table, name): [
            keys[word]
            for word in _words(tables[table].content[name])
            if word in keys and (table, keys[word][0]) != NAMED
        ]
        for table, name in keys.values()
    }
    return after_what_they_read(reads, lambda key: tables[key[0]].place(key[1]))


def _words(given: object) -> list[str]:
    """The names in a formula, other than those of functions. Its faults are left for the parser."""
    if isinstance(given, list):
        return [word for entry in given if not isinstance(entry, float) for word in _words(entry)]
    try:
        tokens = list(tokenize(given)) if isinstance(given, str) else []
    except FormulaError:
        return []
    return [
        normal(a.text) for a, b in zip(tokens, tokens[1:], strict=False) if a.kind == "name" and b.text != "("
    ]
