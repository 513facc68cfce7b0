"""The bundled models."""

from pathlib import Path

from sthybrid.base.errors import ModelError, suggestion

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel holds the models inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"


def names() -> list[str]:
    """The names of the bundled models, in alphabetical order."""
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def text(name: str) -> str:
    """The file of a bundled model."""
    if name not in names():
        raise ModelError(f"No bundled model is named {name!r}. {suggestion(name, names())}")
    return (FOLDER / f"{name}.toml").read_text(encoding="utf-8")
