"""What the plots of arcs and automata draw, against closed forms."""

import itertools

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg

from sthybrid import Arc, Automaton, Edge, Mode, ModelError, load, plot, simulate
from sthybrid.core.arc import Record
from sthybrid.core.pieces import Pieces
from sthybrid.views import lines
from sthybrid.views.style import new_figure, png

G, E = 9.81, 0.7
SPEEDS = np.sqrt(2 * G * 2) * E ** np.arange(4)  # at each bounce
BOUNCES = np.cumsum([SPEEDS[0], *2 * SPEEDS[1:3]]) / G


def drawn(ax, linestyle):
    """The points of all lines of this style."""
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_linestyle() == linestyle])


def strokes(points):
    parts = np.split(points, np.flatnonzero(np.isnan(points[:, 0])))
    return [part[~np.isnan(part[:, 0])] for part in parts if not np.isnan(part[:, 0]).all()]


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def zigzag(values, names=("x",)):
    count = len(values)
    x, count = values.reshape(len(values), -1), len(values) - 1
    t, zeros = np.arange(count + 1.0), np.zeros(count, int)
    pieces = Pieces(t[:-1], t[1:], np.arange(count), np.stack([x[:-1], x[1:]], axis=1))
    return Arc(
        tuple(names), Record(t, x[:-1], x[1:], np.arange(count) % 2, ("a", "b"), zeros[1:], ("e",), pieces)
    )


def test_flows_are_solid_and_jumps_are_dashed_between_marked_ends(ball, ax):
    assert plot.flows(ball, "v", ax=ax) is ax
    flows = strokes(drawn(ax, "-"))
    for flow, start, speed in zip(flows, [0, *BOUNCES], [0, *SPEEDS[1:]], strict=True):
        np.testing.assert_allclose(flow[:, 1], speed - G * (flow[:, 0] - start), atol=1e-8)
    before, after = np.column_stack([BOUNCES, -SPEEDS[:3]]), np.column_stack([BOUNCES, SPEEDS[1:]])
    np.testing.assert_allclose(strokes(drawn(ax, "--")), np.stack([before, after], axis=1))
    hollow, filled, _ = (line for line in ax.lines if line.get_marker() == "o")
    assert hollow.get_markerfacecolor() == "white" != filled.get_markerfacecolor()
    np.testing.assert_allclose([hollow.get_xydata(), filled.get_xydata()], [before, after])


def test_against_j_a_flow_is_vertical_and_reaches_the_apex(ball, ax):
    plot.jumps(ball.arc.restrict(j=(1, 2)), "h", ax=ax)
    for j, flow in zip((1, 2), strokes(drawn(ax, "-")), strict=True):
        assert set(flow[:, 0]) == {j}
        assert flow[:, 1].max() == pytest.approx(2 * E ** (2 * j), rel=1e-4)


def test_the_domain_has_one_interval_for_each_j(ball, ax):
    plot.domain(ball, ax=ax)
    times = [0, *BOUNCES, 2.3]
    expected = [[(times[j], j), (times[j + 1], j)] for j in range(4)]
    np.testing.assert_allclose(strokes(drawn(ax, "-")), expected)


def test_the_arc_over_t_and_j(ball, ax):
    space = plot.arc(ball, "h", ax=new_figure().add_subplot(projection="3d"))
    t, j, h = next(line for line in space.lines if line.get_label() == "flow").get_data_3d()
    tau = t[j == 1] - BOUNCES[0]
    np.testing.assert_allclose(h[j == 1], SPEEDS[1] * tau - G * tau**2 / 2, atol=1e-8)
    with pytest.raises(ModelError, match="3d"):
        plot.arc(ball, ax=ax)


