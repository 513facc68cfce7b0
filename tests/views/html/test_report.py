"""The report, in headless Chromium with the network off."""

import csv
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from sthybrid import SampledLoop, save_run, simulate
from sthybrid.views.html.report import report_of

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a report alone in a folder, and afterwards checks that it needed nothing and raised nothing."""
    page, troubles, path = browser.new_page(offline=True), [], tmp_path / "alone.html"
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("console", lambda message: troubles.append(message.text))
    page.on("request", lambda request: request.url == path.as_uri() or troubles.append(request.url))

    def opened(text):
        path.write_text(text, encoding="utf-8")
        page.goto(path.as_uri())
        return page

    yield opened
    page.close()
    assert not troubles


def cells(page, table):
    rows = page.eval_on_selector_all(
        f"{table} tr", "rows => rows.map(r => [...r.cells].map(c => c.title || c.textContent))"
    )
    return {label: values for label, *values in rows}


def choose(page, number):
    page.fill("#number", str(number))
    page.press("#number", "Enter")


def times(page):
    """The labels of the time axis of the first chart under the overview."""
    return [
        float(t)
        for t in page.locator(".chart").nth(1).locator("text[text-anchor=middle]").all_text_contents()
    ]


def test_a_reader_zooms_into_an_interval_and_reads_its_numbers(show, paper):
    page, table = show(report_of(paper, None, {})), paper.table
    assert times(page)[-1] >= 6
    choose(page, 20)
    facts = {label: values[0] for label, values in cells(page, "#facts").items()}
    assert float(facts["from t"]) == pytest.approx(table.t[20], rel=1e-14)
    assert float(facts["V at the end"]) == pytest.approx(table.V[21])
    assert float(facts["bound at the end"]) == pytest.approx(0.01)
    assert f"{table.t[20]:.6g}" in page.inner_text("#facts").split()
    assert (facts["phase"], facts["V ≤ its bound"]) == ("2, hold", "holds")
    states = [table.x[20, 0], table.x[21, 0], table.v[20, 0]]
    assert list(map(float, cells(page, "#states")["x"])) == pytest.approx(states)
    assert table.t[19] < times(page)[0] < times(page)[-1] < table.t[22]
    page.locator(".chart").nth(2).hover()
    for reading in page.locator(".legend").nth(2).locator("span").all_text_contents():
        name, _, value, *_, t = reading.split()
        assert table.t[20] < float(t) < table.t[21]
        curves = paper.curves(float(t))
        assert float(value) == pytest.approx(curves.V if name == "V" else curves.bound, rel=1e-2)
    page.get_by_role("button", name="previous").click()
    assert page.inner_text("#numbers h3") == "interval k = 19"


def test_clicking_chooses_and_dragging_zooms(show, violated):
    page = show(report_of(violated, None, {}))
    page.get_by_role("button", name="next violation").click()
    assert page.inner_text("#numbers h3") == "interval k = 1"
    assert cells(page, "#facts")["V ≤ its bound"] == ["VIOLATED"]
    assert float(cells(page, "#facts")["least margin drawn"][0]) < 0
    overview = page.locator(".chart").first
    place = lambda t: {"x": float(overview.locator(f"text:text-is('{t}')").get_attribute("x")), "y": 40}
    overview.click(position=place(4))
    assert page.input_value("#number") == str(np.searchsorted(violated.sample_times, 4) - 1)
    overview.drag_to(overview, source_position=place(2), target_position=place(3))
    assert 2 <= times(page)[0] < 2.3 < 2.7 < times(page)[-1] <= 3


def test_a_long_run_says_which_intervals_it_lacks(show, run_paper):
    result = run_paper(epsilon=0, t_end=2)
    page = show(report_of(result, None, {}))
    assert f"of {result.samples} intervals" in page.inner_text(".hint")
    choose(page, result.samples + 5)
    assert f"shows {result.samples - 1} instead" in page.inner_text("#notice")
    assert float(cells(page, "#facts")["from t"][0]) == pytest.approx(result.sample_times[-1], rel=1e-14)


BROKEN_WORDS = """() => {
  const broken = [], nodes = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  while (nodes.nextNode())
    for (const word of nodes.currentNode.data.matchAll(/[\\w.]+/g)) {
      const range = new Range();
      range.setStart(nodes.currentNode, word.index);
      range.setEnd(nodes.currentNode, word.index + word[0].length);
      if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) broken.push(word[0]);
    }
  return broken;
}"""


@pytest.mark.parametrize("run", ["paper", "ball"])
def test_a_phone_breaks_no_word_and_the_page_keeps_its_width(show, run, request):
    page = show(report_of(request.getfixturevalue(run), None, {}))
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate(BROKEN_WORDS) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    assert page.locator("header").evaluate("box => box.scrollWidth <= box.clientWidth")


def test_the_terms_are_those_of_the_run(show, paper, run_paper):
    terms = lambda result: set(show(report_of(result, None, {})).locator("dt").all_text_contents())
    assert terms(paper) >= {"V", "ψₖ", "φₖ", "ideal"}
    assert terms(run_paper(trigger="periodic", period=0.1)) & {"V", "ψₖ", "φₖ", "bound"} == {"V"}


def test_hostile_text_stays_text(show, hostile, tmp_path):
    save_run(hostile, tmp_path / "run")
    page, model = show((tmp_path / "run" / "report.html").read_text(encoding="utf-8")), hostile.model
    choose(page, 1)
    assert page.evaluate("window.pwned") is None
    assert (page.inner_text("h1"), page.inner_text("header p")) == (model.name, model.description)
    assert page.text_content("pre") == model.spec.origin.text
    facts = cells(page, "#facts")
    assert facts["mode"] + facts["ended by"] == [hostile.mode, model.edges[0].name]
    speed = 0.7 * np.sqrt(2 * 9.81 * 2)
    assert list(map(float, cells(page, "#states")["_v"])) == pytest.approx([speed, -speed, 0.7 * speed])
    assert (page.locator("script").count(), page.locator("b").count()) == (2, 0)
    assert page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth > 0)") == [True] * 4
    with (tmp_path / "run" / "arc.csv").open(encoding="utf-8") as stream:
        assert {row["mode"] for row in csv.DictReader(stream)} == {f"'{hostile.mode}"}


@pytest.mark.parametrize(
    "changes", [{"t_end": 0}, {"t_end": 5}, {"keep": "jumps"}, {"t0": 1e9, "t_end": 1e9 + 1}]
)
@pytest.mark.slow
def test_the_last_flows_of_unusual_runs_can_be_explored(show, ball, changes):
    result = simulate(ball.model, **changes)
    page = show(report_of(result, None, {}))
    choose(page, max(0, result.j - 1))
    assert page.inner_text("#numbers h3") == f"flow j = {max(0, result.j - 1)}"
    assert page.locator("path[data-name=v]").get_attribute("d").startswith("M")
    assert "NaN" not in page.inner_html("#explorer")


@pytest.fixture(scope="module")
def slow_loop():
    """x falls in straight lines through 1, -1/2, 1/4 and so on, and so is negative from t = 1 to 2.5."""
    claims = {"positive": lambda x: x >= 0, "either": lambda x: (x < 2) | (x > 3)}
    loop = SampledLoop(plant=lambda x, u: u, control=lambda x: -x, state=1.0, period=1.5, claims=claims)
    return report_of(simulate(loop, t_end=3.9), None, {})


def test_a_loop_shows_its_ideal_curve_and_where_a_claim_fails(show, slow_loop):
    page = show(slow_loop)
    states = []
    for flow in (0, 1, 2):
        choose(page, flow)
        states += cells(page, "#facts")["positive"]
    assert states == ["VIOLATED", "VIOLATED", "holds"]
    page.get_by_role("button", name="whole run").click()
    page.locator(".chart").nth(1).hover()
    ideal, t = map(float, re.search(r"ideal x = (\S+) at t = ([\d.]+)", page.inner_text(".charts")).groups())
    assert ideal == pytest.approx(np.exp(-t), rel=1e-3)


def test_a_tap_shows_a_value(browser, slow_loop):
    page = browser.new_page(has_touch=True, viewport={"width": 360, "height": 700})
    page.set_content(slow_loop)
    page.locator(".chart").nth(1).tap()
    assert "at t = " in page.inner_text(".charts")
    page.close()


def test_no_time_label_is_cut_by_the_edge(show, slow_loop):
    page = show(slow_loop)
    room = """chart => Math.min(...[...chart.querySelectorAll("text")].map(
        label => chart.getBoundingClientRect().right - label.getBoundingClientRect().right))"""
    for end in (1.0001, 1.00011, 1.00012):
        page.evaluate("end => show({ range: [1.00005, end + 1e-9] })", end)
        assert page.locator(".chart").nth(1).evaluate(room) >= 0
