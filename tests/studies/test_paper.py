"""The comparison and the reproduction, against the paper's formulas and the manual."""

import json
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid import ModelError, TrackingProblem, load
from sthybrid.base.settings import TRIGGERS
from sthybrid.cli.main import main
from sthybrid.studies.comparison import compare
from sthybrid.views import style
from sthybrid.views.plots.comparison import comparison

MANUAL = Path(__file__).parents[2] / "docs" / "explanation" / "paper.md"
PAPER = load("paper")


def algorithm_1(alpha=5.0, epsilon=0.01):
    """The steps of the paper's run, from derivatives by hand and NumPy's roots."""
    omega, x, t, steps = np.pi / 5, 0.0, 0.0, []
    while t < 7:
        grown, c = np.exp(x * x / 2), np.cos(2 * omega * t) ** 2
        g, hessian = x - np.cos(omega * t) + c * x * grown, 1 + c * (1 + x * x) * grown
        mixed = omega * np.sin(omega * t) - 2 * omega * np.sin(4 * omega * t) * x * grown
        v, s = -(alpha * g + mixed) / hessian, abs(g)
        b = (3.7212 * abs(v) + 2 * 2.6924) * abs(v) + 6.9369
        phi = np.poly1d([b * b / 2, 1.5 * alpha * s * b, s * b + (alpha * s) ** 2, -alpha * s * s])
        roots = (phi if s * s / 2 >= epsilon else phi.integ(k=s * s / 2 - epsilon)).roots
        steps.append(roots[np.isreal(roots)].real.max())
        x, t = x + v * steps[-1], t + steps[-1]
    return np.array(steps)


def test_reproduce(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("paper").write_text("a file of the user's, not the bundled model")
    assert main(["reproduce", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    measured = " ".join(claim["measured"] for claim in printed["claims"])
    steps = algorithm_1()
    assert f"{len(steps)} samples, mean {steps.mean():.3g}, deviation {steps.std(ddof=1):.3g}" in measured
    assert ", ".join(str(len(algorithm_1(alpha=a))) for a in (1, 2, 5, 10, 20, 50)) in measured
    assert ", ".join(str(len(algorithm_1(epsilon=e))) for e in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)) in measured
    table, *figures = map(Path, printed["files"])
    assert table.read_text() in MANUAL.read_text(encoding="utf-8")
    assert [path.read_bytes()[:4] for path in figures] == [b"\x89PNG"] * 4


def test_compare_prints_the_table_of_the_manual(tmp_path, capsys):
    assert main(["compare", "paper", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.split("\n\n")[0] in MANUAL.read_text(encoding="utf-8")
    lines = (tmp_path / "comparison.csv").read_text().splitlines()[1:]
    assert tuple(line.split(",")[0] for line in lines) == (*TRIGGERS, "best-period")


def test_periodic_strategies_get_as_many_samples_as_the_trigger():
    result = compare(PAPER, alpha=10)
    samples = {row["trigger"]: row["samples"] for row in result.rows}
    assert result.period_from == "third-order"
    assert {samples[name] for name in ("third-order", *tuple(TRIGGERS)[-3:])} == {len(algorithm_1(alpha=10))}
    ax = comparison(result, ax=style.new_figure().add_subplot())
    assert [bar.get_width() for bar in ax.patches] == list(samples.values())


def test_a_violation_is_a_row_and_an_exit_status(capsys):
    assert main(["compare", "paper", "--set", "x=2", "--set", "period=0.25", "--json"]) == 1
    rows = {row["trigger"]: row for row in json.loads(capsys.readouterr().out)["rows"]}
    assert (rows["third-order"]["verdict"], rows["local"]["verdict"]) == ("violated", "holds")
    assert rows["periodic"]["samples"] == 28


def test_what_does_not_apply_is_left_out_with_its_reason():
    result = compare(PAPER, bounds=None, region=None)
    assert list(result.left_out) == ["second-order", "third-order", "tight"]
    assert all("C_xtt" in reason for reason in result.left_out.values())
    assert result.period_from == "local"
    with pytest.raises(ModelError, match="No strategy applies.*alpha"):
        compare(TrackingProblem(objective=lambda x, t: (x - jnp.sin(t)) ** 2, state=0.0, t_end=1))
    with pytest.raises(ModelError, match="tracking problem"):
        compare(load("thermostat"))


def test_ctrl_c_keeps_the_strategies_that_ran():
    with pytest.raises(KeyboardInterrupt) as caught:
        compare(PAPER, progress=lambda done, _: done == 2 and signal.raise_signal(signal.SIGINT))
    result = caught.value.result
    assert (result.status, tuple(result.results), tuple(result.left_out)) == (
        "interrupted",
        tuple(TRIGGERS)[:2],
        (*TRIGGERS, "best-period")[2:],
    )
