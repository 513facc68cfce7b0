"""The tracking problem: follow x*(t) = argmin f(x, t)."""

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType, ModuleType
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from sthybrid.base import settings as rules
from sthybrid.base.errors import ModelError, suggestion
from sthybrid.core.model import Model
from sthybrid.numerics.layout import Layout
from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.functions import with_arguments

if TYPE_CHECKING:
    from sthybrid.tracking.driver import TrackingDriver

PointFunction = Callable[[Array, Array, Array], Array]  # of x, t and p, where x and p are flat

DEFAULT_BARRIER = 100.0  # c, unless it is set or follows from a max_error


class TrackingProblem(Model):
    """The task of following x*(t) = argmin f(x, t) with as few samples as a guarantee allows.

    Args:
        objective: f, as a function of (x, t) or (x, t, p). It must be strongly convex in x.
        equalities, inequalities: A function like the objective, or a list of them. Each number that they
            return must be 0, or at most 0. Equalities must be affine in x, and inequalities convex.
        bounds: Constants that you assert: any of C_xx, C_xt, C_xxx, C_xxt, C_xtt and m.
        region: Shaped like the state, with (low, high) in each place. Constants that the trigger needs and
            `bounds` lacks are derived on it. With a max_error the default trigger is "lookahead". Without
            one it is "third-order" if either of these is given, and otherwise "local". In `replace`, both are
            merged as dictionaries, and None removes an entry or all.
        state: The start: a number, a list or array, or a dictionary of those.
        parameters: Numbers of the same kinds, which the functions receive as p. Changing them compiles
            nothing.
        outputs: Functions like the objective, by name. Their values are shown in figures and the CSV.
        name, description: Text for figures and reports.
        **settings: Any of those of `simulate`, such as t_end.

    Example:
        >>> f = lambda x, t: (x - jnp.sin(t)) ** 2 / 2
        >>> problem = sthybrid.TrackingProblem(objective=f, state=1.0, alpha=5, max_error=0.1, t_end=7)
        >>> sthybrid.simulate(problem, keep="summary").verdict
        'holds'
    """

    kind = "tracking"
    # For the model of a saved run, the slack that it had.
    saved_slack: Callable[..., np.ndarray] | None = None

    def __init__(
        self,
        *,
        objective: Callable[..., Any],
        state: Any,
        parameters: Any = None,
        equalities: Any = (),
        inequalities: Any = (),
        bounds: Mapping[str, Any] | None = None,
        region: Any = None,
        outputs: Mapping[str, Callable[..., Any]] | None = None,
        name: str = "",
        description: str = "",
        **settings: Any,
    ) -> None:
        with_arguments(objective, "The objective")
        self.objective = objective
        self.equalities = _functions(equalities, "equalities")
        self.inequalities = _functions(inequalities, "inequalities")
        self._bounds: dict[str, float] = {}
        self._region: object = None
        super().__init__(
            state, parameters, name, description, outputs, bounds=bounds, region=region, **settings
        )

    @property
    def bounds(self) -> Mapping[str, float]:
        """The constants that the user asserts."""
        return MappingProxyType(self._bounds)

    @property
    def region(self) -> Any:
        """The box on which missing constants are derived, or None."""
        return dict(self._region) if isinstance(self._region, dict) else self._region

    @property
    def settings(self) -> Mapping[str, Any]:
        """The settings in force, defaults included."""
        has_constants = bool(self._bounds) or self._region is not None
        trigger = self.spec.given.get("trigger", rules.default_trigger(self.spec.given, has_constants))
        # Inside the engine's loop, enclosures take half as long again to compile.
        route = "closed-form" if rules.walks(self.spec.given, trigger) else "events"
        own: dict[str, object] = {"trigger": trigger, "route": route}
        if self.inequalities and "max_error" not in self.spec.given:
            own["barrier"] = DEFAULT_BARRIER
        return MappingProxyType({**super().settings, **own, **self.spec.given})

    @property
    def driver(self) -> "TrackingDriver":
        from sthybrid.tracking.driver import TrackingDriver

        return TrackingDriver()

    def _change(self, changes: dict[str, Any]) -> None:
        self.saved_slack = None
        if "bounds" in changes:
            self._bounds = _merged_bounds(self._bounds, changes.pop("bounds"))
        if "region" in changes:
            self._region = _merged_region(self.spec.layout, self._region, changes.pop("region"))
            self._update(box=None if self._region is None else _box(self.spec.layout, self._region, "region"))
        if constants := changes.keys() & rules.TABLES["tracking"]["bounds"].keys():
            name = next(iter(constants))
            raise ModelError(f"{name} is a constant, not a setting. Write bounds={{{name!r}: ...}}.")
        given = [key for key in rules.RIVALS if changes.get(key) is not None]
        if len(given) > 1:
            raise ModelError(rules.BOTH_RIVALS)
        changes |= {rules.RIVALS[key]: None for key in given}
        if "max_error" in given:
            changes["max_error"] = _radii(self.spec.layout, changes["max_error"])
        old_barrier = self.spec.given.get("barrier")
        super()._change(changes)
        new_barrier = self.spec.given.get("barrier")
        if new_barrier is not old_barrier and (callable(old_barrier) or callable(new_barrier)):
            self._update(traces={})  # a function of t is part of the traced objective, and a number is not

    def __repr__(self) -> str:
        names = self.spec.layout.names
        variables = ", ".join(names[:8])
        if len(names) > 8:
            variables += ", ..."
        return f"<TrackingProblem {self.name!r}: variables {variables}; trigger {self.settings['trigger']}>"


