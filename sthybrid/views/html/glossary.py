"""The terms of a report, for a reader who has not seen the manual."""

from collections.abc import Mapping

from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.setup import trigger_of
from sthybrid.views.html.markup import Html, tag

ARC_TERMS = {
    "flow": "The stretch of time between two jumps.",
    "jump": "An instant at which the state may change at once.",
    "j": "The number of jumps so far. The pairs (t, j) of a run form its hybrid time domain.",
}
AUTOMATON_TERMS = ARC_TERMS | {
    "flow": "A stretch of time in which the state follows the differential equation of one mode.",
    "jump": "An instant at which an edge fires. It may change the mode and reset the state.",
}
_STEP = {"step": "The time from one sample to the next."}
LOOP_TERMS = {
    "sampled": "The loop in which the control is computed at each sample, and held until the next.",
    "ideal": "The same loop with the control computed continuously, from the same start.",
} | _STEP
CLAIM_TERMS = {
    "claim": "A condition that should hold along the whole run. It is checked numerically, and not proved.",
    "margin": "How far a claim is from failing. That of a ≤ b is b − a.",
}


def glossary_of(terms: Mapping[str, str]) -> Html:
    entries = []
    for term, text in terms.items():
        entries += [tag("dt", term), tag("dd", text)]
    return tag("dl", *entries)


def tracking_terms(problem: TrackingProblem) -> dict[str, str]:
    trigger = trigger_of(problem)
    optimal = "The minimiser of the objective f(x, t) at each time t."
    if problem.equalities or problem.inequalities:
        optimal += " It is sought among the points that satisfy the constraints."
    lyapunov = "The Lyapunov function |∇f|²/2, half the squared size of the gradient in x. It is 0 at x*. "
    if problem.equalities:
        lyapunov += "With equality constraints, the gradient is that of the Lagrangian. "
    if problem.inequalities:
        lyapunov += "Inequalities add a barrier to f, which moves that zero inwards. "
    terms = {
        "optimal, x*": optimal,
        "ideal": "The Newton flow, whose velocity is computed continuously. "
        "It makes the gradient of f decay exponentially, at the rate alpha.",
        "sampled": "The state x of this run. Its velocity is computed at a sample, and held until the next. "
        "Interval k runs from sample k to sample k + 1, and the trigger is the rule that ends it.",
        **_STEP,
        "V": lyapunov + "V′ is its derivative in time.",
    }
    if trigger.bounds_rate:
        terms["φₖ"] = (
            "The upper bound on V′ in interval k, a polynomial in time that is computed at sample k."
        )
        terms["ψₖ"] = "The upper bound on V in interval k. It is V at sample k plus the integral of φₖ."
    if trigger.promises:
        terms["bound"] = "What the trigger promised at a sample for the interval that follows."
        terms["margin"] = "The bound minus the value that it bounds. A negative margin is a violation."
    if "max_error" in problem.settings:
        terms["max_error"] = "The distance |x − x*| that the run should reach, and then stay within."
    elif "epsilon" in problem.settings:
        terms["ε, epsilon"] = "The level of V that the run should reach, and then stay under."
    if trigger.promises:
        terms["phase"] = (
            "In phase 1 (approach) the run has yet to reach that goal. In phase 2 (hold) it keeps it."
        )
    return terms
