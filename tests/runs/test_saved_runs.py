"""Saved runs, and the folders that hold them.

The runs in tests/data are in format version 1, which every later sthybrid must read. Never write them again.
"""

import csv
import dataclasses
import errno
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import diffrax
import jax
import numpy as np
import pytest

from sthybrid import Automaton, Mode, ModelError, certify, load, load_run, plot, save_run, simulate
from sthybrid.cli.main import main
from sthybrid.core.model import Model
from sthybrid.files import folders
from sthybrid.files.folders import MANIFEST, check_folder, digest, write_files
from sthybrid.hybrid.engine.carry import Carry
from sthybrid.runs.document import run_files
from sthybrid.runs.model import read_model, write_model
from sthybrid.runs.numbers import read_tree, write_tree
from sthybrid.views.plots import figures
from sthybrid.views.style import new_figure

DATA = Path(__file__).parents[1] / "data"


ON_LOADING_ONLY = {"certificate", "versions", "figure_cache", "saved_outputs"}


def assert_same(loaded, original):
    """Field by field and bit for bit, so that a field which the format lacks is noticed."""
    if isinstance(original, Model):
        names = ["name", "description", "state", "parameters", "settings", "bounds"]
        for name in names:
            assert_same(getattr(loaded, name, None), getattr(original, name, None))
        assert_same([loaded.spec.given, loaded.spec.box], [original.spec.given, original.spec.box])
    elif dataclasses.is_dataclass(original):
        assert isinstance(loaded, type(original))
        for field in dataclasses.fields(original):
            if field.name not in ON_LOADING_ONLY | {"cause"}:  # which the message holds
                assert_same(getattr(loaded, field.name), getattr(original, field.name))
    elif isinstance(original, Carry) or isinstance(loaded, Carry):  # a loaded one is a dictionary
        named = lambda c: {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(c)}
        assert_same(*(named(c) if isinstance(c, Carry) else c for c in (loaded, original)))
    elif hasattr(original, "keys"):
        assert_same(*([tree[key] for key in sorted(original)] + sorted(tree) for tree in (loaded, original)))
    elif isinstance(original, tuple | list):
        assert isinstance(loaded, tuple) == isinstance(original, tuple)
        for pair in zip(loaded, original, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(loaded, original, strict=True)


def reloaded(result, folder, certificate=None):
    """Through the format alone, without drawing."""
    write_files(folder, run_files(result, certificate))
    return load_run(folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def copy(tmp_path):
    return lambda name: Path(shutil.copytree(DATA / name, tmp_path / name))


@pytest.mark.parametrize(
    "changes", [{}, {"keep": "jumps"}, {"keep": "summary"}, {"t_end": 0}, {"state": {"h": -1, "v": 1}}]
)
def test_an_automaton_run_comes_back_whole(tmp_path, changes):
    result = simulate(load("bouncing-ball"), parameters={"e": 0.5}, **changes)
    loaded = reloaded(result, tmp_path)
    assert_same(loaded, result)
    assert_same(simulate(loaded.model), result)
    assert loaded.versions["jax"] == jax.__version__


@pytest.mark.parametrize("changes", [{}, {"keep": "summary"}, {"t_end": 0}, {"state": {"x": 40}}])
def test_a_tracking_run_comes_back_whole(tmp_path, changes):
    result = simulate(load("paper"), route="closed-form", **{"state": {"x": 2}, "t_end": 1} | changes)
    certificate = None if changes else certify(result)
    loaded = reloaded(result, tmp_path, certificate)
    assert_same(loaded, result)
    assert (loaded.to_dict(), loaded.certificate) == (result.to_dict(), certificate)
    if not changes:
        assert_same(loaded.curves(0.3), result.curves(0.3))


def test_formulas_of_a_loaded_model_follow_their_parameters_unless_they_were_set():
    again = lambda model: read_model(model.kind, json.loads(json.dumps(write_model(model, {}))), {})
    model = load("logistic").replace(
        parameters={"kappa": 2}, bounds={"C_xx": 6.7421875, "m": None}, region=None
    )
    assert_same(again(model), model)
    change = {"parameters": {"mu": 1}}
    assert_same(again(model).replace(**change), model.replace(**change))


class Pair(NamedTuple):
    left: float
    right: np.ndarray


def test_any_tree_of_numbers_is_strict_json():
    tree = {"z": Pair(np.inf, np.array([[1.0, np.nan]])), "$type": {"a": (1e-320, None)}, "list": [{3: -0.1}]}
    back = read_tree(json.loads(json.dumps(write_tree(tree), allow_nan=False)))
    assert_same(back, tree)
    assert (list(back), back["z"].left) == (list(tree), np.inf)


def test_a_solver_object_is_named_and_never_silently_replaced():
    model = load("bouncing-ball").replace(solver=diffrax.Tsit5())
    loaded = read_model("automaton", write_model(model, {}), {})
    assert "Tsit5" in repr(loaded.settings["solver"])
    with pytest.raises(ModelError, match="UnsavedSolver"):
        simulate(loaded, t_end=0.1)


def test_a_python_model_keeps_its_numbers_and_refuses_to_run():
    model = Automaton(
        state=Pair(1.0, np.ones(2)), modes={"m": Mode(lambda x: x)}, parameters=np.eye(2), t_end=1
    )
    loaded = read_model("automaton", write_model(model, {}), {})
    assert_same(loaded, model)
    with pytest.raises(ModelError, match="built in Python"):
        simulate(loaded)


def test_version_1_automata():
    ball = load_run(DATA / "v1-automaton-file")
    np.testing.assert_allclose(ball.jump_times, np.sqrt(4 / 9.81) * np.array([1, 2]))
    np.testing.assert_allclose(ball.arc(0.3), [2 - 9.81 * 0.3**2 / 2, -9.81 * 0.3])
    assert (ball.model.parameters["e"], ball.model.settings["t_end"], ball.versions["sthybrid"]) == (
        0.5,
        1.5,
        "0.1.0",
    )
    ball = load_run(DATA / "v1-automaton-python")
    np.testing.assert_allclose(ball.state["q"], [0.25, 0], atol=1e-12)
    said = lambda *names: [
        t.get_text() for t in plot.phase(ball, *names, ax=new_figure().gca()).get_legend().texts
    ]
    assert "jump set" in said()
    assert "no sets: they need the model's functions" in said("q[1]", "q[0]")


def test_version_1_tracking_runs():
    paper = load_run(DATA / "v1-tracking-file")
    assert (paper.verdict, paper.violated_intervals, paper.certificate.outcome) == (
        "violated",
        [0, 1],
        "refuted",
    )
    assert paper.table.V[0] == pytest.approx((1 + 2 * np.e**2) ** 2 / 2)
    sine = load_run(DATA / "v1-tracking-python")
    assert sine.ideal(0.5) == pytest.approx(np.sin(0.5) + np.exp(-1))
    tau, V = plot.interval(sine, 0, axes=new_figure().subplots(2))[1].lines[0].get_data()
    np.testing.assert_allclose(V, (1 - tau - np.sin(tau)) ** 2 / 2)
    for needs_the_model in (lambda: sine.curves(0.5), lambda: certify(sine)):
        with pytest.raises(ModelError, match="built in Python"):
            needs_the_model()


def test_version_1_run_with_a_table():
    steps = load_run(DATA / "v1-table")
    assert (steps.restart_times, steps.certificate.outcome) == ([1, 2], "proved")
    np.testing.assert_allclose(steps.curves([0.5, 1.5, 2.5]).optimum[:, 0], [0, 2, -1], atol=1e-12)


def test_version_1_run_with_constraints():
    run = load_run(DATA / "v1-constraints")
    x, y = run.state["x"], run.state["y"]
    assert x + y == pytest.approx(1)
    assert run.feasibility.multipliers["x <= 0.5"] == pytest.approx(1 / (20 * (0.5 - x)), rel=0.2)
    np.testing.assert_allclose(run.curves(run.table.t).V, run.table.V, rtol=1e-9)
    assert certify(run).outcome == run.certificate.outcome == "proved"


def test_version_1_runs_with_sliding_and_with_modes():
    block = load_run(DATA / "v1-sliding")
    np.testing.assert_allclose(block.sliding, [[1, 2]])
    np.testing.assert_allclose(block.arc([0.5, 1.5]), [[0.5, 0.375], [0, 0.5]], atol=1e-12)
    shuttle = load_run(DATA / "v1-modes")
    np.testing.assert_allclose(shuttle.jump_times, [1, 1.25])
    np.testing.assert_allclose([shuttle.arc(1.1)[0], *shuttle.outputs(1.1)], [0.8, 2])


def test_version_1_loop():
    loop = load_run(DATA / "v1-loop")
    np.testing.assert_allclose(loop.sample_times, [0, 0.5, 1])
    np.testing.assert_allclose([loop.arc(0.75), loop.controls(0.75)], [[0.375], [-0.5]])
    assert loop.ideal_state["x"] == pytest.approx(np.exp(-1.5))
    assert [claim.verdict for claim in loop.claims] == ["holds", "violated"]
    assert (loop.violated_at, loop.margin) == pytest.approx((1.2, -0.075))
    assert loop.resume(t_end=2).state["x"] == pytest.approx(1 / 16)


def test_version_1_automaton_with_claims_and_arrays():
    run = load_run(DATA / "v1-claims")
    np.testing.assert_array_equal(run.model.parameters["A"], [[0, 1], [-1, 0]])
    np.testing.assert_allclose(run.state["x"], [np.sin(1), np.cos(1)])
    assert (run.violated_at, run.margin) == pytest.approx((np.pi / 6, 0.5 - np.sin(1)))
    t, value = plot.claim(run, ax=new_figure().gca()).lines[0].get_data()
    np.testing.assert_allclose(value, np.sin(t), atol=1e-10)
    later = run.resume(t_end=2)
    assert [claim.verdict for claim in later.claims] == ["holds", "violated"]
    assert (later.violated_at, later.margin, later.state["n"]) == pytest.approx((np.pi / 6, -0.5, 2))


def test_version_1_run_that_was_resumed_with_changes():
    run = load_run(DATA / "v1-resumed")
    np.testing.assert_allclose(run.jump_times, [1, 1.5, 1.875])
    assert (run.arc.jump_edges[1], run.model.parameters["rate"], run.verdict) == ("resume", 2, "holds")
    later = run.resume(t_end=3.25)
    np.testing.assert_allclose(later.jump_times[3:], [2.375, 2.875])
    assert later.violated_at == pytest.approx(3)


def test_version_1_run_with_a_max_error():
    run = load_run(DATA / "v1-max-error")
    t = np.linspace(run.entry_time, 1.5, 2000)
    assert np.abs(run.arc(t)[:, 0] - np.sin(t)).max() == pytest.approx(run.worst_error, rel=1e-3)
    assert (run.model.settings["max_error"], run.samples, run.verdict) == (0.02, 6, "holds")
    assert certify(run).outcome == run.certificate.outcome == "proved"


@pytest.mark.parametrize("name", sorted(folder.name for folder in DATA.iterdir()))
@pytest.mark.slow
def test_every_version_1_run_is_drawn_again(name, copy):
    main(["report", str(folder := copy(name))])
    assert {"report.html", "figure.png"} <= contents(folder).keys()


def test_an_interval_whose_curves_were_not_saved_needs_the_model():
    sine = load_run(DATA / "v1-tracking-python")
    rows = {name: getattr(sine.figure_cache.data, name)[:2] for name in ("k", "tau", "V", "rate")}
    sine.figure_cache.data = dataclasses.replace(sine.figure_cache.data, **rows)
    with pytest.raises(ModelError, match="needs the objective.*nearest is 1"):
        plot.interval(sine, 3)


@pytest.mark.filterwarnings("error")
def test_saving_writes_all_and_a_later_run_leaves_nothing_stale(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    paper = load_run(DATA / "v1-tracking-file")
    paths = save_run(paper, tmp_path)
    common = {"run.json", "run.npz", "automaton.png", "report.html"}
    assert {path.name for path in paths} == common | {"samples.csv", "figure.png", "interval.png"}
    assert load_run(tmp_path).certificate == paper.certificate
    rows = list(csv.DictReader(io.StringIO((tmp_path / "samples.csv").read_text())))
    assert [(float(row["t"]), float(row["state.x"]), row["violated"]) for row in rows] == [
        (t, x, "1") for t, x in zip(paper.table.t, paper.table.x[:, 0], strict=True)
    ]
    save_run(simulate(load("bouncing-ball"), keep="summary"), tmp_path)
    assert contents(tmp_path).keys() == common | {"notes.txt", MANIFEST}


def test_a_figure_that_fails_does_not_lose_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "diagram", lambda result: 1 / 0)
    with pytest.warns(RuntimeWarning, match="automaton.png could not be drawn"):
        save_run(simulate(load("bouncing-ball"), keep="summary"), tmp_path)
    assert load_run(tmp_path).mode == "rest"


def test_the_report_command_draws_without_the_model_or_pyplot(copy):
    folder = copy("v1-tracking-python")
    before = contents(folder)
    script = "import sys, sthybrid.cli.main as m; sys.exit(m.main() or 'matplotlib.pyplot' in sys.modules)"
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script, "report", folder, "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["samples"] == 5
    assert str(folder / "report.html") in done.stderr
    assert contents(folder).items() > before.items()
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")


def resealed(text, **changes):
    """The document with these changes, and a checksum that fits them."""
    document = json.loads(text) | changes
    del document["sha256"]
    return json.dumps(
        document | {"sha256": digest(json.dumps(document, separators=(",", ":")).encode())}
    ).encode()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("run.json", lambda text: text.replace(b'"version": 1', b'"version": 2'), "version 2.*Upgrade"),
        ("run.json", lambda text: text[:500], "run.json is damaged"),
        ("run.json", lambda text: text.replace(b'"violated"', b'"holds"'), "checksum"),
        ("run.json", lambda text: b"[]", "not a run that sthybrid saved"),
        ("run.json", lambda text: resealed(text, result={}), "cannot be read: it lacks"),
        ("run.json", None, "holds no saved run"),
        ("run.npz", lambda data: data[:-1], "run.npz is damaged"),
        ("run.npz", None, "run.npz cannot be read"),
    ],
)
def test_a_damaged_run_is_refused(copy, capsys, name, damage, message):
    path = copy("v1-tracking-file") / name
    path.unlink() if damage is None else path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ModelError, match=message):
        load_run(path.parent)
    assert main(["report", str(path.parent)]) == 2
    assert "error: " in capsys.readouterr().err


