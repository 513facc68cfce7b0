"""Answers with units, the file that is handed in, and marking a folder of them."""

import csv
import math
import multiprocessing
import os
import random

import pytest

from sthybrid.cli.main import main
from sthybrid.teaching.homework import Exercise, Submission
from sthybrid.teaching.marking import LESSONS

CLOCK = """kind = "automaton"
state = {{ x = 0, n = 0 }}
modes.on.flow = {{ x = "1" }}
edges = [{{ from = "on", crossing = "sin(20*x) - 0.999", direction = "up", reset = {{ n = "n + 1" }} }}]
run = {{ {} }}
""".format
SOLVED = CLOCK("t_end = 10")
ENDLESS = CLOCK('t_end = 1e12, max_steps = 1e15, max_jumps = 1e15, keep = "summary"')
ANSWERS = {1: "16", 2: "56.6 ms"}


@pytest.mark.parametrize(
    ("answer", "unit", "mark", "replies"),
    [
        (1.0, "s", "Right", ["1", "1 s", "1s", "1 sec", "1.005 seconds", "1000 ms", "1e3ms", "1/60 min"]),
        (1.0, "s", "Not yet", ["1 ms", "1 min", "2 s", "-1 s", "1.02"]),
        (1.0, "s", "That unit", ["1 m", "1 m/s", "1 s^2", "1 apples", "1 /s", "1 degC", "1 or so", "1 dB"]),
        (1.0, "s", "Write a", ["1,0", "1 000", "s", "[1, 1]", "1 s^9^9^9", "1 2", "1" + "+0" * 200, "1 < 2"]),
        (
            5.0,
            "m/s",
            "Right",
            ["5 m/s", "5m/s", "5 m  /  s", "18 km/h", "5 m s^-1", "5 m·s⁻¹", "sqrt(25) m / s"],
        ),
        (0.5, "1/s", "Right", ["0.5/s", "0.5 1/s", "1/2 Hz"]),
        (0.226, "", "Right", ["22.6%", "22.6 %", "12/53"]),
        (0.226, "", "That unit", ["0.226 s"]),
        (200, "samples", "Right", ["200", "200 samples"]),
        (200, "samples", "Not yet", ["201", "199.9 samples"]),
        (200, "samples", "That unit", ["200 s", "200 seconds", "200 million", "200 dozen"]),
        (2, "jumps", "Right", ["2 bounces", "j = 2", "2 turns"]),
        (10.0, "s", "Right", ["t = 10", "t=10 s", "t ≈ 5*2 = 10"]),
        (10.0, "s", "Write a", ["t >= 10", "t != 10", "t =", "1/0", "9^9^9"]),
        (3 * math.pi, "s", "Right", ["3π", "3 π s", "3pi", "t = 3π ≈ 9.42"]),
        (math.pi / 2, "", "Write a", ["1/2π"]),
        (3.0, "s", "That unit", ["3 s^0", "3 s^0/s^0", "3 e"]),
        (0.226, "", "Not yet, but close", ["0.2", "0.23", "22 %"]),
        (0.226, "", "Not yet. ", ["0.3", "-0.226"]),
    ],
)
def test_an_answer_may_carry_its_unit(answer, unit, mark, replies):
    exercise = Exercise("?", lambda: answer, "", unit)
    assert {reply: exercise.mark(reply)[: len(mark)] for reply in replies} == dict.fromkeys(replies, mark)


def test_no_answer_raises():
    draw, exercise = random.Random(1), Exercise("?", lambda: 3.0, "", "s")
    pieces = (
        "3|0|1e999|s|m|dB|degC|%|^0|^-1|**9|/|*|(|)|[|]|=|π|√|²|nan|e|pi|_|if| |,|.|'|\0|\ud800|٣|½".split(
            "|"
        )
    )
    replies = ("3" + "".join(draw.choices(pieces, k=draw.randint(1, 5))) for _ in range(1000))
    assert {exercise.mark(reply)[:5] for reply in replies} == {"Right", "Not y", "That ", "Write"}


def handed_in(lesson, name, replies, model):
    answers = "".join(f"# Exercise {k}: {reply}\n" for k, reply in replies.items())
    return f"# Lesson: {lesson}\n# Name: {name}\n{answers}\n{model}"


def test_of_two_comments_with_one_label_the_first_counts():
    text = handed_in("3_zeno", "Ada", {1: "", 2: "10"}, "# Name: Bob\n\n" + SOLVED)
    assert Submission.read(text) == Submission("3_zeno", "Ada", {1: "", 2: "10"})


def marks_of(folder, *options):
    assert main(["mark", str(folder), "--out", str(folder / "marks.csv"), *options]) == 0
    with (folder / "marks.csv").open(encoding="utf-8", newline="") as stream:
        return {row["file"]: row for row in csv.DictReader(stream)}