def test_the_timeline_has_a_bar_for_each_stay(ball, ax):
    plot.modes(simulate(ball.model, t_end=5), ax=ax)
    bars = [[path.get_extents().intervalx for path in row.get_paths()] for row in ax.collections]
    zeno = BOUNCES[0] * (1 + E) / (1 - E)
    np.testing.assert_allclose(bars, [[(0, zeno)], [(zeno, 5)]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["air", "rest"]


def test_the_phase_plane_shades_the_invariant_and_the_guard(ball, ax):
    plot.phase(ball, ax=ax)
    h, v = np.meshgrid(ball.figure_cache.data[0].x, ball.figure_cache.data[0].y)
    assert np.array_equal(ball.figure_cache.data[0].flow_set, h >= 0)
    assert np.array_equal(ball.figure_cache.data[0].jump_set, (h <= 0) & (v < 0))
    flow_set, jump_set = (shade.get_paths()[0] for shade in ax.collections)
    probes = [(1, 0), (-0.1, -3), (-0.1, 3)]
    assert flow_set.contains_points(probes).tolist() == [True, False, False]
    assert jump_set.contains_points(probes).tolist() == [False, True, False]
    assert {"flow set of air", "jump set of air"} <= set(labels(ax))


def test_sets_without_area_are_curves_and_moving_sets_say_so(ax):
    ring = Edge("m", "m", guard=lambda x: jnp.abs(x[0] ** 2 + x[1] ** 2 - 1) <= 1e-9, reset=lambda x: 0.3 * x)
    rising = Edge("m", "m", crossing=lambda x, t, p: x[1] - 0.5 - p * t, direction="up")
    spiral = Mode(lambda x: jnp.array([0.3 * x[0] - x[1], x[0] + 0.3 * x[1]]))
    model = Automaton(state=[0.2, 0.0], modes={"m": spiral}, edges=[ring, rising], parameters=0.0, t_end=14)
    plot.phase(result := simulate(model), ax=ax)
    x, y = result.figure_cache.data[None].jump_rim[~np.isnan(result.figure_cache.data[None].jump_rim[:, 0])].T
    on_ring, on_line = abs(np.hypot(x, y) - 1) < 1e-3, abs(y - 0.5) < 1e-9
    assert not result.figure_cache.data[None].jump_set.any()
    assert (on_ring | on_line).all()
    assert on_ring.sum() > 300
    # y rises only where x + 0.3 y > 0.
    assert x[on_line & ~on_ring].min() == pytest.approx(-0.15, abs=0.02)
    assert "jump set" in labels(ax)
    assert "jump set at the start" in labels(plot.phase(simulate(model, parameters=0.01), ax=ax))


def test_a_long_run_is_thinned_and_keeps_its_extremes(ax):
    values = np.random.default_rng(0).normal(size=(100_002, 1))
    values[[12_345, 67_891]] = [[9.0], [-8.0]]
    plot.flows(zigzag(values), ax=ax)
    assert sum(len(line.get_xdata()) for line in ax.lines) < 10_000
    assert {(12_345, 9.0), (67_891, -8.0)} <= set(map(tuple, drawn(ax, "-")))
    timeline = plot.modes(zigzag(values), ax=new_figure().add_subplot())
    assert [len(row.get_paths()) for row in timeline.collections] == [1, 1]


def test_a_choice_of_intervals_has_the_wanted_and_the_long_ones():
    steps = np.ones(100_000)
    steps[54_321] = 1000
    chosen = lines.chosen(np.append(0, np.cumsum(steps)), 1000, [777])
    assert len(chosen) <= 1000
    assert {0, 777, 54_321, 99_999} <= set(chosen)


def test_a_title_clears_the_legend(ball, ax):
    title = plot.phase(ball, ax=ax).set_title("a title")
    FigureCanvasAgg(ax.figure).draw()
    assert title.get_window_extent().y0 > max(text.get_window_extent().y1 for text in ax.get_legend().texts)


def test_a_hundred_variables(ax):
    arc = zigzag(np.arange(300.0).reshape(3, 100), [f"x[{k}]" for k in range(100)])
    assert "6 of 100 variables" in labels(plot.flows(arc, ax=ax))
    assert set(drawn(plot.flows(arc, "x[99]", ax=new_figure().add_subplot()), "-")[[0, -1], 1]) == {99, 299}


@pytest.mark.parametrize(
    "changes", [{"t_end": 0}, {"t_end": 0.1}, {"keep": "jumps"}, {"state": {"h": -1, "v": 1}}]
)
@pytest.mark.filterwarnings("error", "ignore::sthybrid.RunWarning")
def test_unusual_runs_draw_and_say_what_they_are(ball, changes):
    result, figure = simulate(ball.model, **changes), new_figure((12, 8))
    figure.set_layout_engine("none")
    axes = [figure.add_subplot(2, 3, k + 1, projection="3d" if k == 5 else None) for k in range(6)]
    for draw, ax in zip(
        (plot.flows, plot.jumps, plot.phase, plot.domain, plot.modes, plot.arc), axes, strict=True
    ):
        assert draw(result, ax=ax) is ax
    png(figure, 30)
    assert ("only the jumps were kept" in labels(axes[0])) == ("keep" in changes)
    assert any(line.get_linestyle() == "-" for line in axes[0].lines) == ("keep" not in changes)
    assert ("stopped: blocked" in labels(axes[0])) == ("state" in changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ball, ax: plot.flows(simulate(ball.model, keep="summary"), ax=ax), 'keep="arc"'),
        (lambda ball, ax: plot.flows(ball, "hh", ax=ax), "Did you mean 'h'"),
        (lambda ball, ax: plot.flows(ball, ax), "pass axes by keyword"),
        (lambda ball, ax: plot.flows(ball.model, ax=ax), "result of simulate"),
        (lambda ball, ax: plot.phase(ball, "h", ax=ax), "two different variables"),
        (lambda ball, ax: plot.phase(ball, mode="aire", ax=ax), "Did you mean 'air'"),
        (lambda ball, ax: plot.tracking(ball), "tracking problem"),
        (lambda ball, ax: plot.automaton(ball.arc, ax=ax), "from a model"),
    ],
)
def test_refusals(ball, ax, call, message):
    with pytest.raises(ModelError, match=message):
        call(ball, ax)