def test_a_pickle_is_refused(copy):
    folder = copy("v1-automaton-file")
    np.savez(folder / "run.npz", **{"arc.times": np.array([{}], object)})
    checksum = digest((folder / "run.npz").read_bytes())
    (folder / "run.json").write_bytes(resealed((folder / "run.json").read_text(), arrays_sha256=checksum))
    with pytest.raises(ModelError, match="allow_pickle"):
        load_run(folder)


def test_other_line_endings_do_no_harm(copy):
    path = copy("v1-automaton-file") / "run.json"
    path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    assert load_run(path.parent).j == 2


@pytest.mark.parametrize(
    ("name", "message"), [("new", "did not write it"), ("old", "was changed"), (MANIFEST, "damaged")]
)
def test_a_file_of_the_users_stops_all_writing(tmp_path, name, message):
    write_files(tmp_path, {"first": b"1", "old": b"1"})
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ModelError, match=message):
        write_files(tmp_path, {"first": b"2", "old": b"2", "new": b"2"})
    assert contents(tmp_path) == before


def test_only_stale_files_of_the_same_purpose_go(tmp_path):
    write_files(tmp_path, {"stale": b"1", "edited": b"1", "other": b"1"})
    (tmp_path / "edited").write_text("mine")
    write_files(tmp_path, {"new": b"2"}, replacing=("stale", "edited", "new"))
    assert contents(tmp_path).keys() == {"edited", "other", "new", MANIFEST}