def radii_of(problem: TrackingProblem) -> np.ndarray:
    """max_error for each variable, or an empty vector."""
    if (given := problem.settings.get("max_error")) is None:
        return np.zeros(0)
    radii = given if isinstance(given, tuple) else (given,) * problem.spec.layout.size
    xp: ModuleType = jnp if any(map(rules.is_traced, radii)) else np
    return xp.asarray(radii, float)


def _functions(given: Any, what: str) -> tuple[Callable[..., Any], ...]:
    if given is None:
        return ()
    functions = tuple(given) if isinstance(given, list | tuple) else (given,)
    for function in functions:
        with_arguments(function, f"Each of the {what}")
    return functions


def _radii(layout: Layout, given: Any) -> Any:
    """One number as it is. Else a tuple, from something shaped like the state or from a flat sequence."""
    if isinstance(given, Mapping):
        return tuple(layout.flatten(given, "max_error"))
    is_scalar = not isinstance(given, tuple | list) and np.ndim(given) == 0
    own = Layout.of(given)
    if is_scalar and own.keys is None:  # to NumPy, a dataclass is a scalar too
        return given
    if own.size == layout.size:
        layout = own
    elif layout.container is None and layout.keys:
        raise ModelError(f"max_error needs one number, or one for each of {', '.join(layout.names)}.")
    return tuple(layout.flatten(given, "max_error"))


def _merged_bounds(old: dict[str, float], new: object) -> dict[str, float]:
    if new is None:
        return {}
    if not isinstance(new, Mapping):
        raise ModelError(f"bounds must be a dictionary such as {{'C_xxx': 1.5}}, not {new!r}.")
    merged = old | rules.checked(rules.TABLES["tracking"]["bounds"], new, "constant")
    return {name: value for name, value in merged.items() if value is not None}


def _merged_region(layout: Layout, old: object, new: object) -> object:
    if not isinstance(new, Mapping):
        return new
    if layout.keys is None:
        raise ModelError(
            "region: the state is not a dictionary, so the region cannot be one. Write region=(low, high)."
        )
    _check_variables(new, layout.keys, "region")
    merged = {**(old if isinstance(old, Mapping) else {}), **new}
    return {key: value for key, value in merged.items() if value is not None} or None


def _check_variables(region: Mapping[str, object], known: Sequence[str], what: str) -> None:
    if unknown := region.keys() - set(known):
        key = next(iter(unknown))
        raise ModelError(f"{what}: unknown variable {key!r}. {suggestion(key, known)}")


def _box(layout: Layout, region: object, what: str) -> np.ndarray:
    """The lows and highs of `region`, as two rows. A variable that it leaves out is unbounded."""
    if region is None:
        return np.repeat([[-np.inf], [np.inf]], layout.size, axis=1)
    if layout.keys is None:
        return _range(layout.shape, region, what)
    if isinstance(region, Mapping):
        _check_variables(region, layout.keys, what)
        parts = [region.get(key) for key in layout.keys]
    elif isinstance(region, tuple | list) and layout.container and len(region) == len(layout.keys):
        parts = list(region)
    else:
        raise ModelError(f"{what} must be shaped like the state, with (low, high) in each place.")
    places = zip(layout.keys, layout.children, parts, strict=True)
    return np.hstack([_box(child, part, f"{what}, {key}") for key, child, part in places])


def _range(shape: tuple[int, ...], given: Any, what: str) -> np.ndarray:
    """One pair for each entry of an array, or a single tuple (low, high) of numbers or arrays."""
    try:
        if not isinstance(given, tuple) and np.shape(given) == (*shape, 2):
            given = np.moveaxis(np.asarray(given), -1, 0)
        low, high = (np.broadcast_to(np.asarray(end, float), shape).ravel() for end in given)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be (low, high), not {given!r}.") from None
    is_valid = np.isfinite(low) & np.isfinite(high) & (low <= high)
    if not is_valid.all():
        k = np.flatnonzero(~is_valid)[0]
        raise ModelError(f"{what} must be finite, with low <= high, not ({low[k]:g}, {high[k]:g}).")
    return np.array([low, high])
