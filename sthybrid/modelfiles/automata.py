"""The dynamics of an automaton or a loop in a model file, and its claims."""

from collections.abc import Collection

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import ANY_MODE, EDGE_TIMES, ONE_RULE, TIMINGS
from sthybrid.formulas.formula import Formula
from sthybrid.formulas.operations import Draw
from sthybrid.formulas.scope import Scope
from sthybrid.modelfiles.entries import described, read_formula
from sthybrid.modelfiles.keys import EDGE_KEYS, MODE_KEYS, RULE_KEYS, Section
from sthybrid.modelfiles.model_file import FileEdge, FileLoop, FileMode
from sthybrid.modelfiles.places import refusal


def read_modes(top: Section, scope: Scope) -> dict[str, FileMode]:
    """The modes, in the order of the file."""
    example = 'a line [modes.main], and under it flow = { x = "-x" }.'
    modes = top.table("modes", example)
    if not modes.content:
        raise refusal(modes.place(), f"An automaton needs at least one mode. Write {example}")
    if "flow" in modes.content and "flow" not in modes.table("flow", example).content:
        raise modes.error(
            "flow", f"A flow belongs to a mode with a name, by which the edges refer to it. Write {example}"
        )
    return {name: _mode(modes.table(name, example), scope) for name in modes.content}


def read_edges(top: Section, scope: Scope, modes: Collection[str]) -> tuple[FileEdge, ...]:
    """The edges, in the order of the file."""
    edges = top.content.get("edges", [])
    if not isinstance(edges, list) or not all(isinstance(edge, dict) for edge in edges):
        raise refusal(top.place("edges"), "Start each edge with [[edges]], in double brackets.")
    return tuple(
        _edge(Section(edge, ("edges", at), top.places), scope, modes) for at, edge in enumerate(edges)
    )


def read_loop(top: Section, scope: Scope) -> FileLoop:
    variable = next(iter(scope.state))
    sampling = top.table("sampling", "")
    top.require(
        "plant", f'a line [plant], and under it the derivative of each variable, as in {variable} = "u".'
    )
    if len(sampling.content.keys() & {"period", *RULE_KEYS}) > 1:
        raise refusal(sampling.place(), ONE_RULE)
    if "period" in sampling.content and "check_every" in sampling.content:
        raise sampling.error(
            "check_every",
            "check_every says how often the sampling condition is tested, so it goes only with when = "
            '"...". Remove it, or replace period by such a condition.',
        )
    after = sampling.content.get("after")
    return FileLoop(
        plant=read_assignments(top, "plant", scope),
        control={control.name: control.formula for control in scope.controls.values()},
        when=_optional(sampling, "when", scope, condition=True),
        after=None if after is None else read_formula(after, sampling.place("after"), scope),
    )


def read_claims(top: Section, scope: Scope) -> dict[str, Formula]:
    """A claim on an array is one on each of its entries."""
    table = top.table("claims", '[claims], and under it low = "x <= 1".')
    return {
        name: read_formula(given, table.place(name), scope, condition=True, shape=None)
        for name, given in table.content.items()
    }


def _mode(mode: Section, scope: Scope) -> FileMode:
    mode.allow(MODE_KEYS, "automaton")
    return FileMode(
        read_assignments(mode, "flow", scope), _optional(mode, "invariant", scope, condition=True)
    )


