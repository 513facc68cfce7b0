"""Small SpaceEx models of our own, against closed forms."""

import math
import tomllib
from xml.sax.saxutils import escape

import pytest

import sthybrid
from sthybrid.cli.main import main


def component(name, reals, body, constants="", labels="", local=""):
    params = [
        f'<param name="{n}" type="real" local="{str(n in local.split()).lower()}"/>' for n in reals.split()
    ]
    params += [f'<param name="{n}" type="real" dynamics="const"/>' for n in constants.split()]
    params += [f'<param name="{n}" type="label"/>' for n in labels.split()]
    return f'<component id="{name}">{"".join(params)}\n{body}</component>\n'


def location(name, flow, invariant=""):
    parts = f"<invariant>{escape(invariant)}</invariant><flow>{escape(flow)}</flow>"
    return f'<location id="{name}" name="{name}">{parts}</location>'


def transition(source, target, label="", guard="", assignment="", more=""):
    parts = (
        f"<label>{label}</label><guard>{escape(guard)}</guard><assignment>{escape(assignment)}</assignment>"
    )
    return f'<transition source="{source}" target="{target}" {more}>{parts}</transition>'


def bind(name, instance, **values):
    entries = "".join(f'<map key="{key}">{value}</map>' for key, value in values.items())
    return f'<bind component="{name}" as="{instance}">{entries}</bind>'


@pytest.fixture
def imported(tmp_path, capsys):
    """The exit status, and the model file or the message."""

    def run(components, initially="", head='<?xml version="1.0" encoding="iso-8859-1"?>'):
        (tmp_path / "m.xml").write_bytes(f"{head}\n<sspaceex>{components}</sspaceex>".encode("latin-1"))
        (tmp_path / "m.cfg").write_text(
            f'# a comment\ninitially = "{initially}"\ntime-horizon = 5 # seconds\n'
        )
        code = main(["import", str(tmp_path / "m.xml")])
        output, message = capsys.readouterr()
        (tmp_path / "m.toml").write_text(output, encoding="utf-8")
        return code, output or message

    return run


def test_a_network_with_labels_constants_an_input_and_an_output(imported, tmp_path):
    tank = component(
        "tank",
        "h q y",
        location("füllen", "h' == k*q", "1 <= q <= 3 & y - 2*h == 0")
        + location("ruhe", "h' == 0", "y - 2*h == 0")
        + transition("füllen", "ruhe", "shut", assignment="h := h + y")
        + transition("ruhe", "ruhe"),
        constants="k",
        labels="shut",
    )
    timer = component(
        "timer",
        "t",
        location("run", "t' == 1", "t <= T")
        + location("done", "t' == 1")
        + transition("run", "done", "ring", "t == T", "t = 0"),
        constants="T",
        labels="ring",
        local="t",
    )
    parts = bind("tank", "a", h="h", q="q", y="y", k="0.5", shut="go") + bind(
        "timer", "b", T="2*T", ring="go"
    )
    code, text = imported(
        tank + timer + component("all", "h q y", parts, "T", "go"), "0 <= h <= 1 & b.t == 0\n & T == 1"
    )
    assert code == 0
    assert "h = 0.5  # the middle of [0, 1]" in text
    assert "q = 2  # a free input" in text
    model = sthybrid.load(tmp_path / "m.toml")
    result = sthybrid.simulate(model)
    assert (result.jump_times.tolist(), result.mode) == (pytest.approx([2]), "ruhe-done")
    assert result.state == pytest.approx({"h": 7.5, "t_": 3})
    assert result.outputs(5.0) == pytest.approx([15])
    assert sthybrid.simulate(model, parameters={"q": 1, "T": 2}).state["h"] == pytest.approx(7.5)


def test_urgent_edges_frozen_locations_and_ranges(imported, tmp_path):
    body = (
        location("up", "1 <= x' <= 3")
        + location("now", "false")
        + location("down", "x' == -x")
        + location("end", "false")
    )
    body += transition("up", "now", guard="x >= 1 | x <= -9", more='asap="true"')
    body += transition("now", "down", assignment="x := [2, 4]") + transition(
        "down", "end", guard="x <= 1", more='asap="true"'
    )
    assert imported(component("c", "x", body), "x == 0 & loc(c) == up")[0] == 0
    result = sthybrid.simulate(sthybrid.load(tmp_path / "m.toml"))
    assert result.jump_times == pytest.approx([0.5, 0.5, 0.5 + math.log(3)])
    assert (result.status, result.state["x"]) == ("stopped", pytest.approx(1))
    assert result.t == pytest.approx(0.5 + math.log(3))


