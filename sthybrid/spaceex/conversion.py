"""From a SpaceEx model to the text of a model file, with a comment on each choice."""

import contextlib
import graphlib
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from pathlib import Path

from sthybrid.base.errors import ModelError
from sthybrid.modelfiles.places import refusal
from sthybrid.modelfiles.reading import parse
from sthybrid.spaceex import toml
from sthybrid.spaceex.files import Element, read_config, read_xml
from sthybrid.spaceex.network import flattened
from sthybrid.spaceex.product import Key, Product, ProductEdge, ProductMode, expanded
from sthybrid.spaceex.relations import Relation, Words, conjunction, names_in, substituted, text_of, value_of
from sthybrid.spaceex.start import Commented, chosen_values, middle, read_initially

_MOST_MODES = 256
_MOST_STARTS = 1000  # modes that are tried
_HOLDS: dict[str, Callable[[float, float], bool]] = {"<": operator.le, ">": operator.ge, "=": math.isclose}
_PRIORITY = (
    "SpaceEx may jump at any time at which a guard holds. With the priority flow, a run jumps as late as the "
    "invariant allows. With the priority jump, it jumps as early as it can."
)
_FROZEN = "The flow is false, so no time passes here. A run takes an edge at once, or else it ends."


def converted(model: Path, config: Path | None) -> str:
    """The model file for a SpaceEx model and its configuration file."""
    root = read_xml(model)
    settings = read_config(config) if config else {}
    sources = [path.name for path in (model, config) if path]
    text = _Conversion(root, settings, str(model)).text(model.stem, sources)
    try:
        parse(text, "the converted file")
    except ModelError as error:
        raise refusal(str(model), f"This cannot be simulated. In {error}") from None
    return text