@pytest.mark.slow
def test_a_bad_file_costs_only_its_own_row(tmp_path, capsys):
    sent = lambda name, model, replies=ANSWERS: handed_in("2_event_detection", name, replies, model)
    (secret := tmp_path / ".secret.csv").write_text("password,hunter2\n1,2\n")
    files = {
        "a-endless.toml": sent("Eve", ENDLESS).encode(),
        "b-after.toml": sent("Bob", SOLVED).encode(),
        "binary.pdf": bytes(range(256)) * 9,
        "cut.toml": sent("Cy", SOLVED[:60]).encode(),
        "empty.toml": b"",
        "formula.toml": sent(
            '=HYPERLINK("x"), y', CLOCK("t_end = 9"), {1: "@a", 2: "Right.", 9: "1"}
        ).encode(),
        "lesson.toml": handed_in("../../setup", "Lu", ANSWERS, SOLVED).encode(),
        "moodle/windows.txt": sent("Zoë 王", SOLVED).replace("\n", "\r\n").encode("utf-16"),
        "reader.toml": sent("Ro", SOLVED + f'tables.a = {{ file = "{secret}", x = "t", y = "y" }}').encode(),
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    os.mkfifo(tmp_path / "pipe")
    rows = marks_of(tmp_path, "--timeout", "12")
    assert [row["points"] for row in rows.values()] == ["2", "3", "", "2", "", "0", "", "3", "", "2"]
    assert "within 12 s" in rows["a-endless.toml"]["remark"] and "line 8" in rows["cut.toml"]["remark"]
    assert (rows["formula.toml"]["name"], rows["formula.toml"]["answer_1"]) == ('\'=HYPERLINK("x"), y', "'@a")
    assert (rows["moodle/windows.txt"]["name"], rows["lesson.toml"]["name"]) == ("Zoë 王", "Lu")
    assert "run.t_end" in rows["formula.toml"]["remark"]
    assert "cannot read a data file" in rows["reader.toml"]["remark"] and "hunter2" not in str(rows)
    assert capsys.readouterr().err.count("was not marked") == 4
    assert multiprocessing.active_children() == []


@pytest.mark.slow
def test_the_lesson_that_was_set_marks_a_file_that_names_none(tmp_path):
    (tmp_path / "old.toml").write_text(f"# Exercise 1: 16\n# Exercise 2: 1\n\n{SOLVED}")
    (tmp_path / "other.toml").write_text(handed_in("3_zeno", "", ANSWERS, SOLVED))
    old, other = marks_of(tmp_path, "--lesson", "2_event_detection").values()
    assert (old["lesson"], old["points"], old["out_of"]) == ("2_event_detection", "2", "3")
    assert other["points"] == "" and "3_zeno" in other["remark"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["missing"], "not a folder"),
        (["empty"], "no file"),
        ([".", "--out", "mine.csv"], "exists already"),
        ([".", "--lesson", "3_zen"], "Did you mean '3_zeno'"),
        ([".", "--lessons", "empty"], "holds no lesson"),
        ([".", "--timeout", "nan"], "--timeout"),
    ],
)
def test_a_refusal_names_its_cause(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "mine.csv").write_text("mine")
    assert main(["mark", *options]) == 2
    assert message in capsys.readouterr().err and (tmp_path / "mine.csv").read_text() == "mine"


@pytest.mark.slow
def test_a_changed_lesson_has_other_answers(tmp_path):
    text = (LESSONS / "2_event_detection.py").read_text(encoding="utf-8")
    (mine := tmp_path / ".mine").mkdir()
    (mine / "2_event_detection.py").write_text(
        text.replace("(5, 0.99).j,", "(10, 0.99).j,"), encoding="utf-8"
    )
    for count in ("16", "32"):
        (tmp_path / count).write_text(handed_in("2_event_detection", "", {1: count}, ""))
    assert [row["exercise_1"] for row in marks_of(tmp_path, "--lessons", str(mine)).values()] == ["0", "1"]


@pytest.mark.slow
def test_a_missing_name_a_second_file_and_a_failed_condition_get_remarks(tmp_path):
    sent = lambda name, model=SOLVED: handed_in("2_event_detection", name, {1: "3 s^0"}, model)
    files = {
        "a": sent("Ada Byron"),
        "b": sent("byron, ADA"),
        "c": sent(""),
        "d": sent("Di", SOLVED.replace("20*", "10*")),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert [row["remark"] for row in marks_of(tmp_path).values()] == [
        "The same student handed in b.",
        "The same student handed in a.",
        "The file has no name.",
        "Each jump must lie on a peak of sin(20x), at 0.999 or above.",
    ]
