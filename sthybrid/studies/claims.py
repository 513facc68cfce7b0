"""What the paper claims, beside what is measured. Only the paper's own numbers are written here."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from sthybrid.studies.experiments import PAPER_PERIODS, Experiments, Runs, completed
from sthybrid.tracking.proofs.constants import derive_bounds
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.sampling.table import Samples
from sthybrid.tracking.verify.checks import Check

_CONSTANTS = ("C_xxx", "C_xxt", "C_xtt")
_ALIKE = 1.5  # numbers within this factor of each other count as much the same


T = TypeVar("T")


class PaperClaim(NamedTuple):
    claim: str
    measured: str
    agrees: str  # "yes", "partly" or "no"


def claims_of(runs: Experiments) -> list[PaperClaim]:
    return [measure(runs) for measure in _MEASURES]


def _agrees(*cases: bool | np.bool_) -> str:
    if all(cases):
        return "yes"
    return "partly" if any(cases) else "no"


def _list(values: Iterable[float | None], form: str = "g") -> str:
    return ", ".join("never" if value is None else format(value, form) for value in values)


def _each(runs: Runs, field: str, form: str = "g") -> str:
    return _list((getattr(run, field) for run in runs.values()), form)


def _alike(values: Iterable[float | None]) -> bool:
    numbers = np.array(list(values), float)
    return bool(numbers.max() <= _ALIKE * numbers.min())


def _whole_steps(run: TrackingResult) -> np.ndarray:
    """The step of each sample, the last one uncut: the paper's 108 steps of 0.0662 go past t = 7."""
    longer = completed(run.model, t_end=run.t + 1)
    return np.asarray(_table(longer).step[: run.samples])


def _samples(runs: Experiments) -> PaperClaim:
    def text(run: TrackingResult) -> str:
        steps = _whole_steps(run)
        return f"{run.samples} samples, mean {steps.mean():.3g}, deviation {steps.std(ddof=1):.3g}"

    counts = [run.samples for run in runs.starts.values()]
    return PaperClaim(
        "108 samples, with steps of mean 0.0662 and deviation 0.0501. The start is not given.",
        f"From x(0) = 0: {text(runs.base)}. {len(counts)} starts from {min(runs.starts):g} to "
        f"{max(runs.starts):g} give {min(counts)} to {max(counts)} samples. With alpha = 1 in place of 5: "
        f"{text(runs.alphas[1])}.",
        _agrees(108 in counts),
    )


def _constants(runs: Experiments) -> PaperClaim:
    problem = runs.base.model
    near, far = (derive_bounds(problem, names=_CONSTANTS, region={"x": (-r, r)}) for r in (0.77, 2))
    attained = [[_known(bounds[name].attained) for name in _CONSTANTS] for bounds in (near, far)]
    asserted = [problem.bounds[name] for name in _CONSTANTS]
    return PaperClaim(
        f"{', '.join(_CONSTANTS)} = {_list(asserted)} bound the third derivatives, for all x.",
        f"For x in [-0.77, 0.77] the derivatives reach {_list(attained[0], '.5g')}, and for x in [-2, 2] "
        f"{_list(attained[1], '.5g')}.",
        _agrees(*np.less_equal(attained[1], asserted)),
    )


def _known(value: T | None) -> T:
    """A figure that other runs may lack. The experiments keep their jumps, and reach their goal."""
    assert value is not None
    return value


def _table(run: TrackingResult) -> Samples:
    return _known(run.table)


def _checks(run: TrackingResult) -> dict[str, Check]:
    return {check.name: check for check in run.checks}


def _lemma(runs: Experiments) -> PaperClaim:
    def text(run: TrackingResult) -> str:
        share = f"{len(run.violated_intervals)} of {run.samples} intervals"
        if not run.violated_intervals:
            return share
        return f"{share} (k = {_list(run.violated_intervals)})"

    tried = (runs.base, runs.starts[2])
    return PaperClaim(
        "With these constants V' <= phi_k and V <= psi_k (Lemma 2).",
        f"From x(0) = 0, V exceeds psi_k on {text(tried[0])}. From x(0) = 2, where the constants are too "
        f"small, on {text(tried[1])}.",
        _agrees(*(_checks(run)["bound"].holds and _checks(run)["rate"].holds for run in tried)),
    )


def _orders(runs: Experiments) -> PaperClaim:
    bounds = runs.base.model.bounds
    return PaperClaim(
        "The third-order trigger is less conservative than the second-order one.",
        f"{runs.base.samples} samples against {runs.second_order.samples}, with C_xx = {bounds['C_xx']:g} "
        f"and C_xt = {bounds['C_xt']:g} from the model file.",
        _agrees(runs.base.samples < runs.second_order.samples),
    )


def _theorems(runs: Experiments) -> PaperClaim:
    run = runs.base
    checks = _checks(run)
    return PaperClaim(
        "V falls until it is below epsilon and stays there, and the steps have a positive lower bound "
        "(Theorems 1 and 2).",
        f"V <= epsilon at the sample t = {run.entry_time:.3g}, and peaks at "
        f"{run.model.settings['epsilon'] - checks['kept'].margin:.3g} from then on. The shortest step is "
        f"{_known(run.steps).smallest:.3g}.",
        _agrees(*(checks[name].holds for name in ("decrease", "kept", "dwell"))),
    )


def _distance(runs: Experiments) -> PaperClaim:
    run = runs.base
    bound = 2 * (2 * run.model.settings["epsilon"]) ** 0.5 / run.model.bounds["m"]
    return PaperClaim(
        "The distance to x* is then at most 2 sqrt(2 epsilon)/m.",
        f"It reaches {run.worst_error:.3g}. The bound is {bound:.3g}, and strong convexity gives half that.",
        _agrees(_known(run.worst_error) <= bound),
    )


