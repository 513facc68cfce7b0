"""The description that every kind of model has: its numbers as vectors, and where they came from."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sthybrid.core.derived import Derivations, Derived
from sthybrid.numerics.layout import Layout, joined
from sthybrid.numerics.precision import Array

if TYPE_CHECKING:
    from sthybrid.modelfiles.model_file import ModelFile


class Origin(Protocol):
    """The file that a model came from."""

    @property
    def text(self) -> str:
        """The file as it was read."""

    @property
    def file(self) -> "ModelFile":
        """What it says."""

    def updated(self, changes: Mapping[str, Any]) -> tuple["Origin", dict[str, Any]]:
        """The origin after `Model.replace(**changes)`, and those changes with all that depends on them."""

    def formulas(self) -> list[Derived]:
        """Those that still give their entries a value, each after those that it reads."""


@dataclass(frozen=True, eq=False)
class Spec:
    """What the other parts of sthybrid read of a model. Under jit, vmap or grad, x0 and p may be traced."""

    layout: Layout
    parameter_layout: Layout
    x0: np.ndarray
    p: np.ndarray
    given: Mapping[str, Any] = field(default_factory=dict)  # the settings that are not left at their defaults
    origin: Origin | None = None
    derivations: Derivations = field(default_factory=Derivations)  # of a composition, which has no one origin
    box: np.ndarray | None = None  # a region, as a row of lows and a row of highs, which may be infinite
    is_pinned: bool = False  # see `model.pinned`
    # Where x0 or p is traced, that vector with the pieces of its leaves, as `Layout.pieces_of` gives them.
    traced_pieces: tuple[tuple[Array, list[list[Array]]], ...] = ()
    # Two caches. Copies of a model share both, and pinned copies only the second, which `rereading.py` fills.
    traces: dict[str, Any] = field(default_factory=dict)
    last_read: dict[Hashable, Any] = field(default_factory=dict)

    def pieces_of(self, vector: Array) -> list[Array]:
        """Arrays whose entries make up x0 or p. Each is traced only if it was given so."""
        return [piece for leaf in self._leaves_of(vector) or [[vector]] for piece in leaf]

    def tree_of(self, vector: Array, layout: Layout) -> Any:
        """A copy of x0 or p in the model's own shape. A leaf is traced only if it was given so."""
        if (leaves := self._leaves_of(vector)) is None:
            return layout.unflatten(vector.copy())
        pairs = zip(leaves, layout.shapes, strict=True)
        return layout.with_leaves(joined(pieces).reshape(shape)[()] for pieces, shape in pairs)

    def _leaves_of(self, vector: Array) -> list[list[Array]] | None:
        return next((leaves for whole, leaves in self.traced_pieces if whole is vector), None)

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def parameter_names(self) -> tuple[str, ...]:
        layout = self.parameter_layout
        if layout.keys and all(isinstance(key, str) for key in layout.keys):
            return layout.names
        return tuple("p" + name[1:] for name in layout.names)  # a layout calls a bare vector x

    @property
    def formulas(self) -> list[Derived]:
        """Those that the parameters, initial values and settings follow."""
        return list(self.derivations.formulas) if self.origin is None else self.origin.formulas()

    @property
    def has_fixed_functions(self) -> bool:
        """A function in Python may read a variable that changes. A formula of a file cannot."""
        return self.is_pinned or self.origin is not None

    def __getstate__(self) -> dict[str, object]:
        """A trace cannot be pickled. Its digest can, and the next trace is held to it."""
        traced = self.traces.get("functions") if self.origin is None else None
        digest = self.traces.get("digest") if traced is None else traced.key.digest
        return vars(self) | {"traces": {"digest": digest} if digest else {}, "last_read": {}}
