"""A kind of model that the table of views lacks."""

import warnings
from dataclasses import dataclass

import pytest

from sthybrid import ModelError, plot
from sthybrid.base import settings
from sthybrid.core.arc import Arc
from sthybrid.core.driver import Driver
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.views.html.report import report_of
from sthybrid.views.kinds.plain import View
from sthybrid.views.kinds.table import VIEWS
from sthybrid.views.plots.figures import figures_of


class ReplayDriver(Driver):
    title = "replay"
    run = resumed = key_of_functions = None

    def arcs(self, result):
        return {"arc": result.recorded}


class Replay(Model):
    kind = "replay"
    driver = ReplayDriver()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReplayRun(Run):
    recorded: Arc | None

    def summary_rows(self, beside_warnings=False):
        return [("replayed", "three bounces")]


@pytest.fixture
def replayed(monkeypatch):
    monkeypatch.setitem(settings.TABLES, "replay", settings.TABLES["automaton"])
    model = Replay({"h": 2.0, "v": 0.0}, None, "", "")
    return lambda arc: ReplayRun(
        status="finished", message="", t=2.3, state=model.state, warnings=(), model=model, recorded=arc
    )


def test_it_gets_plain_figures_and_a_report(replayed, ball):
    run = replayed(ball.arc)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        figures = figures_of(run)
    assert list(figures) == ["figure.png", "domain.png", "phase.png"]
    assert figures["figure.png"] == figures_of(ball, ("domain.png", "phase.png"))["figure.png"]
    page = report_of(run, None, figures)
    assert "three bounces" in page and 'id="explorer"' in page
    assert "three bounces" in run._repr_html_()
    assert "h = 2" in run.model._repr_html_()


def test_without_an_arc_it_still_gets_a_report(replayed):
    run = replayed(None)
    assert figures_of(run) == {}
    assert "three bounces" in report_of(run, None, {})


def test_it_has_no_diagram(replayed, ball):
    with pytest.raises(ModelError, match="A diagram is drawn from"):
        plot.automaton(replayed(ball.arc))


def test_one_entry_changes_how_it_is_shown(replayed, ball, monkeypatch):
    class ReplayView(View):
        def terms(self, result):
            return {"replay": "A run that was recorded."}

    monkeypatch.setitem(VIEWS, "replay", ReplayView())
    assert "A run that was recorded." in report_of(replayed(ball.arc), None, {})
