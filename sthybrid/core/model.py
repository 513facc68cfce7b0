"""What all kinds of model share: a start, parameters and settings, all of which a run may replace."""

import copy
import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from sthybrid.base import settings as rules
from sthybrid.base.errors import ModelError, PrecisionWarning
from sthybrid.base.kinds import entry_for
from sthybrid.core.derived import NAMED, Derivations
from sthybrid.core.display import Displayed
from sthybrid.core.spec import Spec
from sthybrid.numerics.layout import Layout
from sthybrid.numerics.precision import float64

if TYPE_CHECKING:
    from sthybrid.core.driver import Driver
    from sthybrid.numerics.keys import Key


class Traced(Protocol):
    """The functions of a model, after tracing."""

    @property
    def key(self) -> "Key":
        """The fingerprint of the traces."""


T = TypeVar("T", bound=Traced)
M = TypeVar("M", bound="Model")
_SINGLE_TIMES = (
    "t_eval is a float32 array, good to 7 digits only. A time may then fall just before a jump, or beyond "
    "t_end. Build it in double precision."
)


class Model(Displayed):
    """An initial state, parameters and settings. Models do not change: `replace` makes a new one."""

    kind: ClassVar[str]

    @float64
    def __init__(
        self,
        state: Any,
        parameters: Any,
        name: str,
        description: str,
        outputs: Mapping[str, Callable[..., Any]] | None = None,
        **settings: object,
    ) -> None:
        self.name = name
        self.description = description
        parameters = {} if parameters is None else parameters
        layout = Layout.of(state)
        parameter_layout = Layout.of(parameters)
        if layout.size == 0:
            raise ModelError("The state is empty: a model needs at least one variable.")
        self.spec = Spec(layout, parameter_layout, np.zeros(0), np.zeros(0))
        self._set_vector("x0", layout, state, "state")
        self._set_vector("p", parameter_layout, parameters, "parameters")
        are_functions = isinstance(outputs, Mapping) and all(map(callable, outputs.values()))
        if outputs is not None and not are_functions:
            raise ModelError(
                'outputs must be a dictionary of functions, such as {"speed": lambda x: abs(x["v"])}.'
            )
        self.outputs: Mapping[str, Callable[..., Any]] = dict(outputs or {})
        if taken := [name for name in self.outputs if name in layout.names]:
            raise ModelError(f"The output {taken[0]!r} has the name of a variable. Rename one of them.")
        self._change(settings)

    @property
    def state(self) -> Any:
        """The initial state."""
        return self.spec.tree_of(self.spec.x0, self.spec.layout)

    @property
    def parameters(self) -> Any:
        """What the model's functions receive as p."""
        return self.spec.tree_of(self.spec.p, self.spec.parameter_layout)

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings in force, defaults included."""
        return MappingProxyType({**_defaults(self.kind), **self.spec.given})

    @float64
    def replace(self, **changes: Any) -> Self:
        """A copy with other numbers. The model itself does not change.

        Args:
            **changes: `state`, `parameters` or any setting of `simulate`. A dictionary needs only the entries
                that change, and None returns a setting to its default.

        Example:
            >>> sthybrid.load("thermostat").replace(t_end=3).settings["t_end"]
            3.0
        """
        model: Self = copy.copy(self)
        if self.spec.origin is not None:
            origin, changes = self.spec.origin.updated(changes)
            model._update(origin=origin)
        model._change(dict(changes))
        if not self.spec.derivations.formulas:
            return model
        model._update(derivations=self.spec.derivations.without(changes))
        return followed(model, [name for table in NAMED for name in changes.get(table) or ()])

    @property
    def driver(self) -> "Driver[Any, Any]":
        """How this kind of model runs."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}: variables {', '.join(self.spec.names)}>"

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return copy.copy(self)

    def _update(self, **fields: Any) -> None:
        """Of the spec of a model that nobody else holds yet."""
        self.spec = dataclasses.replace(self.spec, **fields)

    def _set_vector(self, name: str, layout: Layout, tree: object, what: str, fill: object = None) -> None:
        """Set x0 or p of a model that nobody else holds yet."""
        vector = finite_vector(layout, tree, what, fill)
        replaced = getattr(self.spec, name)
        pieces = tuple(pair for pair in self.spec.traced_pieces if pair[0] is not replaced)
        if rules.is_traced(vector):
            pieces += ((vector, list(layout.pieces_of(tree, what, fill))),)
        self._update(**{name: vector}, traced_pieces=pieces)

    def _change(self, changes: dict[str, Any]) -> None:
        """Apply `changes` to a model that nobody else holds yet."""
        if (state := changes.pop("state", None)) is not None:
            self._set_vector("x0", self.spec.layout, state, "state", self.state)
        if (parameters := changes.pop("parameters", None)) is not None:
            self._set_vector("p", self.spec.parameter_layout, parameters, "parameters", self.parameters)
        if getattr(times := changes.get("t_eval"), "dtype", None) == np.float32:
            warnings.warn(_SINGLE_TIMES, PrecisionWarning, stacklevel=4)
            if not rules.is_traced(times):  # by way of text, so that a single-precision 0.1 becomes 0.1
                changes["t_eval"] = np.asarray(times).astype(str).astype(float)
        for name in changes.keys() - _rules(self.kind).keys():
            for table, layout in (("parameters", self.spec.parameter_layout), ("state", self.spec.layout)):
                if name in (layout.keys or ()):
                    raise ModelError(
                        f'Unknown setting {name!r}. To change the {table}, write {table}={{"{name}": ...}}.'
                    )
        merged = {**self.spec.given, **rules.checked(_rules(self.kind), changes)}
        self._update(given={key: value for key, value in merged.items() if value is not None})


