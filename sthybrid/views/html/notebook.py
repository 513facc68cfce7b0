"""How models, arcs, results and certificates show in a notebook."""

from typing import TYPE_CHECKING, cast

import numpy as np

from sthybrid.base.settings import is_traced
from sthybrid.core.arc import Arc, record_of
from sthybrid.core.display import Displayed
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.views.html import facts
from sthybrid.views.html.markup import Html, image, table, tag
from sthybrid.views.subjects import view_of

if TYPE_CHECKING:
    from sthybrid.tracking.proofs.certify import Certificate

_MOST = 12
_MOST_FLOWS, _MOST_COLUMNS = 8, 6


def html_of(subject: Displayed) -> str:
    if isinstance(subject, Model):
        parts = _model(subject)
    elif isinstance(subject, Arc):
        parts = _arc(subject)
    elif isinstance(subject, Run):
        badges = facts.badges(subject, subject.certificate)
        parts = [badges, facts.summary_table(subject), facts.checks_table(subject)]
    else:
        certificate = cast("Certificate", subject)
        parts = [tag("p", facts.proof_badge(certificate)), facts.certificate_table(certificate)]
    # The classes keep MathJax from reading a user's dollar signs as mathematics.
    return str(tag("div", *parts, class_="tex2jax_ignore mathjax_ignore"))


def _model(model: Model) -> list[Html]:
    title = tag("b", model.name or model.driver.title)
    description = f": {model.description}" if model.description else ""
    parts = [tag("p", title, description)]
    if view_of(model).lists_dynamics:
        from sthybrid.views.plots.figures import diagram
        from sthybrid.views.style import png

        parts.append(image(png(diagram(model)), "the automaton as a diagram"))
        parts.append(tag("details", tag("summary", "modes and edges"), facts.dynamics_tables(model, 100)))
    if not (is_traced(model.spec.x0) or is_traced(model.spec.p)):
        parts.append(facts.numbers_table(model, _MOST))
    return parts


def _arc(arc: Arc) -> list[Html]:
    """The first and the last flows, each with the state at its start."""
    record = record_of(arc)
    count = len(record.modes)
    names = arc.names[:_MOST_COLUMNS]
    flows = np.arange(count) if count <= _MOST_FLOWS else np.r_[: _MOST_FLOWS - 2, count - 2 : count]
    states = record.seen(record.starts[flows], record.times[flows])[:, : len(names)].tolist()
    rows: list[tuple[object, ...]] = [
        (
            arc.j0 + k,
            *record.times[k : k + 2].tolist(),
            record.mode_names[record.modes[k]],
            *(f"{x:.6g}" for x in state),
            record.edge_names[record.edges[k]] if k < count - 1 else None,
        )
        for k, state in zip(flows, states, strict=True)
    ]
    header = ("j", "from t", "to t", "mode", *(f"{name} at its start" for name in names), "ended by")
    if count > _MOST_FLOWS:
        rows.insert(-2, ("⋮",) * len(header))
    extent = f"t in [{arc.t0:g}, {arc.t_end:g}], j in [{arc.j0}, {arc.j_end}]"
    title = tag("p", tag("b", "hybrid arc"), f" of {facts.listed(list(arc.names), _MOST)}: {extent}")
    return [title, table(header, rows)]
