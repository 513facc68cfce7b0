"""A SpaceEx network, flattened into its base components, with one name for each variable."""

import collections
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from sthybrid.base.errors import suggestion
from sthybrid.modelfiles.places import refusal
from sthybrid.spaceex.files import Element
from sthybrid.spaceex.relations import Relation, Words, names_in, relations, substituted, value_of, words_of

_MOST_INSTANCES = 5000
_DEEPEST = 50
_RESERVED = ("t", "and", "or", "not", "true", "false")


class Location(NamedTuple):
    name: str
    invariant: list[Relation]
    flow: list[Relation]
    is_frozen: bool  # its flow is false


class Transition(NamedTuple):
    source: int
    target: int
    label: str  # its path in the network, or ""
    guard: list[Relation]
    assignment: list[Relation]
    is_urgent: bool


class Instance(NamedTuple):
    path: str  # such as "plant.valve", and "" for the system itself
    locations: list[Location]
    transitions: list[Transition]
    labels: set[str]


@dataclass
class Network:
    """Every name in it is that of the model file. `names` gives them by their paths, such as "plant.x"."""

    system: str
    instances: list[Instance] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)
    constants: dict[str, Words] = field(default_factory=dict)  # those that a bind gives a value
    fixed: set[str] = field(default_factory=set)  # all that are declared constant

    def find(self, written: str, paths: Mapping[str, object], place: str, what: str) -> str:
        """The one of `paths` that the configuration file means by `written`, which may be only its end."""
        if written in paths:
            return written
        found = [path for path in paths if f".{self.system}.{path}".rstrip(".").endswith(f".{written}")]
        if len(found) != 1:
            advice = f"It could be {' or '.join(found[:4])}." if found else suggestion(written, paths)
            raise refusal(
                place,
                f"{written!r} names no one {what} of {self.system!r}: the name must match exactly one. "
                f"{advice}",
            )
        return found[0]


class _Bound(NamedTuple):
    """A base component, and for each of its parameters an expression in paths."""

    path: str
    component: Element
    meanings: dict[str, Words]


def flattened(root: Element, system: Element | None) -> Network:
    """The network of the component that `system` names, or else of the last in the file."""
    components = {component["id"]: component for component in root.all("component")}
    if not components:
        raise refusal(root.place, "The model has no <component>.")
    name = system.text if system else list(components)[-1]
    if system and name not in components:
        raise refusal(system.place, f"The model has no component {name!r}. {suggestion(name, components)}")
    walk = _NetworkWalk(components)
    walk.enter(components[name], "", {}, (name,))
    network = Network(name, names=_plain_names(walk.paths))
    plain: dict[str, Words] = {path: (name,) for path, name in network.names.items()}
    network.constants = {
        network.names[path]: substituted(value, plain) for path, value in walk.values.items()
    }
    network.fixed = {network.names[path] for path in walk.fixed}
    network.instances = [_instance(bound, plain) for bound in walk.bases]
    return network


class _NetworkWalk:
    def __init__(self, components: dict[str, Element]) -> None:
        self._components = components
        self._count = 0
        self.paths: list[str] = []
        self.fixed: set[str] = set()
        self.values: dict[str, Words] = {}
        self.bases: list[_Bound] = []

    def enter(self, component: Element, path: str, given: dict[str, Words], within: tuple[str, ...]) -> None:
        meanings = {}
        self._count += 1
        if self._count > _MOST_INSTANCES or len(within) > _DEEPEST:
            raise refusal(
                component.place, f"The network has over {_MOST_INSTANCES} parts, or is nested too deeply."
            )
        for param in component.all("param"):
            name = param["name"]
            own = f"{path}.{param['name']}".lstrip(".")
            if any(param.attributes.get(size, "1").strip() != "1" for size in ("d1", "d2")):
                raise refusal(param.place, f"{name!r} is a vector or a matrix, which is not supported.")
            value = given.get(name)
            is_passed = value is not None and (
                value == tuple(names_in(value)) or not self.fixed.issuperset(names_in(value))
            )
            meanings[name] = value if value and is_passed else (own,)
            if not (is_passed or param.has("type", "label")):
                self.paths.append(own)
                if value:
                    self.values[own] = value
                if value or param.has("dynamics", "const"):
                    self.fixed.add(own)
        for bind in component.all("bind"):
            self._bind(bind, path, meanings, within)
        if not component.all("bind"):
            self.bases.append(_Bound(path, component, meanings))

    def _bind(self, bind: Element, path: str, meanings: dict[str, Words], within: tuple[str, ...]) -> None:
        if (name := bind["component"]) not in self._components or name in within:
            cause = (
                "would contain itself"
                if name in within
                else f"does not exist. {suggestion(name, self._components)}"
            )
            raise refusal(bind.place, f"The component {name!r} {cause}")
        given = {}
        known = [param["name"] for param in self._components[name].all("param")]
        for entry in bind.all("map"):
            if entry["key"] not in known:
                raise refusal(
                    entry.place,
                    f"{name!r} has no parameter {entry['key']!r}. {suggestion(entry['key'], known)}",
                )
            given[entry["key"]] = _meant(words_of(entry.text, entry.place), meanings, entry.place)
        self.enter(self._components[name], f"{path}.{bind['as']}".lstrip("."), given, (*within, name))


