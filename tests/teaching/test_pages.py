"""The playground and a lesson in a real browser, used at the pace of a person while the server is busy."""

import math
import os
import sys

import pytest

from sthybrid import load, simulate
from sthybrid.teaching.homework import Submission
from sthybrid.teaching.marking import LESSONS

expect = pytest.importorskip("playwright.sync_api").expect
pytestmark = pytest.mark.slow
PATIENCE = 90_000  # milliseconds

CLOCK = """kind = "automaton"
parameters = { rate = "sqrt(4)", top = 1 }
state = { x = 0 }
modes.on.flow = { x = "rate*one(t)" }
edges = [{ from = "on", guard = "x >= top", reset = { x = 0 } }]
tables.one = { file = "one.csv", x = "t", y = "y" }
run = { t_end = 4.2 }
"""
CEILING = '[[edges]]\nfrom = "air"\nguard = "h >= 3 and v > 0"\nreset = { v = "-e*v" }\n'


def sees(page, text):
    expect(page.get_by_text(text).first).to_be_visible(timeout=PATIENCE)


def editor(page):
    return page.get_by_label("The model", exact=True)


def text_of(page):
    return editor(page).input_value()


def answers(page):
    return page.get_by_placeholder("a number or a formula")


def append(page, text):
    """Key by key, with a pause after each line in which the server starts on what is there."""
    editor(page).press("Control+End")
    for line in text.splitlines(keepends=True):
        page.keyboard.type(line, delay=25)
        page.wait_for_timeout(800)


def saved(page, label):
    with page.expect_download() as download:
        page.get_by_text(label).click()
    return download.value.suggested_filename, download.value.path().read_text(encoding="utf-8")


def has_rights(page, count):
    expect(page.get_by_text("Right.")).to_have_count(count, timeout=PATIENCE)


@pytest.fixture
def playground(served, tmp_path):
    (tmp_path / "clock.toml").write_text(CLOCK)
    (tmp_path / "one.csv").write_text("t,y\n0,1\n99,1\n")
    page = served(sys.executable, "-m", "sthybrid", "playground", "clock.toml", "--no-browser")
    expect(editor(page)).to_be_visible(timeout=PATIENCE)
    return page


@pytest.fixture
def lesson(served):
    page = served(sys.executable, "-m", "marimo", "run", LESSONS / "1_hybrid_time.py", "--headless")
    expect(editor(page)).to_be_visible(timeout=PATIENCE)
    return page


def test_the_playground_keeps_what_is_typed_and_moved_during_a_run(playground, tmp_path):
    page, typed = playground, '[claims]\nlow = "x <= 1.5"\n# 𝜃\n'
    append(page, typed)
    sees(page, "Jumps: 8. Verdict: holds.")
    assert text_of(page) == CLOCK + typed

    page.keyboard.type('early = "t < 9"')  # a new claim has to be compiled, and the sliders move meanwhile
    page.wait_for_timeout(900)
    page.get_by_role("slider", name="top").press("End")
    page.wait_for_timeout(400)
    page.get_by_role("slider", name="rate").press("End")
    assert page.get_by_text("Verdict").count() == 0
    moved = (CLOCK + typed).replace('"sqrt(4)", top = 1', "4, top = 2") + 'early = "t < 9"'
    with page.expect_download(lambda download: download.suggested_filename == "one.csv") as data:
        assert saved(page, "Save the text") == ("clock.toml", moved)
    sees(page, "first at t = 0.375")
    (copy := tmp_path / "copy").mkdir()
    (copy / "clock.toml").write_text(moved, encoding="utf-8")
    data.value.save_as(copy / "one.csv")
    assert simulate(load(copy / "clock.toml")).violated_at == pytest.approx(0.375)

    page.keyboard.press("Tab")
    append(page, " +")
    sees(page, "line 11")
    expect(page.get_by_alt_text("automaton")).to_be_attached()
    page.get_by_text("Reset the sliders").click()
    assert text_of(page) == CLOCK + typed + 'early = "t < 9" +'


