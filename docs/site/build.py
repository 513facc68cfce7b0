"""Build the manual as a static site: `python docs/site/build.py [FOLDER]`, by default into build/site.

The pages are those of docs/ and the README. To them come the lessons with their pictures, a report for each
bundled model, and a reference from the docstrings. A broken link or any other warning fails the build.
"""

import ast
import importlib
import inspect
import re
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path

from sphinx.cmd.build import main as sphinx

import sthybrid

ROOT = Path(__file__).resolve().parents[2]
LESSONS, MODELS = sorted((ROOT / "examples" / "lessons").glob("[0-9]*.py")), ROOT / "models"
_in = lambda folder, names: [f"{folder}/{name}" for name in names.split()]
CONTENTS = {
    "Start here": ["install", "tutorial", "gallery"],
    "How to": _in(
        "how-to",
        "fit-to-data sampled-control periodic-orbit bifurcation track-with-proof track-with-constraints "
        "other-libraries paper-figure migrating spaceex teaching",
    ),
    "Lessons": [f"lessons/{path.stem}" for path in LESSONS],
    "Reference": _in(
        "reference",
        "model-files semantics solvers loops results tracking certificates sweeps plots saved-runs "
        "command-line api docstrings performance",
    ),
    "Explanation": [*_in("explanation", "jax events method proofs paper"), "changelog", "development"],
}


def front_page() -> str:
    """The README, whose table of pages the side bar replaces."""
    text = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](").partition("## Manual")[0]
    tree = "\n```{{toctree}}\n:hidden:\n:caption: {}\n\n{}\n```\n"
    return text + "".join(tree.format(caption, "\n".join(pages)) for caption, pages in CONTENTS.items())


def gallery(text: str, site: Path) -> str:
    """Each model's heading is followed by its report and its file."""

    def entry(heading: re.Match[str]) -> str:
        name = heading[1]
        with tempfile.TemporaryDirectory() as folder:
            sthybrid.save_run(sthybrid.simulate(sthybrid.load(name)), folder)
            shutil.copy(Path(folder, "report.html"), site / "reports" / f"{name}.html")
        shutil.copy(MODELS / f"{name}.toml", site / "reports")
        links = f'<a href="reports/{name}.html">Report</a> · <a href="reports/{name}.toml">Model file</a>'
        return f"### {name}\n\n<p>{links}</p>"

    (site / "reports").mkdir(parents=True, exist_ok=True)
    return re.sub(r"^### \[([\w-]+)\]\(\.\./models/.*\)$", entry, text, flags=re.M)


def lesson(path: Path, folder: Path) -> str:
    """The text of a notebook, its picture with the sliders at rest, its exercises and its task."""
    found = importlib.import_module(path.stem).app.run()[1]
    found["picture"].savefig(folder / f"{path.stem}.png", dpi=110)
    calls = (
        node for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(node, ast.Call)
    )
    prose = [
        c.args[0].value
        for c in calls
        if ast.unparse(c.func) == "mo.md" and isinstance(c.args[0], ast.Constant)
    ]
    exercises = [f"{k}. {exercise.question}" for k, exercise in enumerate(found["exercises"], start=1)]
    return "\n\n".join(
        [
            *map(textwrap.dedent, prose),
            f"![The experiment with its sliders at rest]({path.stem}.png)",
            "The sliders and the marking need [the live lesson](../how-to/teaching.md#the-lessons).",
            "## Exercises",
            "\n".join(exercises),
            "## Your model",
            found["task"].instruction,
            f"```toml\n{found['task'].text}```\n",
        ]
    )


def reference(introduction: str) -> str:
    lines = [introduction]
    for module in (sthybrid, sthybrid.plot):
        lines += [f"## {module.__name__}", "", "```{eval-rst}"]
        for name in sorted(
            (name for name in module.__all__ if name not in ("__version__", "plot")), key=str.lower
        ):
            subject, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(subject):
                lines += [f".. autofunction:: {path}", ""]
                continue
            own = lambda f: inspect.isfunction(f) and f.__module__.startswith("sthybrid") and f.__doc__
            methods = [
                key for key, _ in inspect.getmembers(subject, own) if key[0] != "_" or key == "__call__"
            ]
            path += "()" * ("Attributes:" in subject.__doc__ and "Args:" not in subject.__doc__)  # a result
            lines += [f".. autoclass:: {path}", "", *(f"   .. automethod:: {key}\n" for key in methods)]
        lines += ["```", ""]
    return "\n".join(lines)


def main(site: Path) -> int:
    sys.path.append(str(LESSONS[0].parent))
    with tempfile.TemporaryDirectory() as temporary:
        (source := Path(temporary, "source")).joinpath("lessons").mkdir(parents=True)
        shutil.copytree(ROOT / "docs" / "images", source / "images")
        pages = {
            path.relative_to(ROOT / "docs").with_suffix("").as_posix(): path.read_text(encoding="utf-8")
            for path in (ROOT / "docs").rglob("*.md")
        }
        pages |= {"index": front_page(), "gallery": gallery(pages["gallery"], site)}
        pages["reference/docstrings"] = reference(pages["reference/docstrings"])
        pages |= {f"lessons/{path.stem}": lesson(path, source / "lessons") for path in LESSONS}
        for name, text in pages.items():
            (source / name).parent.mkdir(exist_ok=True)
            (source / f"{name}.md").write_text(text, encoding="utf-8")
        options = [
            "--quiet",
            "--fail-on-warning",
            "--conf-dir",
            str(Path(__file__).parent),
            "--doctree-dir",
            temporary,
        ]
        status = sphinx([*options, str(source), str(site)])
    print(f"The site {'has faults, and ' * bool(status)}starts at {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build" / "site"))
