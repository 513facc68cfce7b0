"""`simulate`, the one verb for every kind of model."""

from typing import TYPE_CHECKING, Any, overload

from sthybrid.base.errors import ModelError
from sthybrid.base.settings import check_span
from sthybrid.core.announcing import announced
from sthybrid.core.chosen import chosen_times
from sthybrid.core.model import Model, pinned
from sthybrid.core.run import Progress, Run
from sthybrid.numerics.precision import float64

if TYPE_CHECKING:
    from sthybrid.hybrid.automaton import Automaton
    from sthybrid.hybrid.result import Result
    from sthybrid.loops.loop import SampledLoop
    from sthybrid.loops.result import LoopResult
    from sthybrid.tracking.problem import TrackingProblem
    from sthybrid.tracking.result import TrackingResult


@overload
def simulate(model: "Automaton", *, progress: Progress | None = None, **settings: object) -> "Result": ...
@overload
def simulate(
    model: "TrackingProblem", *, progress: Progress | None = None, **settings: object
) -> "TrackingResult": ...
@overload
def simulate(
    model: "SampledLoop", *, progress: Progress | None = None, **settings: object
) -> "LoopResult": ...
@overload
def simulate(model: Model, *, progress: Progress | None = None, **settings: object) -> Any: ...
def simulate(model: Model, *, progress: Progress | None = None, **settings: object) -> Any:
    """Run an automaton, a sampled loop or a tracking problem from t0 to t_end.

    Args:
        model: An `Automaton`, a `HybridSystem`, a `SampledLoop` or a `TrackingProblem`, as from `load`.
        progress: Called now and then with the time and the number of jumps so far.
        **settings: Changes for this run alone, as in `model.replace`. They are listed below.

    Settings of every model:
        state, parameters: Another start, or other parameters. A dictionary needs only what changes.
        t0, t_end: The span. t0 is 0 unless it is set.
        solver: A name such as "taylor" or "tsit5", or a Diffrax solver. By default a small automaton takes
            "taylor", a large one takes "picard", and "radau" takes over while the flow is stiff.
        rtol: The relative error of a step, 1e-11 by default.
        atol: The absolute error of a step. By default it follows the size of each variable.
        max_step: The longest step of the solver.
        max_steps, max_jumps: Limits on the run, by default 20,000,000 and 1,000,000.
        keep: "arc" (the default) keeps the whole solution, "jumps" its jumps, and "summary" its end.
        t_eval: A list of times, or {"every": step}. The result's `states` then has the state at each.

    Settings of an automaton:
        mode: The starting mode, by default the first.
        priority: "jump" (the default) or "flow": what happens where both are possible.
        seed: A whole number, 0 by default, that fixes all the random draws of the resets.

    Settings of a sampled loop:
        period: The time between samples. It takes the place of the loop's own rule.
        check_every: If set, the rule `when` is looked at only at t0 + k check_every.
        shortest, longest: Limits on the time between samples.

    Settings of a tracking problem:
        trigger: The rule for the next sampling time: "second-order", "third-order", "tight", "local",
            "lookahead", "event", "periodic", "correction-only" or "prediction-correction".
        alpha: The rate at which the gradient should decay.
        max_error: The distance |x - x*| to reach and keep. It may also be one number for each variable,
            shaped like the state. The errors are then divided by these, and their norm is kept under 1.
        epsilon: In place of max_error, the level of V = |gradient|²/2 to reach and keep.
        period: The time between samples, for the last three triggers.
        lag: If set, a backward difference over this time replaces the gradient's derivative in t.
        barrier: c, a number or a function of t. Each inequality h <= 0 adds -log(-h)/c to f. By default it
            follows from max_error, or is 100 without one.
        route: "events" finds the samples by event detection, and "closed-form" from a formula.
        bounds, region: Constants to assert, and a box on which to derive the others.

    Returns:
        A `Result`, a `LoopResult` or a `TrackingResult`. A run that fails is a result too, and gives a
        `RunWarning`. Under jax.jit, vmap or grad the result is a named tuple of arrays.

    Raises:
        ModelError: If the model or a setting is refused.
        KeyboardInterrupt: After Ctrl-C. Its `result` is the run so far, or None if that had not begun.

    Example:
        >>> result = sthybrid.simulate(sthybrid.load("bouncing-ball"), parameters={"e": 0.5}, t_end=1)
        >>> result.status, result.jump_times.round(4).tolist()
        ('finished', [0.6386])
    """
    return announced(lambda: simulate_quietly(model, progress=progress, **settings), _remarks)


def _remarks(result: Run | tuple[object, ...]) -> list[str]:
    return result.remarks if isinstance(result, Run) else []


@float64
def simulate_quietly(model: Model, *, progress: Progress | None = None, **settings: object) -> Any:
    """`simulate`, for a caller that reads the status and the warnings itself. Ctrl-C only ends the run."""
    if not isinstance(model, Model):
        raise ModelError(f"simulate takes a model, not {model!r}. To run a file: simulate(load(path)).")
    model = pinned(model.replace(**settings) if settings else model)
    if "t_end" not in model.settings and isinstance(times := model.settings.get("t_eval"), tuple):
        model = model.replace(t_end=max(times))
    check_span(model.settings)
    chosen_times(model.settings)  # refuses a t_eval that does not fit the span, before the run
    return model.driver.run(model, progress)
