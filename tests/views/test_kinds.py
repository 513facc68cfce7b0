"""A kind of model that the tables of views, sweeps and formats lack."""

import warnings
from dataclasses import dataclass

import pytest

from sthybrid import ModelError, check_lyapunov, plot, save_run, sweep
from sthybrid.base import settings
from sthybrid.core.arc import Arc, held_arc
from sthybrid.core.driver import Driver
from sthybrid.core.model import Model
from sthybrid.core.run import Run
from sthybrid.studies.comparison import Comparison
from sthybrid.teaching.workbench import outcome
from sthybrid.views.html.report import report_of
from sthybrid.views.kinds.plain import View
from sthybrid.views.kinds.table import VIEWS
from sthybrid.views.plots.comparison import comparison_figure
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


def test_its_terms_are_neutral(replayed, ball):
    plain, own = report_of(replayed(ball.arc), None, {}), report_of(ball, None, {})
    for words in ("differential equation of one mode", "an edge fires"):
        assert words in own and words not in plain


def test_it_has_the_shared_json_and_an_outcome(replayed, ball):
    run = replayed(ball.arc)
    data = run.to_dict()
    assert (data["kind"], data["state"]) == ("replay", {"h": 2.0, "v": 0.0})
    assert data.keys() < ball.to_dict().keys()
    assert "Verdict" not in outcome(run)


def test_a_missing_entry_is_named(replayed, ball, tmp_path):
    run = replayed(ball.arc)
    with pytest.raises(ModelError, match="'replay' has no columns for a sweep.*studies/plan.py"):
        sweep(run.model, grid={"h": [1, 2]}, t_end=1)
    with pytest.raises(ModelError, match="'replay' has no format.*runs/kinds/table.py"):
        save_run(run, tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.raises(ModelError, match="'replay' has no outline.*views/kinds/table.py"):
        plot.automaton(run)
    with pytest.raises(ModelError, match="'replay' has no figure of a comparison.*views/kinds/table.py"):
        comparison_figure(Comparison("finished", {"own": run}, {}, None, None))
    with pytest.raises(ModelError, match="an automaton or a loop"):
        check_lyapunov(run, lambda x: x["h"])


def test_missing_settings_are_named():
    class Unlisted(Model):
        kind = "unlisted"

    with pytest.raises(ModelError, match="'unlisted' has no settings.*base/settings.py"):
        Unlisted(1.0, None, "", "")


def test_a_held_arc_is_constant_between_its_jumps(replayed):
    arc = held_arc(("h", "v"), [0, 1, 2], [[1, 2], [3, 4], [5, 6]], 2.3)
    assert arc([0.5, 1, 2.3]).tolist() == [[1, 2], [3, 4], [5, 6]]
    assert arc(1, side="before").tolist() == [1, 2]
    assert (arc.jump_times.tolist(), arc.jump_edges) == ([1, 2], ["step", "step"])
    assert arc.restrict(t=(0.5, 1.5)).after.tolist() == [[3, 4]]
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        assert "figure.png" in figures_of(replayed(arc))


def test_a_held_arc_may_end_on_a_jump_or_keep_only_its_jumps():
    arc = held_arc(("x",), [0, 1], [[1], [2]], 1)
    assert arc.to_numpy(1)[2].ravel().tolist() == [1, 1, 2]
    with pytest.raises(ModelError, match="kept only its jumps"):
        held_arc(("x",), [0, 1], [[1], [2]], 1, dense=False)(0.5)


@pytest.mark.parametrize(
    ("times", "states"), [([], []), ([0, 1], [[1]]), ([1, 0], [[1], [2]]), ([0, 3], [[1], [2]])]
)
def test_a_held_arc_refuses_rows_that_do_not_fit(times, states):
    with pytest.raises(ModelError, match="held arc"):
        held_arc(("x",), times, states, 2)
