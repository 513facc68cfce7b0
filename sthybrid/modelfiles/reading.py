"""From a path or a text to a checked ModelFile. Nothing here imports JAX."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import TABLES
from sthybrid.files.decoding import decode
from sthybrid.formulas.operations import LOGIC
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import DECIMAL_COMMA, is_name, normal
from sthybrid.modelfiles import library
from sthybrid.modelfiles.automata import read_claims, read_edges, read_loop, read_modes
from sthybrid.modelfiles.constraints import read_constraints
from sthybrid.modelfiles.document import read_document
from sthybrid.modelfiles.entries import Entry, read_entry, read_formula
from sthybrid.modelfiles.keys import CALLS, RULE_KEYS, TOP_KEYS, Section
from sthybrid.modelfiles.measured import EXAMPLE, Source, read_tables
from sthybrid.modelfiles.model_file import ModelFile
from sthybrid.modelfiles.names import EXAMPLES, read_names
from sthybrid.modelfiles.places import Key, refusal

if TYPE_CHECKING:
    from sthybrid.tables.table import Table


MOST_BYTES = 10_000_000
_TOO_LARGE = "This is larger than 10 MB, the limit for a model file."


def read(path_or_name: str | os.PathLike[str]) -> ModelFile:
    """The file at this path or, if there is none, the bundled model of this name."""
    if not isinstance(path_or_name, str | os.PathLike):
        raise ModelError(f"Expected a path or the name of a bundled model, not {path_or_name!r}.")
    label = os.fspath(path_or_name)
    text, folder = source_of(label)
    return parse(text, label, folder)


def source_of(path_or_name: str) -> tuple[str, Path]:
    """The text of a model, and the folder of its data files."""
    path = os.path.expanduser(path_or_name)
    if path_or_name in library.names() and not os.path.isfile(path):
        return library.text(path_or_name), library.FOLDER
    return decode(_bytes_of(path, path_or_name), path_or_name), Path(path).parent


def _bytes_of(path: str, label: str) -> bytes:
    if "\n" in label:
        raise ModelError("Expected a path or the name of a bundled model, not the text of a file.")
    if os.path.isdir(path):
        raise refusal(label, "This is a folder. Give the path of a model file.")
    try:
        with open(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        nearest = suggestion(Path(label).stem, library.names())
        advice = f"Did you mean {label + '.toml'!r}?" if os.path.isfile(f"{path}.toml") else nearest
        raise ModelError(f"There is no file and no bundled model named {label!r}. {advice}") from None
    except (OSError, ValueError) as error:
        raise refusal(label, f"This cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > MOST_BYTES:
        raise refusal(label, _TOO_LARGE)
    return data


def parse(text: str, label: str = "model", source: Source = Path()) -> ModelFile:
    """The model that `text` describes. Messages call it `label`, and `source` has its data files."""
    if len(text) > MOST_BYTES:
        raise refusal(label, _TOO_LARGE)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise refusal(label, "This is not a text file. A model file is TOML, saved as plain text.")
    content, places = read_document(text, label)
    if not content:
        raise refusal(label, "The file is empty. `sthybrid models` lists some to start from.")
    top = Section(content, (), places)
    top.require("kind", 'kind = "automaton", kind = "loop" or kind = "tracking" at the top of the file.')
    kind = top.word("kind", tuple(TABLES))
    top.allow(TOP_KEYS[kind], kind)
    if kind == "tracking":
        top.require("objective", 'objective = "(x - cos(t))^2" at the top of the file.')
    tables = read_tables(top, kind, source)
    scope = _scope(top, kind, tables)
    entries, definitions = read_names(top, kind, scope)
    return ModelFile(
        kind=kind,
        name=top.text("name") or Path(label).stem,
        description=top.text("description"),
        text=text,
        places=places,
        tables=tables,
        definitions=definitions,
        entries=entries | _settings(top, kind, scope) | _region(top, scope),
        **_dynamics(top, kind, scope),
    )


def _scope(top: Section, kind: str, tables: dict[str, "Table"]) -> Scope:
    parameters, state, *others = (top.table(name, example) for name, example in EXAMPLES.items())
    if not state.content:
        raise refusal(state.place(), "A model needs a variable. Write [state], and under it x = 0.")
    seen: dict[str, str] = {}
    for table in (parameters, state, top.table("tables", EXAMPLE), *others):
        for name in table.content:
            plain = normal(name)
            if not is_name(name):
                raise table.error(
                    name, "A name may have only letters, digits and _, and must not start with a digit."
                )
            if plain == "t":
                raise table.error(
                    name,
                    "t is the time, and cannot be defined here. Choose another name, such as tau. To set "
                    "the starting time, give t0 in [run].",
                )
            if plain in LOGIC:
                raise table.error(name, f"{name!r} is an operator in conditions. Choose another name.")
            if plain in seen:
                raise table.error(name, f"This is the same name as {seen[plain]}. Rename one of them.")
            seen[plain] = f"{name!r} in [{table.key[0]}]"
    return Scope(parameters.content, state.content, tables, calls=CALLS[kind])


def _settings(top: Section, kind: str, scope: Scope) -> dict[Key, Entry]:
    entries: dict[Key, Entry] = {}
    for name in TABLES[kind]:
        table = top.table(name, f"a line [{name}], and under it one key = value on each line.")
        allowed = tuple(TABLES[kind][name])
        if kind == "loop" and name == "sampling":
            allowed += RULE_KEYS
        table.allow(allowed, kind)
        for key, given in table.content.items():
            if key not in RULE_KEYS:  # those are formulas of the state, which `read_loop` reads
                entries[name, key] = read_entry(kind, (name, key), given, table.place(key), scope)
    return entries


def _region(top: Section, scope: Scope) -> dict[Key, Entry]:
    table = top.table("region", "[region], and under it x = [-1, 1].")
    entries: dict[Key, Entry] = {}
    earlier: set[str] = set()
    for written, ends in table.content.items():
        name = table.variable(written, scope, earlier)
        place = table.place(written)
        earlier.add(name)
        if not isinstance(ends, list) or len(ends) != 2:
            raise refusal(place, f"Expected two numbers: {written} = [low, high]. {DECIMAL_COMMA}")
        for side, end in enumerate(ends):
            is_array = bool(read_formula(end, place, scope, "parameter", shape=None).shape)
            shape = scope.shapes[name] if is_array else ()
            entries["region", name, side] = Entry(
                read_formula(end, place, scope, "parameter", shape=shape), place
            )
    return entries


def _dynamics(top: Section, kind: str, scope: Scope) -> dict[str, Any]:
    if kind == "automaton":
        modes = read_modes(top, scope)
        return {"modes": modes, "edges": read_edges(top, scope, modes), "claims": read_claims(top, scope)}
    if kind == "loop":
        return {"loop": read_loop(top, scope), "claims": read_claims(top, scope)}
    objective = read_formula(top.content["objective"], top.place("objective"), scope)
    constraints = read_constraints(top, scope)
    used = {name for formula in (objective, *sum(constraints.values(), ())) for name in formula.names}
    for name in scope.state:
        if name not in used:
            advice = f"Use {name} in the objective, or move {name} to [parameters]."
            raise refusal(
                top.place("objective"),
                f"The objective lacks {name!r}, which is a variable of [state], so the objective is not "
                f"strongly convex and has no unique minimiser. {advice}",
            )
    return {"objective": objective, **constraints}
