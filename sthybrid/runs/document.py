"""The format of a saved run: run.json and run.npz, which docs/reference/saved-runs.md describes.

A folder is checked before JAX is imported.
"""

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

from sthybrid.base.errors import ModelError
from sthybrid.base.version import __version__, versions_of
from sthybrid.files.folders import digest

DOCUMENT, ARRAYS = "run.json", "run.npz"
_FORMAT, _VERSION = "sthybrid-run", 1


def run_files(result: Any, certificate: Any) -> dict[str, bytes]:
    """The contents of the two files."""
    import numpy as np

    from sthybrid.hybrid.outputs import shown_arc
    from sthybrid.runs.arrays import write_arc, write_figure_data
    from sthybrid.runs.model import write_model
    from sthybrid.runs.result import CERTIFICATE, write_result

    arrays: dict[str, Any] = {}
    document: dict[str, Any] = {
        "format": _FORMAT,
        "version": _VERSION,
        "versions": versions_of(result),
        "kind": result.model.kind,
        "model": write_model(result.model, arrays),
        "result": write_result(result, arrays),
        "certificate": CERTIFICATE.write(certificate),
    }
    # A file's outputs are computed again, and those of a loop are part of its arcs.
    if result.outputs is not None and document["model"]["text"] is None and result.model.kind != "loop":
        document["shown"] = write_arc(shown_arc(result), "shown", arrays)
    write_figure_data(result.figure_cache.data, arrays)
    stream = io.BytesIO()
    # Compressing a long run would take much time and save little.
    small = sum(array.nbytes for array in arrays.values()) < 2_000_000
    (np.savez_compressed if small else np.savez)(stream, **arrays)
    document["arrays_sha256"] = digest(packed := stream.getvalue())
    document["sha256"] = _digest_of(document)
    return {DOCUMENT: json.dumps(document, indent=1, allow_nan=False).encode() + b"\n", ARRAYS: packed}


def read_run(folder: Path) -> Any:
    """The result in the two files, which are checked first."""
    document = _document(folder)
    packed = _content(folder / ARRAYS)
    if digest(packed) != document.get("arrays_sha256"):
        raise ModelError(f"{folder / ARRAYS} is damaged, or belongs to another run: its checksum is wrong.")
    try:
        return _result(document, packed)
    except (LookupError, TypeError, ValueError, AttributeError, EOFError, zipfile.BadZipFile) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ModelError(f"The run in {folder} cannot be read: {cause}") from error


def _result(document: dict[str, Any], packed: bytes) -> Any:
    import numpy as np

    from sthybrid.runs.arrays import read_arc, read_figure_data
    from sthybrid.runs.model import read_model
    from sthybrid.runs.result import CERTIFICATE, read_result

    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        arrays = dict(archive)
    kind = document["kind"]
    shared = {"model": read_model(kind, document["model"], arrays), "versions": document["versions"]}
    if "shown" in document:
        shared["saved_outputs"] = read_arc(document["shown"], "shown", arrays)
    result: Any = read_result(kind, document["result"], arrays, kept_states=arrays.get("states"), **shared)
    if (certificate := CERTIFICATE.read(document["certificate"])) is not None:
        from sthybrid.tracking.proofs.certify import reconciled

        result = dataclasses.replace(result, certificate=reconciled(certificate, result))
    result.figure_cache.data = read_figure_data(arrays)
    return result


def _document(folder: Path) -> dict[str, Any]:
    path = folder / DOCUMENT
    if not os.path.isdir(folder):
        raise ModelError(f"{folder} is not a folder. Give the one that `sthybrid run MODEL --out DIR` wrote.")
    if not os.path.lexists(path):
        raise ModelError(f"{folder} holds no saved run: it has no {DOCUMENT}.")
    content = _content(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is damaged: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ModelError(f"{path} is not a run that sthybrid saved.")
    if isinstance(version := document.get("version"), int) and version > _VERSION:
        raise ModelError(
            f"{path} has format version {version}, and sthybrid {__version__} reads up to {_VERSION}. "
            "Upgrade sthybrid to read it."
        )
    if document.pop("sha256", None) != _digest_of(document):
        raise ModelError(f"{path} is damaged, or was edited: its checksum is wrong.")
    return document


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"{path} cannot be read: {error.strerror}.") from None


def _digest_of(document: dict[str, Any]) -> str:
    """Of the data rather than the file, so that other line endings do no harm."""
    return digest(json.dumps(document, separators=(",", ":")).encode())
