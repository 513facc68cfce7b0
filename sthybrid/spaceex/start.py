"""One start from the set of starts that a configuration file allows."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sthybrid.base.errors import suggestion
from sthybrid.modelfiles.places import refusal
from sthybrid.spaceex.files import Element
from sthybrid.spaceex.network import Network
from sthybrid.spaceex.relations import Relation, Words, names_in, relations, substituted, value_of

_MOST_COUPLED = 300  # variables, each of which costs two linear programs


class Commented(NamedTuple):
    """A value for the model file, and why it has been chosen."""

    value: float | str
    comment: str = ""


class Initially(NamedTuple):
    relations: list[Relation]
    locations: dict[int, int]  # by the number of the component
    has_options: bool  # it is a union, of which only the first set is kept


def read_initially(given: Element | None, network: Network) -> Initially:
    found = relations(given.text, given.place) if given else []
    instances = {instance.path: number for number, instance in enumerate(network.instances)}
    locations = {}
    kept = []
    for relation in _first_option(found):
        place = relation.place
        if relation.left[0] != "loc" or relation.left[1:2] != ("(",):
            names = {
                n: (network.names[network.find(n, network.names, place, "variable")],) for n in relation.names
            }
            kept.append(relation.mapped(lambda words, names=names: substituted(words, names)))  # type: ignore[misc]
            continue
        path = "".join(relation.left[2:-1])
        name = "".join(relation.right)
        if len(instances) == 1:
            number = 0
        else:
            number = instances[network.find(path, instances, place, "base component")]
        known = [location.name for location in network.instances[number].locations]
        if name not in known:
            raise refusal(place, f"There is no location {name!r}. {suggestion(name, known)}")
        locations[number] = known.index(name)
    return Initially(kept, locations, any(relation.options for relation in found))


def _first_option(given: Iterable[Relation]) -> Iterator[Relation]:
    for relation in given:
        yield from _first_option(relation.options[0]) if relation.options else [relation]


def middle(bounds: list[tuple[str, Words]], known: Mapping[str, float], place: str) -> Commented:
    """The midpoint of the values that satisfy each (sign, expression), or their one end."""
    ends = [(sign, value_of(words, known, place)) for sign, words in bounds]
    low = max((value for sign, value in ends if sign[0] != "<"), default=-math.inf)
    high = min((value for sign, value in ends if sign[0] != ">"), default=math.inf)
    if not low <= high:
        raise refusal(place, f"No value satisfies these bounds: {low:g} <= {high:g} is false.")
    return _between(low, high)


def _between(low: float, high: float) -> Commented:
    if math.isinf(low) or math.isinf(high):
        end = next((end for end in (low, high) if math.isfinite(end)), None)
        if end is None:
            return Commented(0.0, "nothing bounds it")
        return Commented(end or 0.0, f"the end of [{low:g}, {high:g}]")  # 0 in place of -0
    if low < high:
        return Commented(float(f"{low / 2 + high / 2:.15g}"), f"the middle of [{low:.10g}, {high:.10g}]")
    return Commented(low)


def chosen_values(given: list[Relation], known: Mapping[str, float]) -> dict[str, Commented]:
    """A value for each name that `given` constrains and `known` lacks: the middle of what is left for it."""
    bounds: dict[str, list[Relation]] = {}
    coupled = []
    for relation in given:
        unknown = relation.names - known.keys()
        if len(unknown) == 1 and relation.about(*unknown):
            bounds.setdefault(unknown.pop(), []).append(relation)
        elif unknown:
            coupled.append(relation)
    tied = dict.fromkeys(
        name for r in coupled for name in names_in((*r.left, "=", *r.right)) if name not in known
    )
    values = {name: middle([r.about(name) for r in own], known, own[0].place) for name, own in bounds.items()}  # type: ignore[misc]
    # A variable that is pinned to one value may enter the other relations in any way.
    pinned = {name: float(choice.value) for name, choice in values.items() if not choice.comment}
    names = [name for name in tied if name not in pinned]
    coupled += [relation for name in names for relation in bounds.get(name, [])]
    return values | (_inside(coupled, names, {**known, **pinned}) if names else {})


def _inside(given: list[Relation], names: list[str], known: Mapping[str, float]) -> dict[str, Commented]:
    """A point of a polytope. Each variable in turn takes the middle of the range that is left for it."""
    import numpy as np
    from scipy.optimize import linprog

    place = given[0].place
    size = len(names)
    if size > _MOST_COUPLED:
        raise refusal(
            place,
            f"The initial conditions couple {size} variables to each other, and the limit is "
            f"{_MOST_COUPLED}.",
        )
    rows: list[np.ndarray] = []
    limits: list[float] = []
    for relation in given:
        gap = ("(", *relation.left, ")", "-", "(", *relation.right, ")")
        own = [name in relation.names for name in names]
        at = lambda point, gap=gap: value_of(
            gap, {**known, **dict(zip(names, point.tolist(), strict=True))}, place
        )
        offset = at(np.zeros(size))
        probe = np.sqrt(np.arange(2.0, size + 2))
        row = np.array(
            [at(unit) - offset if reads else 0.0 for unit, reads in zip(np.eye(size), own, strict=True)]
        )
        if not abs(at(probe) - offset - row @ probe) <= 1e-9 * (abs(offset) + np.abs(row) @ probe):
            raise refusal(
                place, f"The initial state must be given by linear relations, and {relation} is not."
            )
        signs = {"<": [1], ">": [-1], "=": [1, -1]}[relation.sign[0]]
        rows += [sign * row for sign in signs]
        limits += [-sign * offset for sign in signs]
    ranges: list[tuple[float | None, float | None]] = [(None, None)] * size
    values = {}
    for k, name in enumerate(names):
        low, high = (linprog(sign * np.eye(size)[k], rows, limits, bounds=ranges) for sign in (1, -1))
        if low.status not in (0, 3):  # linprog's codes for solved and for unbounded
            raise refusal(place, "No initial state satisfies these relations.")
        least = low.fun if low.status == 0 else -math.inf
        most = -high.fun if high.status == 0 else math.inf
        if math.isclose(least, most, rel_tol=1e-12):
            values[name] = Commented(float(f"{least:.15g}"), "follows from the others")
        else:
            values[name] = _between(least, most)
        chosen = float(values[name].value)
        ranges[k] = (chosen, chosen)
    return values