def test_the_playground_outlasts_a_reload_and_another_start_and_fits_the_window(playground):
    page = playground
    append(page, "# mine")
    page.get_by_label("Start from").select_option("thermostat")
    append(page, "# also mine")
    page.reload()
    expect(page.get_by_label("Start from")).to_have_value("thermostat", timeout=PATIENCE)
    assert text_of(page).endswith("# also mine")
    page.get_by_label("Start from").select_option("clock.toml")
    assert text_of(page) == CLOCK + "# mine"
    page.get_by_text("Back to the original").click()
    assert text_of(page) == CLOCK
    append(page, "# a second try")
    page.get_by_text("Back to the original").click()
    editor(page).press("Control+z")
    assert text_of(page) == CLOCK
    for _ in range(2):
        page.get_by_text("Back to my text").click()
    assert text_of(page) == CLOCK + "# mine"

    sees(page, "Jumps: 8.")
    for width in (1280, 360):
        page.set_viewport_size({"width": width, "height": 800})
        expect(page.get_by_text("Save the text")).to_be_in_viewport(ratio=1)
        expect(page.get_by_alt_text("figure")).to_be_in_viewport(ratio=0.5)
    page.server.terminate()
    assert page.server.wait(30) == 0
    with pytest.raises(ProcessLookupError):
        os.killpg(page.server.pid, 0)


def test_a_lesson_keeps_what_is_typed_and_moved_during_a_run(lesson):
    page, start = lesson, text_of(lesson)
    sees(page, "v(t, 1) = ")
    share, height = page.get_by_role("slider").all()
    for slider, key in ((share, "ArrowLeft"), (share, "End"), (height, "End")):
        slider.press(key)
        page.wait_for_timeout(100)
    sees(page, f"v(t, 1) = {math.sqrt(2 * 9.81 * 4):.3f}")
    for box, answer in zip(answers(page).all(), ("t = 1", "5 m/s", "3 s^0"), strict=True):
        box.press_sequentially(answer, delay=25)
    append(page, CEILING)
    page.get_by_label("Your name").press_sequentially("../Zoë O'Neil", delay=25)
    name, text = saved(page, "Save my answers")
    assert name == "homework-1_hybrid_time-Zoë_O_Neil.toml"
    replies = {1: "t = 1", 2: "5 m/s", 3: "3 s^0"}
    assert Submission.read(text) == Submission("1_hybrid_time", "../Zoë O'Neil", replies)
    assert text.endswith("\n\n" + start + CEILING)
    sees(page, "That unit does not fit")
    has_rights(page, 3)
    expect(page.get_by_text("Computing")).to_have_count(0, timeout=PATIENCE)
    answers(page).first.press_sequentially("0")
    assert page.get_by_text("Right.").count() == 2


def test_a_lesson_outlasts_an_older_tab_and_a_restart(lesson):
    older, newer = lesson, lesson.context.new_page()
    newer.goto(older.address)
    expect(editor(newer)).to_be_visible(timeout=PATIENCE)
    answers(newer).first.press_sequentially("1 s")
    has_rights(newer, 1)
    older.get_by_label("Your name").press_sequentially("Ada")
    newer.close()
    older.wait_for_timeout(3000)
    older.reload()
    expect(older.get_by_label("Your name")).to_have_value("Ada", timeout=PATIENCE)
    expect(answers(older).first).to_have_value("1 s")

    older.restart_server()
    answers(older).nth(1).fill("5")
    has_rights(older, 2)
    expect(answers(older).nth(1)).to_be_focused()
    answers(older).nth(2).fill("2")
    has_rights(older, 3)
    expect(older.get_by_label("Your name")).to_have_value("Ada")


def test_work_that_an_earlier_release_kept_opens(lesson):
    model = text_of(lesson) + "\n\n# mine"
    kept = "# Lesson: 1_hybrid_time\n# Name: Ada: B\n"
    kept += f"# Exercise 1: 1 s\n# Exercise 2: \n# Exercise 3: 2\n\n{model}"
    lesson.evaluate("kept => localStorage.setItem('sthybrid 1_hybrid_time', kept)", kept)
    lesson.reload()
    expect(lesson.get_by_label("Your name")).to_have_value("Ada: B", timeout=PATIENCE)
    assert saved(lesson, "Save my answers")[1] == kept
