"""The code in the manual runs, its links lead somewhere, and the examples do what they say."""

import doctest
import enum
import inspect
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import pytest

import sthybrid
from sthybrid.base.settings import TABLES, TRIGGERS

ROOT = Path(__file__).parents[1]
MANUAL = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "site" / "pages.py")))
each = lambda pages: pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))
prose = lambda page: re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


@each(
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.stem not in ("README", "tutorial")))
        for page in MANUAL.PAGES
        if MANUAL.blocks(page)
    ]
)
def test_the_code_of_a_page_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = list(MANUAL.run(page))
    plt.close("all")
    assert [(example.code, example.printed) for example in examples if not example.is_current] == []


def test_an_outdated_output_is_noticed_and_renewed(tmp_path):
    text = "```python\nprint(6 * 7)\n```\n\n```text\n{}\n```\n"
    (page := tmp_path / "page.md").write_text(text.format(41))
    assert [example.is_current for example in MANUAL.run(page)] == [False]
    MANUAL.renew(page)
    assert page.read_text() == text.format(42)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"\]\(.*?\)", "", prose(page)), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(MANUAL.PAGES)
def test_links(page):
    links = re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`]*`", "", prose(page)))
    links = [(page.parent / (path or page.name), anchor) for path, anchor in links if "://" not in path]
    assert [(to, at) for to, at in links if not to.exists() or (at and at not in anchors(to))] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in sthybrid.__all__ if not re.search(rf"`{name}\b", reference)] == []


def test_falsifying_the_constants(capsys):
    runpy.run_path(str(ROOT / "examples" / "falsify_constant.py"), run_name="__main__")
    assert re.search("verdict +violated", capsys.readouterr().out)


PUBLIC = [getattr(sthybrid, name) for name in sthybrid.__all__ if name not in ("__version__", "plot")]
PUBLIC += [sthybrid.Automaton.replace, *(getattr(sthybrid.plot, name) for name in sthybrid.plot.__all__)]


@pytest.mark.parametrize("subject", PUBLIC, ids=lambda subject: f"{subject.__module__}.{subject.__name__}")
def test_a_public_name_explains_its_arguments_and_has_an_example_that_runs(subject, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(subject)
    if not (isinstance(subject, type) and issubclass(subject, Exception | enum.Enum)):
        names = [name for name in inspect.signature(subject).parameters if name != "self" and name[0] != "_"]
        fields = getattr(subject, "__dataclass_fields__", {})
        names = [name for name in names if not (name in fields and fields[name].metadata.get("internal"))]
        assert [name for name in names if not re.search(rf"\b{name}\b[\w, ]*:", text)] == []
    names = {"sthybrid": sthybrid, "jax": jax, "jnp": jax.numpy}
    outcome = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    )
    plt.close("all")
    assert outcome.attempted and not outcome.failed


def test_the_help_of_simulate_lists_every_setting_and_trigger():
    settings = {key for kind in TABLES.values() for table in kind.keys() - {"bounds"} for key in kind[table]}
    assert [word for word in (*settings, *TRIGGERS) if word not in sthybrid.simulate.__doc__] == []


def test_the_guide_for_developers_names_files_that_exist():
    paths = re.findall(
        r"`([\w/]+\.py|\w[\w/]*/)`", (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
    )
    assert len(paths) > 30
    assert [
        path for path in paths if not ((ROOT / "sthybrid" / path).exists() or (ROOT / path).exists())
    ] == []
