"""The code in the manual runs, its links lead somewhere, and the examples do what they say."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sthybrid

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


def test_fitting_a_restitution():
    example = runpy.run_path(str(ROOT / "examples" / "fit_restitution.py"))
    assert example["fit"](example["observed_times"](0.8, 1.5)) == pytest.approx([0.8, 1.5], abs=5e-3)


def test_falsifying_the_constants(capsys):
    runpy.run_path(str(ROOT / "examples" / "falsify_constant.py"), run_name="__main__")
    assert re.search("verdict +violated", capsys.readouterr().out)
