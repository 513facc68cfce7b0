"""Models from files. JAX is imported only once a file has passed its checks."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from sthybrid.formulas.formula import Formula
from sthybrid.modelfiles.model_file import FileEdge, ModelFile
from sthybrid.modelfiles.reading import read

if TYPE_CHECKING:
    from sthybrid.formulas.to_jax import FormulaFunction
    from sthybrid.hybrid.automaton import Automaton
    from sthybrid.loops.loop import SampledLoop
    from sthybrid.tracking.problem import TrackingProblem


def load(path_or_name: str | os.PathLike[str]) -> "Automaton | SampledLoop | TrackingProblem":
    """Read a model file.

    Args:
        path_or_name: The path of a TOML file or, if there is no such file, the name of a bundled model.

    Returns:
        An `Automaton`, a `SampledLoop` or a `TrackingProblem`, as the file's `kind` says.

    Raises:
        ModelError: With the line, if the file is refused.

    Example:
        >>> sthybrid.load("paper").settings["trigger"]
        'third-order'
    """
    return build(read(path_or_name))


def build(file: ModelFile) -> "Automaton | SampledLoop | TrackingProblem":
    """The model that a checked file describes."""
    from sthybrid.core.model import respecified
    from sthybrid.modelfiles.origin import FileOrigin

    builders: dict[str, Callable[[ModelFile], Automaton | SampledLoop | TrackingProblem]] = {
        "automaton": _automaton,
        "loop": _loop,
        "tracking": _problem,
    }
    model = builders[file.kind](file)
    return respecified(model, origin=FileOrigin.of(file))


def _automaton(file: ModelFile) -> "Automaton":
    from sthybrid.formulas.to_jax import FormulaFunction, FormulaMap
    from sthybrid.hybrid.automaton import Automaton, Edge, Mode

    modes = {
        name: Mode(
            flow=FormulaMap(mode.flow) if mode.flow else None,
            invariant=FormulaFunction(mode.invariant) if mode.invariant else None,
        )
        for name, mode in file.modes.items()
    }
    edges = [
        Edge(
            edge.source,
            edge.target,
            guard=FormulaFunction(edge.guard) if edge.guard else None,
            crossing=FormulaFunction(edge.crossing) if edge.crossing else None,
            direction=edge.direction,
            zeno=edge.zeno,
            reset=FormulaMap(edge.reset) if edge.reset else None,
            name=edge.name,
            stop=edge.stop,
            label=edge.label,
            **_times(edge),
        )
        for edge in file.edges
    ]
    return Automaton(
        modes=modes,
        edges=edges,
        claims=_functions(file.claims),
        **_shared(file),
    )


def _loop(file: ModelFile) -> "SampledLoop":
    from sthybrid.formulas.to_jax import FormulaFunction, FormulaMap, PlantMap
    from sthybrid.loops.loop import SampledLoop

    assert file.loop is not None
    when, after = file.loop.when, file.loop.after
    loop = SampledLoop(
        plant=PlantMap(file.loop.plant),
        control=FormulaMap(file.loop.control),
        claims=_functions(file.claims),
        when=FormulaFunction(when) if when else None,
        after=FormulaFunction(after) if after else None,
        **{key: value for key, value in _shared(file).items() if key != "period"},
    )
    return loop.replace(period=file.settings.get("period"))  # from --set, it takes the place of the rule


def _functions(formulas: Mapping[str, Formula]) -> dict[str, "FormulaFunction"]:
    from sthybrid.formulas.to_jax import FormulaFunction

    return {name: FormulaFunction(formula) for name, formula in formulas.items()}


def _shared(file: ModelFile) -> dict[str, Any]:
    """The arguments that every kind of model takes."""
    own = {key: getattr(file, key) for key in ("state", "parameters", "name", "description")}
    return own | {"outputs": _functions(file.definitions)} | file.settings


def _times(edge: FileEdge) -> dict[str, Any]:
    """The arguments of a timed edge: functions if they read anything, and else the numbers themselves."""
    from sthybrid.formulas.to_jax import FormulaFunction, FormulaList

    if edge.wait is not None:
        return {"after": FormulaFunction(edge.wait)}
    times: dict[str, Any] = {}
    for key, formulas in edge.schedule.items():
        if any(formula.names or formula.shape for formula in formulas):
            times[key] = FormulaList(formulas)
        else:
            times[key] = [formula.evaluate({}) for formula in formulas]
    return times


def _problem(file: ModelFile) -> "TrackingProblem":
    from sthybrid.formulas.to_jax import FormulaFunction, TimeFunction
    from sthybrid.tracking.problem import TrackingProblem

    assert file.objective is not None
    settings: dict[str, Any] = {
        key: TimeFunction(value) if isinstance(value, Formula) else value
        for key, value in file.settings.items()
    }
    return TrackingProblem(
        objective=FormulaFunction(file.objective),
        equalities=list(map(FormulaFunction, file.equalities)),
        inequalities=list(map(FormulaFunction, file.inequalities)),
        bounds=file.bounds,
        region=file.region or None,
        **_shared(file) | settings,
    )
