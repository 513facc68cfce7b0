"""What the plots of a tracking run draw, against the paper's example differentiated by hand."""

import numpy as np
import pytest
from PIL import Image

from sthybrid import ModelError, plot
from sthybrid.views.style import png


def gradient(x, t):
    return x - np.cos(np.pi / 5 * t) + np.cos(2 * np.pi / 5 * t) ** 2 * x * np.exp(x**2 / 2)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label)).get_data()


def test_the_three_panels(paper, panels):
    top, middle, bottom = axes = panels(3)
    assert plot.tracking(paper, axes=axes) is axes
    t, x = line(top, "optimal")
    np.testing.assert_allclose(gradient(x, t), 0, atol=1e-10)
    t, x = line(top, "ideal")
    np.testing.assert_allclose(gradient(x, t), -np.exp(-5 * t), atol=1e-6)
    t, V = line(middle, "V")
    np.testing.assert_allclose(V, gradient(paper.arc(np.minimum(t, 7))[:, 0], t) ** 2 / 2, atol=1e-12)
    t, bound = line(middle, "bound")
    ends = np.flatnonzero(np.isnan(t)) - 1
    np.testing.assert_allclose(t[ends], paper.sample_times[1:])
    np.testing.assert_allclose(bound[ends][paper.table.phase[:-1] == 2], 0.01)
    assert middle.get_yscale() == "log"
    assert not middle.collections
    steps = np.append(line(bottom, "phase 1")[1], line(bottom, "phase 2")[1])
    np.testing.assert_allclose(steps, np.diff(paper.sample_times))
    assert line(bottom, "phase 2")[0][0] == paper.entry_time


def test_violations_are_marked(violated, panels):
    middle = plot.tracking(violated, axes=panels(3))[1]
    t, _ = line(middle, "violated on 4")
    assert (np.searchsorted(violated.sample_times, t) - 1).tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(
        middle.collections[0].get_paths()[0].get_extents().intervalx, violated.table.t[[0, 4]]
    )


def test_one_interval(paper, violated, panels):
    upper, lower = plot.interval(paper, 2, axes=panels(2))
    (tau, V), rate = line(lower, "V"), line(upper, "V′")[1]
    np.testing.assert_allclose(np.gradient(V, tau, edge_order=2), rate, rtol=1e-5)
    phi, psi = line(upper, r"$\phi")[1], line(lower, r"$\psi")[1]
    np.testing.assert_allclose(np.gradient(psi, tau, edge_order=2), phi, atol=1e-5)
    assert phi[-1] == pytest.approx(0, abs=1e-9)
    assert not lower.collections
    lower = plot.interval(violated, axes=panels(2))[1]
    assert "k = 0" in lower.get_xlabel()
    assert lower.collections[0].get_label() == "above the bound"


@pytest.mark.parametrize("k", [-1, 53, 1.0, "3"])
def test_an_interval_that_the_run_lacks_is_refused(paper, k):
    with pytest.raises(ModelError, match="from 0 to 52"):
        plot.interval(paper, k)


def test_other_refusals(run_paper, paper, ax):
    with pytest.raises(ModelError, match="summary"):
        plot.tracking(run_paper(keep="summary"))
    with pytest.raises(ModelError, match="3 axes"):
        plot.tracking(paper, axes=ax)


@pytest.mark.parametrize("changes", [{"t_end": 0}, {"t_end": 0.01}, {"trigger": "periodic", "period": 0.9}])
@pytest.mark.filterwarnings("error", "ignore::sthybrid.RunWarning")
def test_unusual_runs_draw(run_paper, panels, changes):
    result, axes = run_paper(**changes), panels(5)
    axes[0].figure.set_layout_engine("none")
    plot.tracking(result, axes=axes[:3])
    plot.interval(result, axes=axes[3:])
    png(axes[0].figure, 30)
    assert ("the run took no sample" in [text.get_text() for text in axes[1].texts]) == (result.samples == 0)
    assert any(line.get_label().startswith("bound") for line in axes[1].lines) == (result.verdict != "none")


def test_a_long_run_is_thinned(run_paper, panels):
    result = run_paper(epsilon=0, t_end=2.2)
    axes = plot.tracking(result, axes=panels(3))
    assert result.samples > 40_000
    assert max(len(line.get_xdata()) for ax in axes for line in ax.lines) < 17_000
    assert line(axes[1], "V")[1][-1] == pytest.approx(result.final_V)


def test_the_animation_ends_where_the_run_does(paper, ax, tmp_path):
    plot.animation(paper, frames=3, ax=ax).save(tmp_path / "run.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "run.gif") as film:
        assert film.n_frames == 3
    assert [part[-1] for part in line(ax, "sampled")] == pytest.approx([7, paper.state["x"]])
