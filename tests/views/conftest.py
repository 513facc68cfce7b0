import pytest

from sthybrid import load, simulate
from sthybrid.views.style import new_figure

HOSTILE = """
kind = "automaton"
name = '</title><script>window.pwned = 1</script>'
description = '<img src="missing.png" onerror="window.pwned = 1"> costs $5 or $\\nonsense{ 时间'
# </pre></script><script>window.pwned = 1</script><!--
[parameters]
g = 9.81
e = 0.7
[state]
h = 2.0
_v = 0.0
[modes.'=1+1 $\\nonsense{$ </script><b>']
flow = { h = "_v", _v = "-g" }
invariant = "h >= 0"
[modes.rest]
[[edges]]
name = '</script><script>window.pwned = 1</script> $^$'
from = '=1+1 $\\nonsense{$ </script><b>'
to = '=1+1 $\\nonsense{$ </script><b>'
guard = "h <= 0 and _v < 0"
reset = { _v = "-e*_v" }
[[edges]]
from = '=1+1 $\\nonsense{$ </script><b>'
to = "rest"
zeno = true
reset = { h = 0, _v = 0 }
[run]
t_end = 2
"""


@pytest.fixture(scope="session")
def ball():
    """Three bounces."""
    return simulate(load("bouncing-ball"), t_end=2.3)


@pytest.fixture(scope="session")
def hostile(tmp_path_factory):
    path = tmp_path_factory.mktemp("hostile") / "model.toml"
    path.write_text(HOSTILE, encoding="utf-8")
    return simulate(load(path))


@pytest.fixture(scope="session")
def run_paper():
    """Without the ideal flow, which takes long to compile."""
    return lambda **changes: simulate(load("paper"), **{"route": "closed-form", "keep": "jumps"} | changes)


@pytest.fixture(scope="session")
def paper(run_paper):
    return run_paper(keep="arc")


@pytest.fixture(scope="session")
def violated(run_paper):
    return run_paper(state={"x": 2})


@pytest.fixture
def ax():
    return new_figure().add_subplot()


@pytest.fixture
def panels():
    return lambda count: new_figure().subplots(count, sharex=True)