def test_no_time_passes_in_a_frozen_location_whose_edges_are_not_enabled(imported, tmp_path):
    body = location("up", "x' == 1", "x <= 1") + location("now", "false")
    body += transition("up", "now", guard="x >= 1") + transition("now", "up", guard="x <= 0")
    assert imported(component("c", "x", body), "x == 0 & loc(c) == up")[0] == 0
    result = sthybrid.simulate(sthybrid.load(tmp_path / "m.toml"))
    assert (result.status, result.mode, result.t) == ("blocked", "now", pytest.approx(1))


def test_a_start_inside_a_polytope_and_the_location_that_admits_it(imported):
    body = location("low", "x' == 1 & y' == 0", "x <= 0") + location("high", "x' == 1 & y' == 0", "x >= 0")
    file = tomllib.loads(imported(component("c", "x y", body), "x - -1 == 2*(y - 1) & 2 <= y & y <= 4")[1])
    assert (file["state"], file["run"]["mode"], file["run"]["t_end"]) == ({"x": 3, "y": 3}, "high", 5)


@pytest.mark.parametrize(
    ("components", "initially", "text"),
    [
        (component("c", "x", location("a", "x' == foo(x)")), "", "m.xml, line 3: Unknown function 'foo'"),
        (component("c", "x", location("a", "x' == z")), "", "line 3: 'z' is no parameter"),
        (component("c", "x", location("a", "x' >= 1")), "", "bounded on one side"),
        (component("c", "x y", location("a", "x' + y' == 1")), "", "one x' alone"),
        (component("c", "x y", location("a", "x' == y", "y*y == x")), "", "cannot be solved for 'y'"),
        (component("c", "x", location("a", "x' == k"), "k"), "", "constant 'k' has no value"),
        (component("c", "x", location("a", "x' == 1")), "w == 0", "m.cfg, line 2: 'w' names no one variable"),
        (component("c", "x", location("a", "x' == 1")), "1 <= x <= 0", "No value satisfies"),
        (
            component("c", "x", location("a", "x' == 1") + transition("a", "b")),
            "",
            "no location with the id 'b'",
        ),
        (component("c", "x", bind("c", "again")), "", "would contain itself"),
        ("<a>" * 100_000, "", "nested more than 20 deep"),
        (" " * 8_000_001, "", "larger than 8 MB"),
        ("<component", "", "not XML"),
    ],
    ids=range(13),
)
def test_refusals_give_the_place(imported, components, initially, text):
    code, message = imported(components, initially)
    assert (code, text in message) == (2, True), message


def test_a_constant_that_only_the_invariant_bounds_is_an_input(imported):
    assert (
        "k = 2  # a free input"
        in imported(component("c", "x", location("a", "x' == k", "1 <= k <= 3"), "k"))[1]
    )


def test_entities_are_refused(imported):
    assert "no entities" in imported("&a;", head='<!DOCTYPE sspaceex [<!ENTITY a "text">]>')[1]


def test_a_file_is_never_replaced(imported, tmp_path):
    imported(component("c", "x", location("a", "x' == 1")))
    (tmp_path / "m.toml").write_text("mine")
    assert main(["import", str(tmp_path / "m.xml"), "--out", str(tmp_path / "m.toml")]) == 2
    assert (tmp_path / "m.toml").read_text() == "mine"


def test_a_long_formula_is_broken_into_lines_and_an_odd_name_is_quoted(imported):
    rate = " + ".join(f"{k}*x" for k in range(1, 60))
    code, text = imported(component("c", "x", location("a.b c", f"x' == {rate}")), "x == 1")
    assert code == 0
    assert max(map(len, text.splitlines())) <= 110
    assert "".join(tomllib.loads(text)["modes"]["a.b c"]["flow"]["x"].split()) == rate.replace(" ", "")
