"""Models, results and certificates as HTML tables, for notebooks and for the report."""

import re
from collections.abc import Iterable
from typing import Any

from sthybrid.core.status import has_failed
from sthybrid.tracking.problem import TrackingProblem
from sthybrid.tracking.result import TrackingResult
from sthybrid.tracking.summary import margin_text
from sthybrid.views.html.markup import Html, joined, table, tag
from sthybrid.views.outline import formula, outline_of

# Dark enough for white text, and each comes with its word.
_GOOD, _BAD, _NEUTRAL = "#00694C", "#B04500", "#555555"


def badges(result: Any, certificate: Any = None) -> Html:
    """The status, the verdict and the certificate at a glance."""
    colour = (
        _GOOD
        if result.status in ("finished", "stopped")
        else _NEUTRAL
        if not has_failed(result.status, result.model)
        else _BAD
    )
    shown = [_badge(result.status, colour)]
    if isinstance(result, TrackingResult) or result.claims:
        each, some = ("the bound",) * 2 if isinstance(result, TrackingResult) else ("every claim", "a claim")
        words = {
            "holds": (f"{each} holds: a numerical check", _GOOD),
            "violated": (f"{some} is violated", _BAD),
            "none": ("no verdict", _NEUTRAL),
        }
        shown.append(_badge(*words[result.verdict]))
    if certificate is not None:
        shown.append(proof_badge(certificate))
    return tag("p", *shown)


def proof_badge(certificate: Any) -> Html:
    colour = {"proved": _GOOD, "refuted": _BAD}.get(certificate.outcome, _NEUTRAL)
    return _badge(f"{certificate.outcome} by interval arithmetic", colour)


def summary_table(result: Any) -> Html:
    """The rows of `result.summary()`, and then the warnings."""
    rows: list[list[str]] = []
    for label, text in result.summary_rows(beside_warnings=True):
        if label or not rows:
            rows.append([label, text])
        else:
            rows[-1][1] += f"\n{text}"
    rows = [row for row in rows if row[0] != "checks"]  # they have a table of their own
    rows += [["why it stopped", result.message]] * (result.status != "finished")
    rows += [["warning", warning] for warning in result.warnings_beside_summary]
    # Six digits are enough to read. The saved run has them all.
    rounded = lambda text: re.sub(
        r"(?<![\w.])\d+\.\d{5,}(e[-+]\d+)?(?![\w])", lambda m: f"{float(m[0]):.6g}", text
    )
    return table((), [(label, rounded(text)) for label, text in rows])


def checks_table(result: Any) -> Html:
    if not (checks := getattr(result, "checks", ())):
        return Html()
    rows = (
        (
            check.claim,
            "holds" if check.holds else _badge("FAILS", _BAD),
            margin_text(check),
        )
        for check in checks
    )
    return table(("numerical check", "outcome", "at its worst"), rows)


def certificate_table(certificate: Any) -> Html:
    rows = [("finding", certificate.message), ("rounding slack", f"{certificate.slack:.2g}")]
    intervals = {"refuted": certificate.refuted_intervals, "undecided": certificate.undecided_intervals}
    return table((), rows + [(f"{word} intervals", listed(k, 12)) for word, k in intervals.items() if k])


def numbers_table(model: Any, most: int) -> Html:
    """Every number and setting in force, with at most `most` in a row."""
    own = model.spec
    pairs: dict[str, Iterable[tuple[str, Any]]] = {
        "start": zip(own.names, own.x0.tolist(), strict=True),
        "parameters": zip(own.parameter_names, own.p.tolist(), strict=True),
    }
    rows = []
    if isinstance(model, TrackingProblem):
        rows.append(("objective", formula(model.objective, "a Python function")))
        texts = [formula(f, "a Python function") for f in (*model.equalities, *model.inequalities)]
        rows += [("constraints", listed(texts, most))] * bool(texts)
        pairs["bounds"] = model.bounds.items()
        if own.box is not None:
            ranges = (f"[{low:.10g}, {high:.10g}]" for low, high in own.box.T)
            pairs["region"] = zip(own.names, ranges, strict=True)
    shown = lambda key, x: formula(x, "a Python function") if key == "barrier" and callable(x) else x
    pairs["definitions"] = ((name, formula(f, "a Python function")) for name, f in model.outputs.items())
    rows += [(f"claim {k}", formula(f, "a Python function")) for k, f in getattr(model, "claims", {}).items()]
    brief = lambda key, x: f"{len(x):,} times" if key == "t_eval" and isinstance(x, tuple) else shown(key, x)
    pairs["settings"] = ((key, brief(key, x)) for key, x in model.settings.items())
    for label, entries in pairs.items():
        texts = [f"{name} = {f'{x:.10g}' if isinstance(x, float) else x}" for name, x in entries]
        rows += [(label, listed(texts, max(most, len(texts) * (label == "settings"))))] * bool(texts)
    return table((), rows)


def dynamics_tables(model: Any, most: int) -> Html:
    """The modes and the edges in full, at most `most` of each."""
    modes, edges, _ = outline_of(model)
    mode_rows = [(m.name, "\n".join(m.flow) or None, m.invariant or None) for m in modes]
    edge_rows = [(e.name or None, e.source, e.target, e.condition, "\n".join(e.reset) or None) for e in edges]
    tables = [table(("mode", "flow", "invariant"), first_rows(mode_rows, most))]
    if edges:
        tables.append(table(("edge", "from", "to", "when", "reset"), first_rows(edge_rows, most)))
    return joined(tables)


def listed(entries: list[Any], most: int) -> str:
    left = len(entries) - most
    return ", ".join(map(str, entries[:most])) + f", and {left:,} more" * (left > 0)


def first_rows(rows: list[Any], most: int) -> list[Any]:
    return rows[:most] + [(f"and {len(rows) - most:,} more",)] * (len(rows) > most)


def _badge(text: str, colour: str) -> Html:
    shape = "display:inline-block;line-height:1.4;border-radius:4px;padding:2px 8px;margin:2px 6px 2px 0"
    return tag("span", text, style=f"background:{colour};color:#fff;{shape}")