def test_the_early_check_writes_nothing_and_refuses_links_and_files(tmp_path):
    check_folder(tmp_path / "a" / "b", ["x"])
    assert not contents(tmp_path)
    write_files(tmp_path, {"x": b"1"})
    (tmp_path / "x").rename(tmp_path / "moved")
    (tmp_path / "x").symlink_to(tmp_path / "moved")
    with pytest.raises(ModelError, match="Will not replace"):
        check_folder(tmp_path, ["x"])
    with pytest.raises(ModelError, match="not a folder"):
        check_folder(tmp_path / "moved" / "below", ["x"])


def test_a_full_disk_leaves_the_earlier_files(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": b"1", "b": b"1"})
    before, write = contents(tmp_path), folders.write_atomically

    def until_full(path, content):
        if path.name == "b":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, content)

    monkeypatch.setattr(folders, "write_atomically", until_full)
    with pytest.raises(ModelError, match="No space"):
        write_files(tmp_path, {"a": b"2", "b": b"2"})
    assert contents(tmp_path) == before


def test_after_an_interruption_between_files_the_folder_is_still_ours(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": b"1", "b": b"1"})
    replace = Path.replace

    def interrupted(self, target):
        if target == tmp_path / "b":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", interrupted)
        write_files(tmp_path, {"a": b"2", "b": b"2"})
    assert [contents(tmp_path)[name] for name in "ab"] == [b"2", b"1"]
    assert [path.read_bytes() for path in write_files(tmp_path, {"a": b"3", "b": b"3"})] == [b"3", b"3"]
