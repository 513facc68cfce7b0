"""The version of the package, and a digest of the source that this process imported."""

import hashlib
import platform
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sthybrid.core.run import Run


__version__ = "0.1.0"


def source_digest() -> str:
    """A digest of the package's source as it is on the disk now."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


IMPORTED_SOURCE = source_digest()


def versions_of(result: "Run") -> dict[str, str]:
    """Of what made the run: those that were saved with it, or else those that are running."""
    if result.versions:
        return dict(result.versions)
    from importlib import metadata  # slow to import

    packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "numpy", "scipy")}
    return {"sthybrid": __version__, "python": platform.python_version(), **packages}
