"""Reading model files: forgiveness, refusals, limits and --set. None of it needs JAX."""

import math
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sthybrid import ModelError
from sthybrid.modelfiles import library
from sthybrid.modelfiles.document import read_document
from sthybrid.modelfiles.overrides import locate
from sthybrid.modelfiles.reading import MOST_BYTES, parse, read

ACCEPTANCE = Path(__file__).parents[1] / "acceptance"
BALL = """kind = "automaton"
[parameters]
g = 9.81
e = 0.5
[state]
h = "2*g"
v = -1
[modes.air]
flow = { h = "v", v = "-g" }
[[edges]]
from = "air"
to = "air"
guard = "h <= 0 and v < 0"
reset = { v = "-e*v" }
[run]
t_end = 10
"""
TRACK = """kind = "tracking"
objective = "(x - cos(w*t))^2"
[parameters]
w = 2
m = 3
[state]
x = 0
[sampling]
trigger = "third-order"
alpha = "2*w"
epsilon = 0.01
[bounds]
C_xxx = 0
C_xxt = 0
C_xtt = "2*w^2"
[run]
t_end = 1
"""


def meaning(file):
    """All that a ball file says, with its formulas evaluated at one point."""
    at = file.parameters | {"h": -0.25, "v": -3.0}
    (edge,) = file.edges
    formulas = [*file.modes["air"].flow.values(), edge.guard, edge.reset["v"]]
    return list(file.values.values()), [formula.evaluate(at) for formula in formulas]


BALL_MEANING = ([9.81, 0.5, 19.62, -1, 10], [-3, -9.81, True, 1.5])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = "# café à 20 °C\n" + BALL.replace("-e*v", "–e × v³/v²")
    path = tmp_path / "ball.toml"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert meaning(read(path)) == BALL_MEANING
    assert read(path).text == text


@pytest.mark.parametrize(("name", "page"), [("ταχύτητα", "cp1253"), ("höhe", "cp1252"), ("µ", "cp1252")])
def test_a_name_in_a_code_page(tmp_path, name, page):
    path = tmp_path / "ball.toml"
    path.write_bytes(BALL.replace("e = 0.5", f"{name} = 0.5").replace("-e*", f"-{name}*").encode(page))
    assert read(path).parameters == {"g": 9.81, name: 0.5}


def test_a_letter_late_in_a_long_file_counts(tmp_path):
    path = tmp_path / "ball.toml"
    path.write_bytes(("# a comment\n" * 30_000 + BALL.replace("-e*v", "–e × v")).encode("cp1252"))
    assert meaning(read(path)) == BALL_MEANING


def test_a_file_that_is_cut_short_within_a_character_is_refused(tmp_path):
    path = tmp_path / "ball.toml"
    path.write_bytes(BALL.encode("utf-16")[:-1])
    with pytest.raises(ModelError, match="UTF-8"):
        read(path)


@pytest.mark.parametrize(
    "changes",
    [
        {"e = 0.5": "ε = 0.5", "-e*": "-ϵ*"},
        {"e = 0.5": '"ε" = "0.5"', "-e*": "-ε*"},
        {"e = 0.5": "e = .5", "t_end = 10": "t_end = 10."},
        {"v = -1": "v\u00a0=\u00a0−1"},
        {'"2*g"': "“2*g”", '"-g"': "‘-g’"},
        {'"automaton"': '" Automaton"', "t_end = 10": 't_end = " 1e1 "'},
        {'{ h = "v", v = "-g" }': '{\n h = "v",  # rate\n v = "-g",\n}'},
        {'flow = { h = "v", v = "-g" }': 'flow.h = "v"\nflow.v = "-g"'},
        {'reset = { v = "-e*v" }': 'zeno = False\n[edges.reset]\nv = """\n-e*\nv"""'},
        {"g = 9.81": 'g = "19.62*e"'},
    ],
)
def test_other_ways_to_write_the_same_file(changes):
    text = BALL
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    assert meaning(parse(text)) == BALL_MEANING