def test_the_diagram_shows_formulas_and_the_names_of_functions(ax):
    said = lambda model: {text.get_text() for text in plot.automaton(model, ax=ax).texts}
    assert {"air", "v′ = -g", "h ≥ 0", "h ≤ 0 and v < 0", "v⁺ = -e*v", "settle"} <= said(
        load("bouncing-ball")
    )
    assert {"approach", "hold", "φₖ(t) ≥ 0", "ψₖ(t) ≥ ε"} <= said(load("paper"))
    edge = Edge("m", "m", crossing=lambda x: x, direction="down")
    assert {"x′ = sin(x)"} <= said(Automaton(state=0, modes={"m": Mode(jnp.sin)}, edges=[edge]))


@pytest.mark.parametrize("count", [4, 30])
def test_no_two_labels_of_a_diagram_overlap(count):
    names = [f"mode number {k}" for k in range(count)]
    edges = [Edge(a, b, guard=jnp.any, reset=jnp.negative, name=a + b) for a in names[:4] for b in names[:4]]
    figure = new_figure((16, 9))
    ax = plot.automaton(
        Automaton(state=0, modes=dict.fromkeys(names, Mode()), edges=edges), ax=figure.add_subplot()
    )
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent().padded(-1) for text in ax.texts]
    assert len(boxes) > 30
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.filterwarnings("error")
def test_users_text_is_not_mathematics(hostile):
    settings, figure = dict(matplotlib.rcParams.copy().find_all("^(?!backend)")), new_figure((12, 8))
    flows, modes, phase, diagram = figure.subplots(2, 2).ravel()
    plot.flows(hostile.arc.transform(lambda x: {"$\\nonsense{$": x["h"], "_v": x["_v"]}), ax=flows)
    plot.modes(hostile, ax=modes)
    plot.phase(hostile, ax=phase)
    plot.automaton(hostile, ax=diagram)
    png(figure, 30)  # mathtext would refuse \nonsense
    assert "_v" in labels(flows)
    assert dict(matplotlib.rcParams.copy().find_all("^(?!backend)")) == settings


def test_no_flow_crosses_a_jump_set_of_its_own_colour(ax):
    plot.phase(result := simulate(load("unstable-switching")), ax=ax)
    flows = {line.get_label(): line for line in ax.lines}
    for mode, (name, axis) in enumerate((("tall", 0), ("wide", 1))):
        path, rim = flows[f"flow in {name}"].get_xydata(), result.figure_cache.data[mode].jump_rim
        assert np.nanmax(np.abs(rim[:, axis])) < 1e-9
        assert np.nanmin(path[1:, axis] * path[:-1, axis]) > -1e-9
        entry = ax.get_legend().legend_handles[labels(ax).index(f"jump set of {name}")]
        assert entry.get_color() == flows[f"flow in {name}"].get_color()


def test_many_jumps_that_leave_a_variable_alone_get_no_markers():
    tick = Edge("m", "m", every=0.01, reset=lambda x: {"u": -x["u"]})
    model = Automaton(
        state={"v": 0, "u": 1}, modes={"m": Mode(lambda x: {"v": x["u"]})}, edges=[tick], t_end=1.005
    )
    figure = simulate(model).plot()
    hollow = [
        sum(len(line.get_xdata()) for line in ax.lines if line.get_mfc() == "white") for ax in figure.axes
    ]
    pyplot.close(figure)
    assert hollow[:2] == [0, 100]


def test_an_automaton_in_motion(ball, ax):
    moving = plot.animation(ball, "h", frames=5, ax=ax)
    moving.to_jshtml()
    path, *_, clock = moving._func(1.0)
    flight = 1.0 - BOUNCES[0]
    assert path.get_xydata()[-1] == pytest.approx(
        [1, flight * 9.81 * (E * BOUNCES[0] - flight / 2)], abs=1e-4
    )
    assert clock.get_text() == "t = 1, j = 1, mode air"