class _Conversion:
    def __init__(self, root: Element, settings: dict[str, Element], place: str) -> None:
        self.settings = settings
        self.place = place
        self.network = network = flattened(root, settings.get("system"))
        self.initially = read_initially(settings.get("initially"), network)
        started = [name for relation in self.initially.relations for name in relation.names]
        self.product = Product(network, {*network.constants, *started})
        self.parameters = {name: Commented(text_of(value)) for name, value in network.constants.items()}
        self.known: dict[str, float] = {}
        self._evaluate_constants()
        unknown = [
            name
            for value in network.constants.values()
            for name in names_in(value)
            if name not in {*network.constants, *started}
        ]
        if unknown:
            raise self._no_value(unknown[0])
        self.given = chosen_values(self.initially.relations, self.known)
        self.known |= {name: float(choice.value) for name, choice in self.given.items()}
        self.known |= {name: 0.0 for name in self.product.state if name not in self.known}
        self._evaluate_constants()
        self._inputs: dict[tuple[str, Commented], str] = {}
        self.exits: dict[Key, list[ProductEdge]] = {}
        self.defined: dict[str, Words] = {}
        self.start, self.reason = self._start()
        self.exits = self._reachable()
        modes = [self.product.mode(key) for key in self.exits]
        # An output that is the same in every mode is defined once. Any other is written out where it is used.
        for name, value in modes[0].outputs.items():
            written = {self._in_mode(mode)(value) for mode in modes if mode.outputs.get(name) == value}
            if len(written) == 1 and all(mode.outputs.get(name) == value for mode in modes):
                self.defined[name] = written.pop()

    def text(self, name: str, sources: list[str]) -> str:
        names = toml.distinct([self.product.mode(key).name for key in self.exits])
        names_of = dict(zip(self.exits, names, strict=True))
        blocks = [block for key in self.exits for block in self._mode_blocks(key, names_of)]
        blocks += [
            block
            for key, edges in self.exits.items()
            for edge in edges
            for block in self._edge_blocks(key, edge, names_of)
        ]
        if not self.product.state:
            raise refusal(
                self.place, "No variable has a flow or an assignment, so there is nothing to simulate."
            )
        state = {
            name: self.given.get(name, Commented(0.0, "the configuration gives no start"))
            for name in self.product.state
        }
        defined = {name: Commented(text_of(value)) for name, value in self.defined.items()}
        notes = [f"Imported from the SpaceEx component {self.network.system}, in {' and '.join(sources)}."]
        notes.append(
            "SpaceEx describes a set of runs, and this file one of them. A comment marks each choice."
        )
        is_t_renamed = "t_" in self.network.names.values() and "t_" not in self.network.names
        if is_t_renamed:
            notes.append("t_ is the model's own variable t, since t is the time here.")
        if self.initially.has_options:
            notes.append("The start is taken from the first of several sets.")
        run = {
            "t_end": self._t_end(),
            "mode": Commented(names_of[self.start], self.reason),
            "priority": Commented("flow", _PRIORITY),
        }
        top = toml.TomlTable((), {"kind": Commented("automaton"), "name": Commented(name)}, notes)
        tables = {"parameters": self._used_parameters(blocks, defined), "state": state, "define": defined}
        declarations = [toml.TomlTable((key,), entries) for key, entries in tables.items() if entries]
        return toml.written([top, *declarations, *blocks, toml.TomlTable(("run",), run)])

    def _evaluate_constants(self) -> None:
        constants = self.network.constants
        for name in graphlib.TopologicalSorter(
            {n: constants.keys() & v for n, v in constants.items()}
        ).static_order():
            if not math.isnan(value := value_of(constants[name], self.known, self.place)):
                self.known[name] = value
                if not names_in(constants[name]):  # a formula of other constants stays a formula
                    self.parameters[name] = Commented(value)

    def _in_mode(self, mode: ProductMode) -> Callable[[Words], Words]:
        """What replaces the outputs and the inputs of this mode in an expression."""
        outputs = {name: value for name, value in mode.outputs.items() if name not in self.defined}
        free = set(self.product.free) - mode.outputs.keys()

        def replaced(words: Words) -> Words:
            words = expanded(words, outputs, self.place)
            return substituted(
                words, {name: (self._input(name, mode),) for name in sorted(free.intersection(words))}
            )

        return replaced

    def _input(self, name: str, mode: ProductMode) -> str:
        """The parameter for an input. One that has another range in another mode gets a second."""
        if name in self.network.fixed and name not in mode.ranges:
            raise self._no_value(name)
        unbounded = self.given.get(name, Commented(0.0, "nothing bounds it"))
        choice = middle(mode.ranges[name], self.known, self.place) if name in mode.ranges else unbounded
        if (name, choice) not in self._inputs:
            count = sum(own == name for own, _ in self._inputs) + any(
                name in self.product.mode(key).outputs for key in self.exits
            )
            new = self._inputs[name, choice] = self.product.unused(f"{name}_{count + 1}") if count else name
            self.parameters[new] = Commented(
                choice.value, f"a free input, held constant: {choice.comment or 'as at the start'}"
            )
            self.known[new] = float(choice.value)
        return self._inputs[name, choice]

    def _no_value(self, name: str) -> ModelError:
        place = self.settings["initially"].place if "initially" in self.settings else self.place
        return refusal(
            place, f"The constant {name!r} has no value. Give one in the entry 'initially' of the .cfg file."
        )

    def _start(self) -> tuple[Key, str]:
        """The first mode that the configuration allows, and in which a run can begin."""
        chosen = self.initially.locations
        options = [
            [chosen[k]] if k in chosen else range(len(i.locations))
            for k, i in enumerate(self.network.instances)
        ]
        keys = list(itertools.islice(itertools.product(*options), _MOST_STARTS))
        if len(keys) == 1:
            return keys[0], ""
        for key in keys:
            mode = self.product.mode(key)
            if self._all_hold(mode.invariant, mode):
                return (
                    key,
                    "the configuration leaves this open: the first mode whose invariant admits the start",
                )
            if any(
                not e.reset and self._all_hold(self._entry(key, e), mode) for e in self.product.edges(key)
            ):
                return key, "the configuration leaves this open: the first mode, which the run leaves at once"
        return keys[0], "the first mode. None admits the start, so choose another start"

    def _all_hold(self, given: Iterable[Relation], mode: ProductMode) -> bool:
        at = lambda words, place: value_of(self._in_mode(mode)(words), self.known, place)
        return all(
            any(self._all_hold(option, mode) for option in r.options)
            if r.options
            else _HOLDS[r.sign[0]](at(r.left, r.place), at(r.right, r.place))
            for r in given
        )

    def _reachable(self) -> dict[Key, list[ProductEdge]]:
        exits: dict[Key, list[ProductEdge]] = {}
        waiting = [self.start]
        for key in waiting:
            if key not in exits:
                if len(exits) == _MOST_MODES:
                    raise refusal(
                        self.place, f"The network has more than {_MOST_MODES} modes, which is the limit."
                    )
                exits[key] = list(self.product.edges(key))
                waiting += [edge.target for edge in exits[key]]
        return dict(sorted(exits.items()))

    def _entry(self, key: Key, edge: ProductEdge) -> list[Relation]:
        """The guard, and the invariant of the target after the reset."""
        source, target = self.product.mode(key), self.product.mode(edge.target)
        reset = {name: self._in_mode(source)(value) for name, value in edge.reset.items()}
        after = lambda words: substituted(
            self._in_mode(target)(expanded(words, target.outputs, self.place)), reset
        )
        return [r.mapped(self._in_mode(source)) for r in edge.guard] + [
            r.mapped(after) for r in target.invariant
        ]

    def _guard(self, key: Key, edge: ProductEdge) -> str:
        """Without what the invariant of the source says already, or what is true of plain numbers."""
        mode = self.product.mode(key)
        held = {str(relation.mapped(self._in_mode(mode))) for relation in mode.invariant}
        return conjunction(
            r
            for r in self._entry(key, edge)
            if str(r) not in held and (r.names or not self._all_hold([r], mode))
        )

    def _mode_blocks(self, key: Key, names: dict[Key, str]) -> list[toml.TomlTable]:
        mode = self.product.mode(key)
        path = ("modes", names[key])
        if mode.is_frozen:
            return [toml.TomlTable(path, {"invariant": Commented("false")}, [_FROZEN])]
        own = self._in_mode(mode)
        conditions = []
        if mode.invariant:
            conditions.append(conjunction(relation.mapped(own) for relation in mode.invariant))
        urgent = [f"not ({self._guard(key, edge)})" for edge in self.exits[key] if edge.is_urgent]
        notes = ["An urgent edge ends the flow as soon as it is enabled."] if urgent else []
        stated = {
            name[:-1]
            for i, k in zip(self.network.instances, key, strict=True)
            for r in i.locations[k].flow
            for name in r.names
            if name[-1] == "'"
        }
        if held := [name for name in self.product.state if name not in stated]:
            notes.append(f"These have no flow here, and are held constant: {', '.join(held)}.")
        conditions += urgent
        invariant = {"invariant": Commented(" and ".join(conditions))} if conditions else {}
        blocks = [toml.TomlTable(path, invariant, notes)]
        if flow := {name: Commented(text_of(own(rate))) for name, rate in mode.flow.items()}:
            blocks.append(toml.TomlTable((*path, "flow"), flow))
        return blocks

    def _edge_blocks(self, key: Key, edge: ProductEdge, names: dict[Key, str]) -> list[toml.TomlTable]:
        source = names[key]
        target = names[edge.target]
        own = self._in_mode(self.product.mode(key))
        entries = {"name": f"{edge.label}: {source} → {target}"} if edge.label else {}
        entries |= {"from": source, "to": target, "guard": self._guard(key, edge)}
        entries |= {f"reset.{name}": text_of(own(value)) for name, value in edge.reset.items()}
        choices = {name: Commented(value) for name, value in entries.items()}
        if self.product.mode(edge.target).is_frozen and not self.exits[edge.target]:
            choices["stop"] = Commented(True, "no time passes in the target, and no edge leaves it")
        return [toml.TomlTable(("edges",), choices, is_repeated=True)]

    def _used_parameters(
        self, blocks: list[toml.TomlTable], defined: dict[str, Commented]
    ) -> dict[str, Commented]:
        formulas = [block.entries for block in blocks] + [defined]
        used = toml.words(
            choice
            for entries in formulas
            for name, choice in entries.items()
            if name not in ("name", "from", "to")
        )
        known = self.given | self.parameters
        known |= {
            name: Commented(0.5, f"where {what} lies in its range, from 0 to 1")
            for what, name in self.product.shares.items()
        }
        for name in reversed(self.network.constants):
            if name in used:
                used |= set(self.network.constants[name])
        return {
            name: choice
            for name, choice in known.items()
            if name in used and name not in (*self.product.state, *self.defined)
        }

    def _t_end(self) -> Commented:
        with contextlib.suppress(KeyError, ValueError):
            if 0 < (horizon := float(self.settings["time-horizon"].text)) < math.inf:
                return Commented(
                    horizon, "time-horizon, which in SpaceEx limits each flow and not the whole run"
                )
        return Commented(10.0, "the configuration gives no time-horizon")