def test_a_refusal_gives_file_line_key_caret_and_fix():
    second = '[[edges]]\nfrom = "air"\nto = "air"\ncrossing = "h"\n[edges.reset]\nh = 0\nv = "1 + 2v"\n'
    with pytest.raises(ModelError) as caught:
        parse(BALL + second, "ball.toml")
    assert str(caught.value).splitlines() == [
        "ball.toml, line 23, edges[1].reset.v: An operator is missing here. For a product, write 2*v.",
        "    1 + 2v",
        "        ^^",
    ]


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (BALL, 'kind = "automaton"', "", "kind is missing"),
        (BALL, "automaton", "automata", "line 1, kind: .*'automaton'"),
        (BALL, "[run]", "[runs]", "line 15, runs: .*'run'"),
        (BALL, "t_end", "tend", "line 16, run.tend: .*'t_end'"),
        (BALL, "[run]\n", "", r"line 15, edges\[0\].t_end: .*belongs in \[run\]"),
        (BALL, "[run]", "[sampling]", 'kind = "tracking"'),
        (BALL, "flow", "flows", "line 9, modes.air.flows: .*'flow'"),
        (BALL, "[modes.air]", "[modes]", "mode with a name"),
        (BALL, '{ h = "v",', '{ H = "v",', "line 9, modes.air.flow.H: .*'h'"),
        (BALL, '{ v = "-e*v" }', '{ g = "1" }', "line 14.*is a parameter"),
        (BALL, '{ v = "-e*v" }', '"v = -v"', "line 14.*Expected a table"),
        (BALL, "[[edges]]", "[edges]", "double brackets"),
        (BALL, 'to = "air"', 'to = "Air"', "line 12.*'air'"),
        (BALL, 'from = "air"\n', "", "line 10.*from is missing"),
        (BALL, "from", "source", "'from'"),
        (BALL, "reset", 'direction = "up"\nreset', "line 14.*Only a crossing"),
        (BALL, "reset", 'crossing = "h"\nreset', "exactly one"),
        (BALL, "reset", "zeno = true\nreset", "exactly one"),
        (BALL, "h <= 0 and v < 0", "h", "a condition is needed"),
        (BALL, "guard", "crossing", "a number is needed"),
        (BALL, "9.81", "9,81", "line 3: .*with a point"),
        (BALL, "9.81", "pi/5", 'line 3: .*g = "pi/5"'),
        (BALL, "9.81", "9.81 m/s^2", "line 3: .*no unit"),
        (BALL, "9.81", "nan", "line 3.*finite"),
        (BALL, "9.81", "1e-999", "line 3.*range"),
        (BALL, "9.81", "9" * 400, "line 3.*1.8e308"),
        (BALL, "9.81", "9" * 5000, "1.8e308"),
        (BALL, "9.81", "true", "line 3.*not true"),
        (BALL, "9.81", "[1, 2]", "a single number, and a vector of shape"),
        (BALL, "9.81", "[" * 5000, "nested"),
        (BALL, "9.81", '"h"', "state variable"),
        (BALL, "9.81", '"t"', "time"),
        (BALL, "9.81", '"2*g"', "g needs g"),
        (BALL, "9.81", '"log(-e)"', "line 3.*for e = 0.5"),
        (BALL, "e = 0.5", "g = 1", "line 4: .*only once"),
        (BALL, "e = 0.5", "t = 1", "t is the time"),
        (BALL, "e = 0.5", "v = 1", "line 7.*same name"),
        (BALL, "e = 0.5", "\u00b5 = 1\n\u03bc = 2", "line 5.*same name"),
        (BALL, "e = 0.5", "k-1 = 1", "only letters"),
        (BALL, "t_end = 10", 'mode = "aire"', "line 16.*'air'"),
        (BALL, "t_end = 10", "max_jumps = 2.5", "line 16.*whole number"),
        (BALL, "t_end = 10", 'solver = "rk45"', "line 16.*tsit5"),
        (TRACK, "third-order", "thrid order", "line 9.*'third-order'"),
        (TRACK, '"2*w"', '"-w"', "line 10.*positive"),
        (TRACK, "C_xxt", "c_xxt", "'C_xxt'"),
        (TRACK, "alpha", "α", "'alpha'"),
        (TRACK, "objective", "[region]\nobjective", "line 3.*top of the file"),
        (TRACK, "x = 0\n", "x = 0\ny = 1\n", "lacks 'y'.*convex"),
        (TRACK, "[run]", "[region]\nx = [1, -1]\n[run]", r"line 17.*\[-1, 1\]"),
        (TRACK, "[run]", "[region]\nx = [-0,5, 0,5]\n[run]", "with a point"),
        (TRACK, "[run]", "[region]\nw = [0, 1]\n[run]", r"not in \[state\]"),
    ],
    ids=lambda part: part[:20],
)
def test_refusals(text, old, new, message):
    assert old in text
    with pytest.raises(ModelError, match=message):
        parse(text.replace(old, new, 1))