def _meant(words: Words, meanings: Mapping[str, Words], place: str) -> Words:
    """An expression of a component, with its parameters replaced by what they stand for."""
    values = {}
    for name in names_in(words):
        if (meaning := meanings.get(name.rstrip("'"))) is None:
            raise refusal(place, f"{name!r} is no parameter of this component. {suggestion(name, meanings)}")
        values[name] = (meaning[0] + "'",) if name.endswith("'") and len(meaning) == 1 else meaning
    if words:
        value_of(substituted(words, dict.fromkeys(values, ("x",))), {}, place)  # refuses what is no formula
    return substituted(words, values)


def _plain_names(paths: list[str]) -> dict[str, str]:
    """The system's own variables keep their names. So does any other that no second one has."""
    counts = collections.Counter(path.rpartition(".")[2] for path in paths)
    names = {}
    taken = set(_RESERVED)
    for path in sorted(paths, key=lambda path: ("." in path, path.lower() in _RESERVED)):
        last = path.rpartition(".")[2]
        wanted = last if counts[last] == 1 else path
        name = re.sub(r"\W|^(?=\d)", "_", wanted)
        while name in taken or name.lower() in _RESERVED[1:]:
            name += "_"
        taken.add(name)
        names[path] = name
    return {path: names[path] for path in paths}


def _instance(bound: _Bound, plain: dict[str, Words]) -> Instance:
    component = bound.component
    meanings = {name: substituted(value, plain) for name, value in bound.meanings.items()}
    labels = {
        param["name"]: bound.meanings[param["name"]][0]
        for param in component.all("param")
        if param.has("type", "label")
    }

    def read(owner: Element, tag: str) -> list[Relation]:
        found = [relation for part in owner.all(tag) for relation in relations(part.text, part.place)]
        return [r.mapped(partial(_meant, meanings=meanings, place=r.place)) for r in found]

    numbers = {location["id"]: k for k, location in enumerate(component.all("location"))}
    locations = []
    for location in component.all("location"):
        is_frozen = any(flow.text.lower() == "false" for flow in location.all("flow"))
        name = location.attributes.get("name", "").strip() or location["id"]
        invariant = read(location, "invariant")
        flow = [] if is_frozen else read(location, "flow")
        locations.append(Location(name, invariant, flow, is_frozen))
    if not locations:
        raise refusal(component.place, f"The component {component['id']!r} has no location.")
    transitions = []
    for edge in component.all("transition"):
        for key in ("source", "target"):
            if edge[key] not in numbers:
                raise refusal(edge.place, f"There is no location with the id {edge[key]!r}.")
        ends = numbers[edge["source"]], numbers[edge["target"]]
        label = "".join(part.text for part in edge.all("label"))
        local_path = f"{bound.path}.{label}" if label else ""  # of a label that is no parameter
        path = labels.get(label, local_path)
        transitions.append(
            Transition(*ends, path, read(edge, "guard"), read(edge, "assignment"), edge.has("asap"))
        )
    return Instance(
        bound.path, locations, transitions, {*labels.values(), *(t.label for t in transitions if t.label)}
    )
