"""Why a tracking run stopped, and what its user should be warned of."""

import numpy as np

from sthybrid.core.summaries import state_text
from sthybrid.numerics.precision import Array
from sthybrid.tracking.admissible import infeasibility, nonconvexity, tested_times
from sthybrid.tracking.breaks import most_left_out
from sthybrid.tracking.chords import concave_point_inside
from sthybrid.tracking.constraints import Constraints
from sthybrid.tracking.gradient_jumps import gradient_jump
from sthybrid.tracking.setup import Setup
from sthybrid.tracking.summary import MANY_SAMPLES, exceeded_text, margin_text
from sthybrid.tracking.verify.checks import Check
from sthybrid.tracking.verify.error import errors_at
from sthybrid.tracking.verify.totals import Totals

DIVERGED = 100  # a baseline has diverged once V is this many times both its first values and epsilon
NOTICEABLE_ROUNDING = 0.01  # of epsilon: a tolerance beyond this gets a warning
ENDS_OUTSIDE = (
    "The run ends with V above epsilon, so the guarantee does not cover its final error. Raise alpha or "
    "t_end, so that V = |gradient|^2/2 has time to reach epsilon."
)
_ENDS_FAR = (
    "The run ends farther from x* than max_error. Raise alpha or t_end, so that the error has time to reach "
    "max_error."
)
_ENCLOSED = 512  # an enclosure may be this many times as wide as the tolerance of a numerical check
_LOOSE, _STRICT = 0.5, 1e-4  # shares of the span of x, beyond which the error that epsilon allows gets a hint
_UNDECIDED = (
    "The objective has a switch that depends on time, such as if(s(t) > 0, a, b), and s(t) is undefined "
    "there or stays within rounding of its threshold. So it is not known which branch applies, and the bound "
    "does not hold for all of them. Move the threshold, or compare t directly, as in t > 2."
)


def ending(setup: Setup, totals: Totals) -> str:
    """The message of a result."""
    if totals.status == "finished":
        return f"Reached t_end = {totals.t:.15g}."
    if totals.status == "interrupted":
        return f"Interrupted at {place_of(setup, totals.x, totals.t)}."
    if totals.message:
        return totals.message
    message = reason(setup, str(totals.status), totals.x, totals.t)
    if _diverged(setup, totals):
        message += " The run has diverged: try a shorter period."
    return message


def place_of(setup: Setup, x: np.ndarray, t: float) -> str:
    return f"t = {t:.10g} ({state_text(setup.state_of(x))})"


def reason(setup: Setup, status: str, x: np.ndarray, t: float) -> str:
    """Why a run cannot go on from (x, t)."""
    place = place_of(setup, x, t)
    constraints = setup.objective.constraints
    if constraints and (fault := _constraint_fault(setup, constraints, status, x, t)):
        return f"Stopped at {place}. {fault}"
    if status == "max_jumps":
        message = f"Reached max_jumps at {place}."
        if _first_phase_alone(setup):
            message += " With epsilon = 0 the steps shrink without limit."
        message += " Raise max_jumps to go on."
        if setup.trigger.bounds_error:
            message += " A larger alpha or max_error takes fewer samples."
        return message
    if status == "not_convex":
        return (
            f"The objective is not strongly convex at {place}: its Hessian is not positive definite. "
            "Keep to a region where it is convex. To track a maximum, change the sign of the objective."
        )
    if status == "non_finite":
        past = " there or one lag earlier" if setup.trigger.lagged else ""
        return f"At {place} the objective, one of its derivatives or V is not finite{past}."
    return (
        f"At {place} the run cannot advance, since the trigger allows no step longer than the rounding of t. "
        f"{_why_no_step(setup, x, t)}"
    )


def _why_no_step(setup: Setup, x: np.ndarray, t: float) -> str:
    if _first_phase_alone(setup):
        return "With epsilon = 0 the steps shrink to zero as the gradient does. Give a positive epsilon."
    if _is_undecided(setup, t):
        return _UNDECIDED
    if not setup.trigger.promises:
        return "The period is so short that adding it does not change t. Use a longer one."
    if jump := gradient_jump(setup.objective, x, t, setup.numbers.p):
        return jump
    if setup.trigger.bounds_error:
        return _unproved(setup, x, t)
    cause = (
        "The bound on the derivatives of the gradient is infinite there, or so large that the step is "
        "lost when it is added to t."
    )
    if setup.trigger.lagged:
        cause += (
            " It may also be that the lag is too long, or that the objective switches within the last lag."
        )
    return cause