def _edge(edge: Section, scope: Scope, modes: Collection[str]) -> FileEdge:
    edge.allow(EDGE_KEYS, "automaton")
    source = _sources(edge, modes)
    target = _end(edge, "to", edge.content["to"], modes) if "to" in edge.content else None
    zeno = edge.flag("zeno")
    causes = edge.content.keys() & {"guard", "crossing", *TIMINGS}
    count = len(causes) + zeno
    if count > 1 or (count == 0 and not edge.text("label")):
        raise refusal(
            edge.place(),
            'An edge needs exactly one of these keys, to say when it fires: guard = "x >= 1", crossing = "x '
            '- 1", at = [1, 2], every = 0.1, after = 0.5 or zeno = true.',
        )
    if "direction" in edge.content and "crossing" not in edge.content:
        raise edge.error(
            "direction",
            "Only a crossing has a direction. In a guard, make the direction part of the condition, as in "
            '"h <= 0 and v < 0".',
        )
    if "first" in edge.content and "every" not in edge.content:
        raise edge.error(
            "first",
            "first is the time at which a periodic edge first fires, so it goes only with every, as in "
            "every = 1 and first = 0.5. To fire once, write at = [0.5] instead.",
        )
    wait = _varying_wait(edge, scope)
    schedule = {} if wait else {key: _schedule(edge, key, scope) for key in EDGE_TIMES if key in edge.content}
    return FileEdge(
        source=source,
        target=target,
        name=edge.text("name"),
        guard=_optional(edge, "guard", scope, condition=True),
        crossing=_optional(edge, "crossing", scope),
        direction=edge.word("direction", ("both", "up", "down")),
        zeno=zeno,
        reset=read_assignments(edge, "reset", scope),
        schedule=schedule,
        wait=wait,
        stop=edge.flag("stop"),
        label=edge.text("label"),
    )


def _varying_wait(edge: Section, scope: Scope) -> Formula | None:
    """The formula of `after`, if it reads more than parameters, or draws."""
    if not isinstance(given := edge.content.get("after"), str):
        return None
    formula = read_formula(given, edge.place("after"), scope, "reset", shape=())
    draws = any(isinstance(step.operation, Draw) for step in formula.steps)
    return formula if draws or set(formula.names) - scope.parameters.keys() else None


def _schedule(edge: Section, key: str, scope: Scope) -> tuple[Formula, ...]:
    given = edge.content[key]
    place = edge.place(key)
    if isinstance(given, list) and key != "at":
        raise refusal(place, f"{key} takes one number. For a list of times, write at = [1, 2, 3].")
    formulas = tuple(
        read_formula(entry, place, scope, "parameter", shape=None if key == "at" else ())
        for entry in (given if isinstance(given, list) else [given])
    )
    try:
        for formula in formulas:
            if not (formula.names or formula.shape):
                EDGE_TIMES[key](key, formula.evaluate({}))
    except ModelError as error:
        raise refusal(place, str(error)) from None
    return formulas


def _sources(edge: Section, modes: Collection[str]) -> str | tuple[str, ...]:
    edge.require("from", f'from = "{next(iter(modes))}", a list of modes, or "{ANY_MODE}" for any mode.')
    if isinstance(given := edge.content["from"], list) and given:
        return tuple(_end(edge, "from", entry, modes) for entry in given)
    return given if given == ANY_MODE else _end(edge, "from", given, modes)


def _end(edge: Section, key: str, given: object, modes: Collection[str]) -> str:
    if not isinstance(given, str | int):
        raise edge.error(key, f"Expected the name of a mode in quotes, not {described(given)}.")
    mode = described(given) if isinstance(given, int) else given  # [modes.1] is named "1"
    if mode not in modes:
        raise refusal(
            edge.place(key), f"Unknown mode {mode!r}. {suggestion(mode, modes)}", mode, 0, len(mode)
        )
    return mode


def _optional(table: Section, key: str, scope: Scope, *, condition: bool = False) -> Formula | None:
    if key not in table.content:
        return None
    return read_formula(
        table.content[key], table.place(key), scope, condition=condition, shape=() if condition else None
    )


def read_assignments(owner: Section, key: str, scope: Scope) -> dict[str, Formula]:
    """A flow or a reset: a formula for each of some variables."""
    table = owner.table(key, f'{key} = {{ {next(iter(scope.state))} = "..." }}.')
    formulas: dict[str, Formula] = {}
    for written, given in table.content.items():
        if scope.find(written) in scope.parameters:
            raise table.error(written, f"{written!r} is a parameter, and cannot change. Move it to [state].")
        name = table.variable(written, scope, formulas)
        level = "reset" if key == "reset" else "flow"
        formulas[name] = read_formula(given, table.place(written), scope, level, shape=scope.shapes[name])
    return formulas