def test_a_message_is_short_and_holds_no_terminal_codes():
    with pytest.raises(ModelError) as caught:
        parse(BALL.replace("-e*v", "v + " * 5000 + "\\u001b[2J" + " + v" * 5000))
    _, shown, caret = str(caught.value).splitlines()
    assert len(shown) < 120
    assert shown[caret.index("^")] == "\ufffd"
    assert "\x1b" not in str(caught.value)


def test_finding_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("paper").mkdir()
    Path("runs").mkdir()
    Path("robot").write_text(BALL)
    Path("mine.toml").write_text(BALL)
    Path("huge.toml").write_text(BALL + "#" * MOST_BYTES)
    Path("image.toml").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    assert (read("paper").kind, read("robot").kind, read("mine.toml").name) == (
        "tracking",
        "automaton",
        "mine",
    )
    refused = {"bouncing_ball": "'bouncing-ball'", "models/neuron.toml": "'neuron'", "mine": "'mine.toml'"}
    for name, message in (
        refused | {"runs": "folder", "huge.toml": "10 MB", "image.toml": "not a text"}
    ).items():
        with pytest.raises(ModelError, match=message):
            read(name)


def test_overrides_reach_every_table_and_formulas_follow():
    file = parse(TRACK)
    changed = file.with_overrides(["w=pi/5", "x = -w", "bounds.m=2", "trigger=Tight", "max_jumps=1e3"])
    assert changed.parameters == {"w": math.pi / 5, "m": 3}
    assert changed.state == {"x": -math.pi / 5}
    assert changed.bounds == {"C_xxx": 0, "C_xxt": 0, "C_xtt": 2 * (math.pi / 5) ** 2, "m": 2}
    assert changed.settings == {
        **{"t_end": 1, "max_jumps": 1000},
        **{"trigger": "tight", "alpha": 2 * math.pi / 5, "epsilon": 0.01},
    }
    assert file.parameters["w"] == 2
    assert pickle.loads(pickle.dumps(changed)) == changed
    assert parse(changed.text).with_overrides(changed.overrides) == changed


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("m=1", "parameters.m or bounds.m"),
        ("alpah=1", "'alpha'"),
        ("run.alpha=1", "--set run.alpha"),
        ("alpha", "NAME=VALUE"),
        ("alpha=0,5", "with a point"),
        ("alpha=-1", "--set alpha: .*positive"),
        ("w=-1", "line 10.*positive"),
        ("w=2*w", "itself"),
        ("t0=5", "before t0"),
    ],
)
def test_bad_overrides(assignment, message):
    with pytest.raises(ModelError, match=message):
        parse(TRACK).with_overrides([assignment])


def test_what_a_run_lacks_is_refused_only_after_the_overrides():
    file = parse(BALL.replace("t_end = 10", ""))
    assert file.with_overrides(["t_end=3"]).settings == {"t_end": 3}
    with pytest.raises(ModelError, match="t_end is not set"):
        file.with_overrides([])


