"""The modes and edges of a flattened network. A mode is one location of each component."""

import graphlib
import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

from sthybrid.modelfiles.places import refusal
from sthybrid.spaceex.network import Location, Network, Transition
from sthybrid.spaceex.relations import Relation, Words, bracketed, names_in, substituted

Key = tuple[int, ...]  # the number of each component's location
_MOST_EDGES = 2000  # of one mode


class ProductMode(NamedTuple):
    """In its formulas, inputs and outputs have not yet been replaced."""

    name: str
    flow: dict[str, Words]
    invariant: list[Relation]
    outputs: dict[str, Words]  # each after those that it reads
    ranges: dict[str, list[tuple[str, Words]]]  # for each input, its bounds
    is_frozen: bool


class ProductEdge(NamedTuple):
    target: Key
    label: str
    guard: list[Relation]
    reset: dict[str, Words]
    is_urgent: bool


class Product:
    """`state` are the variables with a flow or an assignment. `free` are all others but `valued` constants.

    `shares` names a parameter for each rate or assignment that is only bounded. It picks a point of the
    range.
    """

    def __init__(self, network: Network, valued: Collection[str]) -> None:
        self.network = network
        self.shares: dict[str, str] = {}
        flows = [
            r for instance in network.instances for location in instance.locations for r in location.flow
        ]
        assigned = [
            r for instance in network.instances for edge in instance.transitions for r in _primed(edge)
        ]
        moved = {name[:-1] for relation in flows + assigned for name in relation.names if name.endswith("'")}
        self._constants = network.fixed.intersection(valued) - moved
        self.state = [name for name in network.names.values() if name in moved]
        self.free = [
            name for name in network.names.values() if name not in moved and name not in self._constants
        ]
        self._modes: dict[Key, ProductMode] = {}

    def mode(self, key: Key) -> ProductMode:
        if key not in self._modes:
            self._modes[key] = self._mode(
                [i.locations[k] for i, k in zip(self.network.instances, key, strict=True)]
            )
        return self._modes[key]

    def edges(self, key: Key) -> Iterator[ProductEdge]:
        """A transition with a label fires with one of every other component that has the label."""
        instances = self.network.instances
        count = 0
        leaving = [[t for t in i.transitions if t.source == k] for i, k in zip(instances, key, strict=True)]
        numbered = [(number, transition) for number, own in enumerate(leaving) for transition in own]
        for number, transition in numbered:
            others = [
                k for k, other in enumerate(instances) if k != number and transition.label in other.labels
            ]
            if others and others[0] < number:
                continue
            for partners in itertools.product(
                *([t for t in leaving[k] if t.label == transition.label] for k in others)
            ):
                if (count := count + 1) > _MOST_EDGES:
                    raise refusal(
                        self.mode(key).name, f"This mode has over {_MOST_EDGES} edges, which is the limit."
                    )
                chosen = dict(zip((number, *others), (transition, *partners), strict=True))
                reset, conditions = self._values([r for t in chosen.values() for r in _primed(t)], "jump")
                edge = ProductEdge(
                    tuple(chosen[k].target if k in chosen else own for k, own in enumerate(key)),
                    transition.label.rpartition(".")[2],
                    [*(relation for t in chosen.values() for relation in t.guard), *conditions],
                    {name: value for name, value in reset.items() if value != (name,)},
                    any(t.is_urgent for t in chosen.values()),
                )
                if edge.target != key or edge.reset:
                    yield edge

    def _mode(self, locations: list[Location]) -> ProductMode:
        several = [
            location.name
            for location, i in zip(locations, self.network.instances, strict=True)
            if len(i.locations) > 1
        ]
        flow, conditions = self._values(
            [relation for location in locations for relation in location.flow], "rate"
        )
        outputs: dict[str, Words] = {}
        ranges: dict[str, list[tuple[str, Words]]] = {}
        invariant = []
        rest = []
        free = set(self.free)
        # Equalities with one unknown come first, so that u == y does not take the place of y == x.
        for relation in sorted(
            [*(r for location in locations for r in location.invariant), *conditions],
            key=lambda r: len(r.names & free),
        ):
            unknown = [
                name
                for name in names_in((*relation.left, "=", *relation.right))
                if name in free and name not in outputs
            ]
            solved = next(((name, value) for name in unknown if (value := relation.solved(name))), None)
            if solved and not _reads(solved[1], solved[0], outputs):
                outputs[solved[0]] = solved[1]
            elif unknown and relation.sign == "==":
                raise refusal(
                    relation.place,
                    f"This equation cannot be solved for {unknown[0]!r}. Write {unknown[0]} == ...",
                )
            else:
                rest.append(relation)
        for relation in rest:
            inputs = (relation.names & free) - outputs.keys()
            bound = relation.about(*inputs) if len(inputs) == 1 else None
            if bound and self._constants.issuperset(names_in(bound[1])):
                ranges.setdefault(inputs.pop(), []).append(bound)
            else:
                invariant.append(relation)
        order = graphlib.TopologicalSorter(
            {name: outputs.keys() & value for name, value in outputs.items()}
        ).static_order()
        is_frozen = any(location.is_frozen for location in locations)
        flow = {name: rate for name, rate in flow.items() if rate != ("0",) and not is_frozen}
        if len(set(several)) == 1:  # a name that all share is written once
            several = several[:1]
        return ProductMode(
            "-".join(several) or locations[0].name,
            flow,
            invariant,
            {name: outputs[name] for name in order},
            ranges,
            is_frozen,
        )

    def _values(self, given: list[Relation], what: str) -> tuple[dict[str, Words], list[Relation]]:
        """What a flow or an assignment makes of each x', and its relations that have none."""
        values: dict[str, Words] = {}
        bounds: dict[str, list[tuple[str, Words, str]]] = {}
        for relation in given:
            if not (primed := [name for name in relation.names if name.endswith("'")]):
                continue
            value = relation.solved(primed[0])
            bound = relation.about(primed[0])
            if len(primed) > 1 or not (value or bound):
                raise refusal(
                    relation.place,
                    "This cannot be simulated. Each relation must give one x' alone on one side, as in "
                    f"{primed[0]} == ...",
                )
            if value and values.setdefault(primed[0][:-1], value) != value:
                raise refusal(relation.place, f"{primed[0]} is given two different formulas at once.")
            if bound and not value:
                bounds.setdefault(primed[0][:-1], []).append((*bound, relation.place))
        for name in [name for name in bounds if name not in values]:
            low, high = (
                next((end for sign, end, _ in bounds[name] if sign[0] == side), None) for side in "><"
            )
            if not (low and high):
                raise refusal(
                    bounds[name][0][2], f"{name}' is bounded on one side only, so no value can be chosen."
                )
            share = self.shares.setdefault(f"the {what} of {name}", self.unused(f"{name}_{what}"))
            span = ("(", *bracketed(high), "-", *bracketed(low), ")")
            values[name] = (*bracketed(low), "+", share, "*", *span)
        return values, [
            relation for relation in given if not any(name.endswith("'") for name in relation.names)
        ]

    def unused(self, name: str) -> str:
        while name in self.network.names.values():
            name += "_"
        return name


def _primed(transition: Transition) -> list[Relation]:
    """The assignments, with x := a and x == a written as x' == a."""

    def primed(relation: Relation) -> Relation:
        if (
            relation.sign in (":=", "==")
            and len(relation.left) == 1
            and not any(n.endswith("'") for n in names_in(relation.right))
        ):
            return relation._replace(left=(relation.left[0].rstrip("'") + "'",), sign="==")
        return relation

    return list(map(primed, transition.assignment))


def _reads(words: Words, name: str, outputs: dict[str, Words]) -> bool:
    """Whether an expression depends on `name`, directly or through outputs."""
    seen = set()
    waiting = set(words)
    while waiting:
        seen.add(word := waiting.pop())
        waiting |= set(outputs.get(word, ())) - seen
    return name in seen


def expanded(words: Words, outputs: dict[str, Words], place: str) -> Words:
    """An expression with these outputs written out. Each output comes after those that it reads."""
    for name in reversed(outputs):
        if name in words and len(words := substituted(words, {name: outputs[name]})) > 500_000:
            raise refusal(place, "With its outputs written out, a formula here is too long.")
    return words
