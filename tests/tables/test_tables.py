"""Measured inputs: interpolation, CSV files as spreadsheets save them, and tables in runs."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import sthybrid
from sthybrid import ModelError, Table

X, Y = [0, 1.5, 2, 4.25], [0.5, 1200.25, -3, 0]
PLAIN = "time,rain\n0,0.5\n1.5,1200.25\n2,-3\n4.25,0\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
MODEL = """
kind = "automaton"
[tables.rain]
file = "rain.csv"
x = "time"
y = "rain"
[parameters]
share = 1
[state]
total = 0
[modes.main.flow]
total = "share*rain(t)"
[run]
t_end = 10
"""


@pytest.fixture
def model_file(tmp_path):
    (tmp_path / "rain.csv").write_text(PLAIN)
    (path := tmp_path / "model.toml").write_text(MODEL)
    return path


@pytest.mark.parametrize(
    ("interpolation", "truth"),
    [
        ("linear", lambda u: np.interp(u, X, Y)),
        ("previous", lambda u: [Y[max(0, sum(x <= at for x in X) - 1)] for at in u]),
        ("cubic", lambda u: CubicSpline(X, Y)(np.clip(u, 0, 4.25))),
    ],
)
def test_interpolation_inside_at_the_rows_and_beyond_the_ends(interpolation, truth):
    table, u = Table(X, Y, interpolation), np.append(np.linspace(-1, 6, 30), X)
    with jax.enable_x64():
        np.testing.assert_allclose([table(u), jax.jit(table)(u)], [truth(u)] * 2, atol=1e-11)


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        EUROPEAN.replace("\n", "\r\n").encode(),
        EUROPEAN.replace("1200", "1.200").encode(),
        PLAIN.replace("1200.25", '"1,200.25"').encode(),
        ("Gauge 7, in mm\n\n" + PLAIN.replace("\n", "\n,\n\n")).encode(),
        PLAIN.replace("1200", "１\u202f200").replace("-", "−").encode(),
        PLAIN.replace("rain", "rain,note").replace("-3", '-3,"two\nlines, 5 words"').encode(),
        PLAIN.replace("rain", "rain,note").replace("-3", '-3,"big" 5" pipe').encode(),
        ("note," + PLAIN.strip().replace("\n", '\n"two\nlines",')).encode(),
        PLAIN.upper().replace(",", ", ").encode(),
    ],
)
def test_a_csv_reads_the_same_however_it_was_saved(tmp_path, data):
    (path := tmp_path / "rain.csv").write_bytes(data)
    table = Table.from_csv(path, "time", "rain")
    assert (table.x.tolist(), table.y.tolist()) == (X, Y)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLAIN.replace("\n2,", "\n1,"), "row 4: time falls from 1.5 to 1"),
        (PLAIN.replace("\n2,", "\n1.5,"), "row 4: time repeats 1.5"),
        (PLAIN.replace("-3", ""), "row 4: rain has a gap"),
        (PLAIN.replace("-3", "3 mm"), "row 4: rain is '3 mm', which is not a number"),
        (PLAIN.replace("-3", "3,5"), "row 4: This has more cells"),
        ("time;rain\n0;1\n1;1,200\n", "row 3: rain is '1,200', which is ambiguous"),
        (EUROPEAN.replace("-3", "3.5"), "row 4: rain is '3.5', but other rows"),
        (PLAIN.replace("-3", "10³"), "row 4: rain is '10³', which is not a number"),
        ('time,rain,note\n0,1,"open\n1,2,ok\n', "row 2: A quote opens"),
        ('time,rain,note\n0,1,ok\n1,2,"\n2,3,"\n3,4,ok\n', "row 3: A quote opens"),
        ('note,time,rain\n"a,0,1\n"b,1,2\n', "row 2: A quote opens"),
        ('time,rain,"note\n0,1,a"\n1,2,b\n', "row 1: A quote opens"),
        pytest.param('time,rain,note\n0,1,"open\n' + "1,2,ok\n" * 30_000, "row 2: .* quote", id="long"),
        (PLAIN.replace("rain", "rian"), "no column 'rain'"),
    ],
)
def test_a_doubtful_csv_is_refused_with_the_row(model_file, text, words):
    model_file.with_name("rain.csv").write_text(text)
    with pytest.raises(ModelError, match=words):
        sthybrid.load(model_file)


def test_a_saved_run_holds_its_tables(model_file):
    result, path = sthybrid.simulate(sthybrid.load(model_file)), model_file.with_name("run.npz")
    assert result.state["total"] == pytest.approx(np.trapezoid(Y, X), rel=1e-13)
    sthybrid.save_run(result, path)
    model_file.with_name("rain.csv").unlink()
    assert sthybrid.simulate(sthybrid.load_run(path).model).state == result.state


def test_a_sweep_does_not_resume_after_its_table_has_changed(model_file):
    def sweep():
        return sthybrid.sweep(
            sthybrid.load(model_file), grid={"share": [1, 2]}, out=model_file.with_name("rows.csv")
        )

    sweep()
    sweep()
    model_file.with_name("rain.csv").write_text(PLAIN.replace("-3", "-4"))
    with pytest.raises(ModelError, match="table"):
        sweep()


def test_a_guard_sees_one_row_among_thousands():
    level = Table(np.arange(3000), np.arange(3000) == 2718)
    alarm = sthybrid.Automaton(
        state=0.0,
        modes={"quiet": sthybrid.Mode(), "ringing": sthybrid.Mode()},
        edges=[sthybrid.Edge("quiet", "ringing", guard=lambda x, t: level(t) > 0.5)],
    )
    assert sthybrid.simulate(alarm, t_end=3000).jump_times == pytest.approx([2717.5], abs=1e-11)


def test_interval_arithmetic_names_a_table_of_the_state():
    target = Table([0, 1], [1, 1])  # any other has a concave kink where it ends
    problem = sthybrid.TrackingProblem(objective=lambda x, t: (x - t) ** 2 + target(x), state=0.0, t_end=1)
    with pytest.raises(ModelError, match="does not support a table"):
        sthybrid.simulate(problem, alpha=5, epsilon=0.01)


@pytest.mark.parametrize("unit", ["ns", "us", "ms"])
def test_time_differences_are_seconds_and_dates_are_refused(unit):
    dates = pd.date_range("2026-01-01", periods=3, freq="90s", unit=unit)
    elapsed = dates - dates[0]
    for times in (
        elapsed,
        pd.Series(elapsed),
        elapsed.to_numpy(),
        list(elapsed),
        list(elapsed.to_pytimedelta()),
    ):
        table = sthybrid.Table(times, [0, 3, 0])
        assert table.x.tolist() == [0, 90, 180] and table(elapsed[1]) == 3
    for times in (dates, pd.Series(dates.tz_localize("UTC")), list(dates.date)):
        with pytest.raises(sthybrid.ModelError, match=r"x holds dates.*times - times\[0\]"):
            sthybrid.Table(times, [0, 3, 0])
    assert sthybrid.Edge("a", "b", at=elapsed.to_numpy()).at == (0, 90, 180)
    with pytest.raises(sthybrid.ModelError, match="t_end must be"):
        sthybrid.load("thermostat").replace(t_end=elapsed.to_numpy()[1])


def test_a_masked_entry_is_a_gap(model_file):
    gappy = np.ma.masked_values([1, -999, 3], -999)
    with pytest.raises(ModelError, match="Entry 2 of y is nan"):
        Table([1, 2, 3], gappy)
    with pytest.raises(ModelError, match="masked"):
        sthybrid.Automaton(state=gappy, modes={"on": sthybrid.Mode()})
    with pytest.raises(ModelError, match="masked"):
        sthybrid.load(model_file).replace(parameters={"share": gappy[1]})
    np.testing.assert_array_equal(Table([1, 3], gappy[::2])(gappy), [1, np.nan, 3])
