"""Labels, line styles, sizes and the bifurcation diagram; and a real notebook."""

import matplotlib
import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import same_color
from matplotlib.image import imread

import sthybrid
from sthybrid import Automaton, Edge, Mode, ModelError, load, plot, simulate
from sthybrid.cli.main import main


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("draw", "names"), [(plot.flows, "h"), (plot.jumps, "h"), (plot.phase, "hv"), (plot.domain, "")]
)
def test_two_runs_follow_the_colour_cycle(draw, names):
    ax = pyplot.subplots()[1]
    ax.set_prop_cycle(color=["purple", "olive", "teal"])
    for e in (0.5, 0.8):
        draw(
            simulate(load("bouncing-ball"), parameters={"e": e}, t_end=1.5),
            *names,
            ax=ax,
            label=f"e = {e}",
            lw=3,
        )
    lines = ax.get_legend_handles_labels()[0]
    assert [(line.get_color(), line.get_linewidth()) for line in lines if "e =" in line.get_label()] == [
        ("purple", 3),
        ("olive", 3),
    ]
    assert {"e = 0.5", "e = 0.8"} <= set(legend(ax)) and ax.plot([], [])[0].get_color() == "teal"


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("tracking", "paper"),
        ("interval", "paper"),
        ("phase", "relative-error"),
        ("loop", "relative-error"),
        ("claim", "relative-error"),
        ("arc", "thermostat"),
    ],
)
@pytest.mark.slow
def test_every_plot_takes_a_label_and_a_style(name, model):
    with matplotlib.rc_context({"font.size": 20}):
        ax = np.ravel(
            getattr(plot, name)(simulate(load(model), t_end=1), label="mine", color="purple", ls=":")
        )[0]
    own = [line for line in ax.lines if line.get_label().startswith("mine")]
    assert own and all(same_color(line.get_color(), "purple") and line.get_linestyle() == ":" for line in own)
    assert legend(ax)[0].startswith("mine") and ax.get_legend().get_texts()[0].get_fontsize() == 18
    with pytest.raises(ModelError, match="Did you mean 'color'"):
        getattr(plot, name)(None, colour="red")


def test_the_usual_figure_keeps_what_jumps_and_takes_a_size(tmp_path):
    kick = Edge("on", every=1, reset=lambda x: x.at[7].add(1))
    result = simulate(Automaton(state=np.ones(8), modes={"on": Mode(lambda x: -x)}, edges=[kick]), t_end=2.5)
    assert [ax.get_ylabel() for ax in result.plot().axes][-1] == "x[7]"
    figure = result.plot("x[6]", figsize=(3.5, 2.5))
    assert [ax.get_ylabel() for ax in figure.axes] == ["x[6]"] and figure.get_size_inches().tolist() == [
        3.5,
        2.5,
    ]
    assert main(["run", "bouncing-ball", "--show", "v", "--figsize", "4,2", "--out", str(tmp_path)]) == 0
    assert imread(tmp_path / "figure.png").shape[:2] == (300, 600)
    assert main(["run", "bouncing-ball", "--show", "w", "--out", str(tmp_path)]) == 2


def test_the_phase_plane_marks_sliding():
    result = simulate(load("dry-friction"))
    (band,) = (line for line in plot.phase(result).lines if line.get_label() == "sliding")
    speeds = band.get_ydata()[~np.isnan(band.get_ydata())]
    assert len(speeds) and speeds == pytest.approx(result.arc(result.sliding[0].mean())[1], abs=1e-9)


def test_a_bifurcation_diagram_of_the_logistic_map():
    step = Edge("on", every=1, reset=lambda x, t, p: p["r"] * x * (1 - x))
    model = Automaton(state=0.3, parameters={"r": 2.0}, modes={"on": Mode()}, edges=[step], t_end=200)
    points, failed = plot.bifurcation(model, {"r": [2.5, 3.2, 5]}).lines
    r, x = points.get_data()
    assert x[r == 2.5] == pytest.approx(0.6) and failed.get_xdata().tolist() == [5]
    assert np.unique(x[r == 3.2].round(9)) == pytest.approx(
        (4.2 + np.array([-1, 1]) * np.sqrt(0.2 * 4.2)) / 6.4
    )


def test_a_sweep_has_columns_for_definitions_and_functions(tmp_path, capsys):
    text = 'kind = "automaton"\nparameters.a = 1\nstate.x = 0\ndefine.y = "a*x"\n'
    text += 'modes.on.flow.x = "a"\nrun.t_end = 2'
    (path := tmp_path / "ramp.toml").write_text(text)
    columns = {
        "end": "y",
        "early": lambda run: run.arc(0.5),
        "broken": lambda run: 1 / (run.model.parameters["a"].item() - 3),
    }
    good, bad = sthybrid.sweep(load(path), grid={"a": [2, 3]}, columns=columns).rows
    assert [good[name] for name in columns] == pytest.approx([8, 1, -1]) and good["message"] is None
    assert bad["broken"] is None and "ZeroDivisionError" in bad["message"] and bad["end"] == pytest.approx(18)
    command = [
        "sweep",
        str(path),
        "--grid",
        "a=2,3",
        "--column",
        "y",
        "--plot",
        "final.y",
        "--out",
        str(tmp_path / "out"),
    ]
    assert main(command) == main(command) == 0 and "2 resumed" in capsys.readouterr().out
    with pytest.raises(ModelError, match="no definition or output 'z'"):
        sthybrid.sweep(load(path), grid={"a": [2]}, columns=["z"])


@pytest.mark.slow
def test_a_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = [
        "from sthybrid import *\nimport sympy\nball = load('bouncing-ball')\nsimulate(ball).plot()",
        "figure = simulate(ball).plot()",
        "simulate(ball, e=0.5)",
        "s = sympy.Symbol('s')\n"
        "mode = lambda *more: Mode(sympy.lambdify(s, sympy.exp(-s), *more))\n"
        "run = lambda *more: simulate(Automaton(state=1.0, modes={'on': mode(*more)}), t_end=1)\n"
        "run()",
        "print(run('jax').state)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.NotebookClient(notebook, timeout=300, allow_errors=True).execute()
    outputs = [cell.outputs for cell in notebook.cells]
    assert [sum("image/png" in shown.get("data", {}) for shown in own) for own in outputs[:2]] == [1, 1]
    for own, advice in zip(outputs[2:], ('parameters={"e": ...}', 'expression, "jax")'), strict=False):
        text = "\n".join(own[-1].traceback)
        assert advice in text and len(text.splitlines()) < 8
    # If compiling is slow, a notice on stderr comes first.
    printed = "".join(shown.text for shown in outputs[4] if shown.get("name") == "stdout")
    assert float(printed) == pytest.approx(np.log(1 + np.e))


def test_markersize_reaches_the_markers_of_jumps(ball, ax):
    plot.flows(ball, "h", "v", ax=ax, markersize=2)
    assert {line.get_markersize() for line in ax.lines if line.get_marker() != "None"} == {2}
