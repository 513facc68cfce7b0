"""The version of the package, and a digest of the source that this process imported."""

import hashlib
from pathlib import Path

__version__ = "0.1.0"


def source_digest() -> str:
    """A digest of the package's source as it is on the disk now."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


IMPORTED_SOURCE = source_digest()