def respecified(model: M, **fields: Any) -> M:
    """A copy with these fields of its spec replaced as they are. Unlike `replace`, it checks nothing."""
    changed = copy.copy(model)
    changed.spec = dataclasses.replace(model.spec, **fields)
    return changed


def followed(model: M, changed: list[str]) -> M:
    """A composition after the formulas that read these names have been worked out."""
    derivations = model.spec.derivations
    consequences = derivations.consequences(model.parameters | model.state, changed)
    # `replace` would drop the formula of each entry that it sets, so it must not see them.
    changed_model = respecified(model, derivations=Derivations()).replace(**consequences)
    return respecified(changed_model, derivations=derivations)


def pinned(model: M, key: Hashable = None) -> M:
    """The model with its functions fixed as they are when first traced. A result holds such a model.

    Models that are pinned with one `key` must compute the same, and share their traces.
    """
    if key is None and model.spec.has_fixed_functions:
        return model
    return respecified(model, is_pinned=True, traces={} if key is None else _shared_traces(key))


def traced_once(spec: Spec, trace: Callable[[], T]) -> T:
    """`trace()`: afresh for Python functions, whose closures may have changed, and otherwise once."""
    if not spec.has_fixed_functions:
        return trace()
    if "functions" not in spec.traces:
        traced = trace()
        if spec.traces.get("digest", traced.key.digest) != traced.key.digest:
            raise ModelError(
                "The model's functions no longer compute what they did when it was pickled. A module or "
                "a variable that they read has changed, or JAX has."
            )
        spec.traces.setdefault("functions", traced)
    return spec.traces["functions"]


@functools.cache
def _rules(kind: str) -> dict[str, rules.Rule]:
    tables = entry_for(kind, rules.TABLES, "settings", "sthybrid/base/settings.py")
    return tables["run"] | tables.get("sampling", {})


@functools.cache
def _defaults(kind: str) -> dict[str, float | str]:
    return {key: value for key, value in rules.DEFAULTS.items() if key in _rules(kind)}


@functools.lru_cache(64)
def _shared_traces(key: Hashable) -> dict[str, Any]:
    return {}


def finite_vector(layout: Layout, tree: object, what: str, fill: object = None) -> Any:
    vector = layout.flatten(tree, what, fill)
    if rules.is_traced(vector) or np.isfinite(vector).all():
        return vector
    index = np.argmin(np.isfinite(vector))
    raise ModelError(f"{what}: {layout.names[index]} is {vector[index]}, and must be finite.")


def is_under_transformation(model: Model) -> bool:
    numbers = (model.spec.x0, model.spec.p, *model.settings.values())
    return any(map(rules.is_traced, numbers))