@pytest.mark.parametrize(
    ("removed", "assignments", "message"),
    [
        ("epsilon = 0.01", [], "line 8, sampling: .*needs epsilon"),
        ("C_xxt = 0", [], "line 12, bounds: .*needs C_xxt"),
        ('trigger = "third-order"', ["trigger=periodic"], "needs period"),
        ("", ["trigger=second-order"], "needs C_xx, C_xt"),
    ],
)
def test_what_a_trigger_lacks(removed, assignments, message):
    text = TRACK.replace(removed, "")
    with pytest.raises(ModelError, match=message):
        parse(text).with_overrides(assignments)
    assert parse(text).with_overrides(assignments, runnable=False).overrides == tuple(assignments)


def test_a_region_stands_in_for_the_constants():
    file = parse(TRACK + '[region]\nx = ["-w", 1]').with_overrides(["trigger=second-order"])
    assert file.region == {"x": (-2, 1)}


def test_locate_takes_any_spelling_of_a_name():
    assert locate("\u00b5", "automaton", ["\u03bc"], ["x"]) == ("parameters", "\u03bc")
    assert locate("state.mode", "automaton", [], ["mode"]) == ("state", "mode")
    assert locate("alpha", "automaton", ["alpha"], ["x"]) == ("parameters", "alpha")


def test_a_long_chain_of_parameters_in_any_order():
    chain = "".join(f'p{i} = "p{i + 1} + 1"\n' for i in range(3000))
    assert parse(BALL.replace("e = 0.5", f"e = 0.5\n{chain}p3000 = 0")).parameters["p0"] == 3000


def test_reading_and_refusing_import_neither_jax_nor_numpy():
    script = f"""
import sys
from sthybrid.modelfiles import library
from sthybrid.modelfiles import loading
from sthybrid.modelfiles import reading
for name in library.names():
    if not any(sign in library.text(name) for sign in ("[tables.", "@")):  # tables and matrices need NumPy
        reading.read(name).with_overrides([])
try:
    loading.load({str(ACCEPTANCE / "refuse_unknown_name.toml")!r})
except ValueError as error:
    print("omega" in str(error), "jax" in sys.modules, "numpy" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["True", "False", "False"]


SAMPLES = [BALL, TRACK, *map(library.text, ("paper", "robot", "bouncing-ball"))]
INSERTS = [*"[]{}=,.\"'#\\\n ω−“”01e-", '"""', "'''", "[[", "]]", "true", "x = 1", "1979-05-27", "[]", "{}"]
EDITS = st.lists(
    st.tuples(st.integers(0, 1000), st.integers(0, 8), st.sampled_from(["", *INSERTS])), max_size=3
)


@settings(derandomize=True, database=None, deadline=None, max_examples=1500)
@given(st.sampled_from(SAMPLES), EDITS)
@pytest.mark.slow
def test_a_damaged_file_is_read_as_toml_reads_it_or_refused(text, edits):
    for position, length, insert in edits:
        position %= len(text)
        text = text[:position] + insert + text[position + length :]
    try:
        parse(text, "damaged.toml")
    except ModelError as error:
        assert str(error).startswith("damaged.toml")
    try:
        strict = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return
    assert read_document(text, "")[0] == strict


@pytest.mark.parametrize("array", ["[0,05, 1]", "[1,000, 2]", "[[1, 2], [-0,01e3]]", '"[0,05, 1]"'])
def test_a_comma_within_a_number_of_an_array_is_refused(array):
    with pytest.raises(ModelError, match="line 4.*comma seems to lie within a number"):
        parse(BALL.replace("e = 0.5", f"a = {array}\ne = 0.5"))


@pytest.mark.parametrize("array", ["[0, 05, 1]", "[0,5,1]", '"[0,5,1]"'])
def test_a_comma_between_entries_is_not(array):
    assert list(parse(BALL.replace("e = 0.5", f"a = {array}\ne = 0.5")).parameters["a"]) == [0, 5, 1]