def _unproved(setup: Setup, x: np.ndarray, t: float) -> str:
    """Why no step can be shown to keep max_error."""
    numbers = setup.numbers
    found = errors_at(setup.objective, x[None], 0 * x[None], np.array([t]), numbers.p, numbers.radii)
    if np.isnan(found.error[0]):
        cause = (
            "The minimiser x* was not found from that state. Does the objective have a minimum, with a "
            "positive definite Hessian?"
        )
        if setup.objective.has_kinks:
            cause += (
                " If x* lies on a kink such as that of abs(u), smooth it: write sqrt(u^2 + d^2) with a "
                "small d."
            )
        return cause
    if found.rounding[0] * _ENCLOSED > NOTICEABLE_ROUNDING:
        return (
            f"Rounding alone may move x* by {found.rounding[0]:.2g} times max_error there, which leaves too "
            "little room to prove the bound. Raise max_error, or measure t and x from a nearer origin, so "
            "that they are smaller numbers."
        )
    cause = (
        "Just after that time the minimiser x* jumps or moves too fast, or the Hessian there is unbounded or "
        "singular."
    )
    if setup.objective.has_kinks and setup.trigger.name != "event":
        cause += (
            " It may also be that x* meets kinks of the objective, across which the bound cannot be proved. "
            'In that case try trigger = "event", which needs no proof.'
        )
    return cause


def _is_undecided(setup: Setup, t: float) -> bool:
    """Whether enclosures cannot tell the objective's branch for longer than a step from t may leave out."""
    if not (setup.objective.stops_at_breaks and (breaks := setup.objective.breaks)):
        return False
    return not breaks.spans(t, t + most_left_out(t, setup.numbers.alpha), setup.numbers.p)[1][-1]


def _constraint_fault(
    setup: Setup, constraints: Constraints, status: str, x: np.ndarray, t: float
) -> str | None:
    q = setup.numbers.p
    if status == "not_convex" and (fault := nonconvexity(constraints, x, t, q)):
        return fault
    for later in t + np.append(0.0, np.logspace(-8, -3, 6)) * (t - setup.numbers.t0):
        if fault := infeasibility(constraints, x, later, q)[1]:
            return f"At t = {later:.6g} {fault}"
    (_, h, slack, _), slopes = constraints.at(x, t, q)
    rounding = 1e-9 * (np.abs(slopes.h) @ (1 + np.abs(x[: constraints.size])))
    reached = np.flatnonzero(h - slack >= -rounding)
    if status == "non_finite" and len(reached):  # the barrier is not finite from the edge on
        advice = "" if setup.trigger.promises else " Try a shorter period."
        return (
            f"The state does not stay inside the constraint {constraints.inequalities[reached[0]]!r}.{advice}"
        )
    return None


def warnings_of(setup: Setup, totals: Totals) -> list[str]:
    warnings = []
    if totals.left_region:
        t, variable = totals.left_region
        warnings.append(
            f"THE STATE LEFT THE REGION: {variable} is outside it from t = {t:.6g}. The constants derived on "
            f"the region ({', '.join(setup.derived)}) guarantee nothing from then on. Widen the region."
        )
    warnings += [failure_text(check) for check in totals.checks.values() if not check.holds]
    warnings += [f"A constant is wrong: {exceeded_text(entry)}." for entry in totals.exceeded.values()]
    if unresolved := [f.unresolved for f in totals.findings if f.unresolved is not None]:
        name = "The error" if setup.trigger.bounds_error else "V"
        warnings.append(
            f"{name} varies too fast to be resolved after t = {unresolved[0]:.6g}, so the numerical check "
            "cannot say that the bound holds. Set max_step below the period of that variation."
        )
    if lost := [f.lost for f in totals.findings if f.lost is not None]:
        warnings.append(
            f"The minimiser x* was not found at t = {lost[0]:.6g}, so the tracking error is unknown. Does "
            "the objective have a minimum there?"
        )
    if (blur := blur_of(setup, totals)) is not None:
        warnings.append(_rounding_warning(setup, *blur))
    if totals.status == "finished" and totals.findings and not totals.findings[-1].inside[-1]:
        last = totals.findings[-1]
        if ends_outside(setup, last.final_V, setup.numbers.epsilon):
            warnings.append(ENDS_OUTSIDE)
        if setup.trigger.bounds_error and last.final_error > 1:  # in units of max_error
            warnings.append(_ENDS_FAR)
    if totals.status == "finished" and _diverged(setup, totals):
        warnings.append(f"V has risen to {totals.findings[-1].final_V:.3g}: try a shorter period.")
    return warnings


