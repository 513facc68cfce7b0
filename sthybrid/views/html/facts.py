"""Models, results and certificates as HTML tables, for notebooks and for the report."""

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.core.status import has_failed
from sthybrid.tracking.summary import margin_text
from sthybrid.views.html.markup import Html, joined, table, tag
from sthybrid.views.outline import named_formula, outline_of
from sthybrid.views.subjects import view_of

if TYPE_CHECKING:
    from sthybrid.tracking.proofs.certify import Certificate

# Dark enough for white text, and each comes with its word.
_GOOD, _BAD, _NEUTRAL = "#00694C", "#B04500", "#555555"
_LONG_NUMBER = re.compile(r"(?<![\w.])\d+\.\d{5,}(e[-+]\d+)?(?![\w])")


def badges(result: Run, certificate: "Certificate | None" = None) -> Html:
    """The status, the verdict and the certificate at a glance."""
    shown = [_status_badge(result)]
    if (verdict := view_of(result).verdict(result)) is not None:
        words = {
            "holds": (f"{verdict.every} holds: a numerical check", _GOOD),
            "violated": (f"{verdict.some} is violated", _BAD),
            "none": ("no verdict", _NEUTRAL),
        }
        shown.append(_badge(*words[verdict.outcome]))
    if certificate is not None:
        shown.append(proof_badge(certificate))
    return tag("p", *shown)


def _status_badge(result: Run) -> Html:
    if result.status in ("finished", "stopped"):
        return _badge(result.status, _GOOD)
    if has_failed(result.status, result.model):
        return _badge(result.status, _BAD)
    return _badge(result.status, _NEUTRAL)


def proof_badge(certificate: "Certificate") -> Html:
    colour = {"proved": _GOOD, "refuted": _BAD}.get(certificate.outcome, _NEUTRAL)
    return _badge(f"{certificate.outcome} by interval arithmetic", colour)


def summary_table(result: Run) -> Html:
    """The rows of `result.summary()`, and then the warnings."""
    rows: list[list[str]] = []
    for label, text in result.summary_rows(beside_warnings=True):
        if label or not rows:
            rows.append([label, text])
        else:
            rows[-1][1] += f"\n{text}"
    rows = [row for row in rows if row[0] != "checks"]  # they have a table of their own
    if result.status != "finished":
        rows.append(["why it stopped", result.message])
    rows += [["warning", warning] for warning in result.warnings_beside_summary]
    return table((), [(label, _rounded(text)) for label, text in rows])


def _rounded(text: str) -> str:
    """Six digits are enough to read. The saved run has them all."""
    return _LONG_NUMBER.sub(lambda match: f"{float(match[0]):.6g}", text)


def checks_table(result: Run) -> Html:
    checks = view_of(result).checks(result)
    if not checks:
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


def certificate_table(certificate: "Certificate") -> Html:
    rows = [("finding", certificate.message), ("rounding slack", f"{certificate.slack:.2g}")]
    intervals = {"refuted": certificate.refuted_intervals, "undecided": certificate.undecided_intervals}
    return table((), rows + [(f"{word} intervals", listed(k, 12)) for word, k in intervals.items() if k])


def numbers_table(model: Model, most: int) -> Html:
    """Every number and setting in force, with at most `most` in a row."""
    spec = model.spec
    view = view_of(model)
    groups: dict[str, Iterable[tuple[str, object]]] = {
        "start": zip(spec.names, spec.x0.tolist(), strict=True),
        "parameters": zip(spec.parameter_names, spec.p.tolist(), strict=True),
        **view.numbers(model),
        "definitions": [(name, named_formula(function)) for name, function in model.outputs.items()],
        "settings": [(key, _setting(key, value)) for key, value in model.settings.items()],
    }
    rows = view.formula_rows(model, most)
    for label, entries in groups.items():
        texts = [_assignment(name, value) for name, value in entries]
        if texts:
            room = len(texts) if label == "settings" else most
            rows.append((label, listed(texts, room)))
    return table((), rows)


def _setting(key: str, value: object) -> object:
    if key == "t_eval" and isinstance(value, tuple):
        return f"{len(value):,} times"
    if key == "barrier" and callable(value):
        return named_formula(value)
    return value


def _assignment(name: str, value: object) -> str:
    return f"{name} = {value:.10g}" if isinstance(value, float) else f"{name} = {value}"


def dynamics_tables(model: Model, most: int) -> Html:
    """The modes and the edges in full, at most `most` of each."""
    modes, edges, _ = outline_of(model)
    mode_rows = [(m.name, "\n".join(m.flow) or None, m.invariant or None) for m in modes]
    edge_rows = [(e.name or None, e.source, e.target, e.condition, "\n".join(e.reset) or None) for e in edges]
    tables = [table(("mode", "flow", "invariant"), first_rows(mode_rows, most))]
    if edges:
        tables.append(table(("edge", "from", "to", "when", "reset"), first_rows(edge_rows, most)))
    return joined(tables)


def listed(entries: Sequence[object], most: int) -> str:
    text = ", ".join(map(str, entries[:most]))
    if len(entries) > most:
        text += f", and {len(entries) - most:,} more"
    return text


def first_rows(rows: Sequence[Sequence[object]], most: int) -> Sequence[Sequence[object]]:
    if len(rows) <= most:
        return rows
    return [*rows[:most], (f"and {len(rows) - most:,} more",)]


def _badge(text: str, colour: str) -> Html:
    shape = "display:inline-block;line-height:1.4;border-radius:4px;padding:2px 8px;margin:2px 6px 2px 0"
    return tag("span", text, style=f"background:{colour};color:#fff;{shape}")
