"""Output folders, in which sthybrid replaces only what it wrote itself.

A manifest in the folder holds the SHA-256 digest of each file that was written there. A file with another
digest, or with none, is the user's.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from sthybrid.base.errors import ModelError
from sthybrid.files.writing import write_atomically

MANIFEST = "sthybrid-files.json"
_FORMAT = "sthybrid-files"

Digests = dict[str, list[str]]


def check_folder(folder: str | os.PathLike[str], names: Iterable[str]) -> None:
    """Refuse a folder in which these files could not be written, or would replace the user's."""
    folder = Path(folder)
    try:
        nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
        if not nearest.is_dir():
            raise ModelError(f"Cannot write into {folder}: {nearest} is not a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ModelError(f"Cannot write into {folder}: there is no permission to write in {nearest}.")
        known = _digests(folder)
        for name in names:
            if os.path.lexists(folder / name) and not _is_ours(folder / name, known):
                why = (
                    "it was changed after sthybrid wrote it" if name in known else "sthybrid did not write it"
                )
                raise ModelError(
                    f"Will not replace {folder / name}: {why}. Move it, or choose another folder."
                )
    except OSError as error:
        raise ModelError(f"Cannot write into {folder}: {error.strerror}.") from None


def write_files(
    folder: str | os.PathLike[str], files: Mapping[str, bytes], *, replacing: Iterable[str] = ()
) -> list[Path]:
    """Write `files`, a dictionary from plain file names to contents, and return their paths.

    `replacing` names all that an earlier call for the same purpose may have written. Those that are not
    among `files` are stale, and are removed unless they are the user's. Every file is complete on the disk
    before the first takes its place, so a refusal or a full disk leaves the folder as it was.
    """
    folder = Path(folder)
    check_folder(folder, files)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".sthybrid-", dir=folder) as drafts:
            for name, content in files.items():
                write_atomically(Path(drafts, name), content)
            _install(folder, Path(drafts), files, set(replacing) - files.keys())
    except OSError as error:
        raise ModelError(f"Cannot write into {folder}: {error.strerror}.") from None
    return [folder / name for name in files]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _install(folder: Path, drafts: Path, files: Mapping[str, bytes], stale: set[str]) -> None:
    old = _digests(folder)
    new = {name: [digest(content)] for name, content in files.items()}
    # Should the process die half way, each file is still known as ours, by its old digest or by its new one.
    _record(folder, old | {name: old.get(name, []) + new[name] for name in new})
    for name in stale:
        if _is_ours(folder / name, old):
            (folder / name).unlink()
    for name in files:
        (drafts / name).replace(folder / name)
    _record(folder, {name: old[name] for name in old if name not in stale} | new)


def _is_ours(path: Path, known: Digests) -> bool:
    if path.name not in known or path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest() in known[path.name]


def _digests(folder: Path) -> Digests:
    path = folder / MANIFEST
    if not os.path.lexists(path):
        return {}
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["format"] == _FORMAT:
            return {name: list(digests) for name, digests in manifest["sha256"].items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        pass
    raise ModelError(
        f"{path} is not a list of the files that sthybrid wrote, or it is damaged. Choose another folder."
    )


def _record(folder: Path, digests: Digests) -> None:
    manifest = {"format": _FORMAT, "sha256": dict(sorted(digests.items()))}
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n")
