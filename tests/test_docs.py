"""The code in the manual runs, its links lead somewhere, and the examples do what they say."""

import doctest
import enum
import inspect
import re
import runpy
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import sthybrid
from sthybrid.settings import TABLES, TRIGGERS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for number, block in enumerate(blocks(page), start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
    plt.close("all")
    assert namespace.keys() - {"__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)", prose) if "://" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in sthybrid.__all__ if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.slow
def test_fitting_a_restitution():
    example = runpy.run_path(str(ROOT / "examples" / "fit_restitution.py"))
    assert example["fit"](example["observed_times"](0.8, 1.5)) == pytest.approx([0.8, 1.5], abs=5e-3)


def test_falsifying_the_constants(capsys):
    runpy.run_path(str(ROOT / "examples" / "falsify_constant.py"), run_name="__main__")
    assert re.search("verdict +violated", capsys.readouterr().out)


PUBLIC = [getattr(sthybrid, name) for name in sthybrid.__all__ if name != "__version__"]
PUBLIC += [sthybrid.Automaton.replace, *(getattr(sthybrid.plot, name) for name in sthybrid.plot.__all__)]


@pytest.mark.parametrize("subject", PUBLIC, ids=lambda subject: f"{subject.__module__}.{subject.__name__}")
def test_a_public_name_explains_its_arguments_and_has_an_example_that_runs(subject, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(subject)
    if not (isinstance(subject, type) and issubclass(subject, Exception | enum.Enum)):
        names = [name for name in inspect.signature(subject).parameters if name != "self" and name[0] != "_"]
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