def _rounding_warning(setup: Setup, tolerance: float, t: float) -> str:
    says = "nothing, and gives no verdict," if tolerance > setup.level else "little"
    setting = "max_error" if setup.trigger.radii else "epsilon"
    if setup.trigger.bounds_error:
        moved = f"x* by {tolerance:.2g} times max_error"
        level = "the error"
    else:
        moved = f"V by {tolerance:.2g}"
        level = f"epsilon = {setup.level:g}"
    return (
        f"Rounding alone may move {moved} near t = {t:.6g}, so the check says {says} about {level}. "
        f"Raise {setting}, or measure t and x from a nearer origin, so that they are smaller numbers."
    )


def scaling_hint(least: float, most: float, span: float, samples: int) -> str | None:
    """For an epsilon that allows errors from `least` to `most`, in a run over which x spans this distance."""
    advice = "To ask for a distance from x*, set max_error in place of epsilon"
    if most > _LOOSE * span:
        return f"this epsilon allows an error of {most:.3g}, while x spans only {span:.3g}. {advice}"
    if samples >= MANY_SAMPLES and least < _STRICT * span:
        return f"this epsilon costs many samples, since it can demand an error below {least:.3g}. {advice}"
    return None


def ends_outside(setup: Setup, final_V: Array | float, epsilon: Array | float) -> Array | bool:
    """For a run, or several, on whose last interval V <= epsilon is not claimed."""
    return setup.trigger.promises & (final_V > epsilon) & (epsilon > 0)


def concavity(setup: Setup) -> str | None:
    """Why the objective is not convex, if that is found before the run, for any time of it."""
    problem = setup.problem
    objective = setup.objective
    p = setup.numbers.p
    t0 = setup.numbers.t0
    advice = (
        "A run could follow a minimum that is only local, so none is started. Track each convex part as a "
        "problem of its own."
    )
    if kink := objective.concave_kink(problem.spec.x0, (t0, problem.settings.get("t_end", t0)), p):
        return (
            f"The objective is not convex: at {place_of(setup, kink.x, kink.t)} it is discontinuous or has a "
            f"concave kink, as min(a, b) has where a = b. {advice}"
        )
    if not (setup.trigger.radii and objective.kkt.inequalities):
        return None
    if place := concave_point_inside(objective, problem.spec.x0, tested_times(problem.settings), p):
        return (
            f"The objective is not convex: at {place_of(setup, *place)}, inside the feasible set, its "
            f"Hessian has a negative eigenvalue. {advice}"
        )
    return None


def failure_text(check: Check) -> str:
    return f"The claim {check.claim} fails {margin_text(check)}."


def blur_of(setup: Setup, totals: Totals) -> tuple[float, float] | None:
    """The largest tolerance where V or the error is compared with its level, and its time, if noticeable."""
    if not setup.trigger.promises:
        return None
    tolerance, t = max((findings.blur for findings in totals.findings), default=(0.0, 0.0))
    is_noticeable = tolerance > NOTICEABLE_ROUNDING * setup.level > 0
    return (tolerance, t) if is_noticeable else None


def _first_phase_alone(setup: Setup) -> bool:
    return setup.trigger.promises and bool(setup.level == 0)


def _diverged(setup: Setup, totals: Totals) -> bool:
    if setup.trigger.promises or not totals.findings or totals.findings[-1].final_error <= 1:
        return False
    return bool(totals.findings[-1].final_V > DIVERGED * max(totals.first_V, setup.numbers.epsilon) > 0)
