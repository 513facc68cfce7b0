"""A table of a model file, which hands out its values checked and knows where each stands."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from sthybrid.base.errors import ModelError, suggestion
from sthybrid.base.settings import EDGE_TIMES, TABLES, Word
from sthybrid.formulas.scope import Scope
from sthybrid.formulas.tokens import normal
from sthybrid.modelfiles.entries import described
from sthybrid.modelfiles.places import Key, Places, refusal

TOP_KEYS = {
    kind: ("kind", "name", "description", "parameters", "state", "define", "tables", *TABLES[kind], *own)
    for kind, own in {
        "automaton": ("modes", "edges", "claims"),
        "tracking": ("objective", "constraints", "region"),
        "loop": ("plant", "control", "claims"),
    }.items()
}
RULE_KEYS = ("when", "after")  # in a loop's [sampling], beside its settings
CALLS = {"automaton": ("der",), "tracking": (), "loop": ("der", "held")}
MODE_KEYS = ("flow", "invariant")
DATA_KEYS = ("x", "y", "file", "interpolation")
EDGE_KEYS = (
    "from",
    "to",
    "name",
    "guard",
    "crossing",
    "direction",
    "zeno",
    *EDGE_TIMES,
    "reset",
    "stop",
    "label",
)

_OTHER_WORDS = {
    **{
        "source": "from",
        "target": "to",
        "condition": "guard",
        "when": "guard",
        "period": "every",
        "outputs": "define",
        "jump": "reset",
        "tolerance": "max_error",
    },
    **{"transitions": "edges", "variables": "state", "initial": "state", "constants": "parameters"},
    **{"α": "alpha", "ε": "epsilon", "ϵ": "epsilon", "t1": "t_end", "tf": "t_end", "t_start": "t0"},
}


@dataclass(frozen=True)
class Section:
    """The `content` that stands at `key` in a file."""

    content: Mapping[str, Any]
    key: Key
    places: Places

    def place(self, *key: str | int) -> str:
        return self.places(*self.key, *key)

    def error(self, key: str, message: str) -> ModelError:
        """A refusal of the key itself."""
        return refusal(self.place(key), message, key, 0, len(key))

    def table(self, key: str, example: str) -> "Section":
        """The table at `key`, which is empty if it is missing."""
        content = self.content.get(key, {})
        if not isinstance(content, dict):
            raise refusal(self.place(key), f"Expected a table, not {described(content)}. Write {example}")
        return Section(content, (*self.key, key), self.places)

    def text(self, key: str, default: str = "") -> str:
        value = self.content.get(key, default)
        if not isinstance(value, str):
            raise refusal(self.place(key), f"Expected text in quotes, not {described(value)}.")
        return value

    def word(self, key: str, choices: tuple[str, ...]) -> str:
        """One of `choices`, and the first of them if the key is missing."""
        value = self.text(key, choices[0])
        try:
            return Word(choices)(key, normal(value))
        except ModelError as error:
            raise refusal(self.place(key), str(error)) from None

    def flag(self, key: str) -> bool:
        value = self.content.get(key, False)
        if isinstance(value, str):
            return self.word(key, ("false", "true")) == "true"
        if not isinstance(value, bool):
            raise refusal(self.place(key), f"Expected true or false, not {described(value)}.")
        return value

    def variable(self, key: str, scope: Scope, earlier: Collection[str]) -> str:
        """The variable that `key` means, which must not be among those of `earlier` keys."""
        if (name := scope.find(key)) not in scope.state:
            raise self.error(key, f"{key!r} is not in [state]. {suggestion(key, scope.state)}")
        if name in earlier:
            raise self.error(key, f"{key!r} is another spelling of {name!r}, which is given already.")
        return name

    def allow(self, keys: Collection[str], kind: str) -> None:
        """Refuse every key but these."""
        for key in self.content:
            if key not in keys:
                raise self.error(key, f"Unknown key {key!r}. {_advice(key, keys, kind)}")

    def require(self, key: str, example: str) -> None:
        """Refuse a file without `key`, which may have slipped under the heading of a table."""
        if key in self.content:
            return
        for other in () if self.key else self.places.lines:
            if other[-1] == key:
                raise refusal(
                    self.places(*other), f"{key} belongs at the top of the file, above every [table]."
                )
        for other_key in self.content:
            if other_key.lower() == key:
                raise self.error(other_key, f"Unknown key {other_key!r}. Did you mean {key!r}?")
        raise refusal(self.place(), f"{key} is missing. Write {example}")


def _advice(key: str, keys: Collection[str], kind: str) -> str:
    if _OTHER_WORDS.get(key) in keys:
        return f"Did you mean {_OTHER_WORDS[key]!r}?"
    for other in sorted(TABLES, key=lambda other: (other != kind, other == "loop")):
        if home := _home(key, other):
            return f"It belongs {home}." if other == kind else f'It is for models with kind = "{other}".'
    return suggestion(key, keys)


def _home(key: str, kind: str) -> str | None:
    homes: dict[str, Collection[str]] = {
        "at the top of the file, above every [table]": TOP_KEYS[kind],
        **{f"in [{table}]": rules for table, rules in TABLES[kind].items()},
        **({"in [sampling]": (*TABLES[kind]["sampling"], *RULE_KEYS)} if kind == "loop" else {}),
        **({"in [modes.NAME]": MODE_KEYS, "in [[edges]]": EDGE_KEYS} if kind == "automaton" else {}),
    }
    return next((home for home, keys in homes.items() if key in keys), None)