def _zeno(runs: Experiments) -> PaperClaim:
    table = _table(runs.first_phase)
    times = (1, 1.5, 2)
    counts = np.searchsorted(table.t, times)
    steps = table.step[counts - 2]
    return PaperClaim(
        "With the first phase alone the steps vanish, which might be Zeno behaviour.",
        f"With epsilon = 0 there are {_list(counts)} samples by t = {_list(times)}, with steps of "
        f"{_list(steps, '.2g')}. The count grows by the factors {_list(counts[1:] / counts[:-1], '.2g')}.",
        _agrees(all(later < earlier / _ALIKE for earlier, later in pairwise(steps))),
    )


def _step_limit(runs: Experiments) -> PaperClaim:
    tables = {alpha: _table(run) for alpha, run in runs.alphas.items()}
    first, second = (
        max((alpha * table.step[table.phase == phase].max(), alpha) for alpha, table in tables.items())
        for phase in (1, 2)
    )
    return PaperClaim(
        "No step is longer than 1/alpha.",
        f"alpha times the step reaches {first[0]:.3g} in the first phase, for which it is argued, and "
        f"{second[0]:.3g} in the second, at alpha = {second[1]:g}.",
        _agrees(first[0] <= 1, second[0] <= 1),
    )


def _short_periods(runs: Experiments) -> PaperClaim:
    short = {h: runs.periods[h] for h in PAPER_PERIODS[:3]}
    base = runs.base
    return PaperClaim(
        f"Periods {_list(short)} converge like the trigger, with far more samples.",
        f"{_each(short, 'samples')} samples, and V <= epsilon at t = {_each(short, 'entry_time', '.3g')}. "
        f"The trigger: {base.samples} samples, and t = {base.entry_time:.3g}.",
        _agrees(
            *(
                _alike([r.entry_time, base.entry_time]) and r.samples > 10 * base.samples
                for r in short.values()
            )
        ),
    )


def _long_periods(runs: Experiments) -> PaperClaim:
    long = {h: runs.periods[h] for h in PAPER_PERIODS[3:]}
    base = runs.base
    entries = [run.entry_time for run in long.values()]
    return PaperClaim(
        f"Periods {_list(long)} take a comparable number of samples, and converge more slowly.",
        f"{_each(long, 'samples')} samples, and V <= epsilon at t = {_list(entries, '.3g')}.",
        _agrees(*(entry is None or entry > _known(base.entry_time) for entry in entries)),
    )


def _fewest(runs: Experiments) -> PaperClaim:
    good, bad = runs.periods[0.25], runs.periods[0.5]
    peaks = [run.curves(np.linspace(1, run.t, 6001)).V.max() for run in (good, bad)]
    return PaperClaim(
        "The trigger keeps the number of samples at the minimum.",
        f"Period 0.25 takes {good.samples} samples, and from t = 1 its V peaks at {peaks[0]:.2g}. With "
        f"period 0.5 it peaks at {peaks[1]:.3g}. What the trigger gives is the guarantee in advance.",
        _agrees(good.samples >= runs.base.samples or peaks[0] > good.model.settings["epsilon"]),
    )


def _epsilon_transient(runs: Experiments) -> PaperClaim:
    tables = [_table(run) for run in runs.epsilons.values()]
    firsts = [table.t[table.phase == 1] for table in tables]
    gap = max(np.abs(times - firsts[-1][: len(times)]).max() for times in firsts)
    errors = [_known(run.worst_error) for run in runs.epsilons.values()]
    return PaperClaim(
        "epsilon changes the steady state, and not the transient.",
        f"For epsilon = {_list(runs.epsilons)} the first phases, as far as each goes, have sampling times "
        f"that differ by {gap:.1g}. The worst errors afterwards are {_list(errors, '.2g')}.",
        _agrees(gap < 1e-9, all(later < earlier for earlier, later in pairwise(errors))),
    )


def _epsilon_samples(runs: Experiments) -> PaperClaim:
    return PaperClaim(
        "The number of samples is almost unaffected by epsilon.",
        f"{_each(runs.epsilons, 'samples')} samples for epsilon = {_list(runs.epsilons)}.",
        _agrees(_alike(run.samples for run in runs.epsilons.values())),
    )


def _alpha_speed(runs: Experiments) -> PaperClaim:
    entries = [_known(run.entry_time) for run in runs.alphas.values()]
    return PaperClaim(
        "A larger alpha converges faster.",
        f"V <= epsilon at t = {_list(entries, '.2g')} for alpha = {_list(runs.alphas)}.",
        _agrees(*(later < earlier for earlier, later in pairwise(entries))),
    )


def _alpha_samples(runs: Experiments) -> PaperClaim:
    return PaperClaim(
        "The number of samples is not affected by alpha.",
        f"{_each(runs.alphas, 'samples')} samples for alpha = {_list(runs.alphas)}.",
        _agrees(_alike(run.samples for run in runs.alphas.values())),
    )


_MEASURES: tuple[Callable[[Experiments], PaperClaim], ...] = (
    *(_samples, _constants, _lemma, _orders, _theorems, _distance, _zeno, _step_limit),
    *(_short_periods, _long_periods, _fewest, _epsilon_transient, _epsilon_samples),
    *(_alpha_speed, _alpha_samples),
)


def markdown(claims: Iterable[PaperClaim]) -> str:
    """The table as the manual has it."""
    rows = [("the paper", "measured", "agrees"), ("---",) * 3, *claims]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
