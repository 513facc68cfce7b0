"""The format of a saved run: run.json and run.npz, which docs/reference/saved-runs.md describes.

A folder is checked before JAX is imported.
"""

import dataclasses
import io
import json
import os
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sthybrid.base.errors import ModelError
from sthybrid.base.version import __version__, versions_of
from sthybrid.files.folders import digest

if TYPE_CHECKING:
    from sthybrid.core.run import Run
    from sthybrid.tracking.proofs.certify import Certificate

DOCUMENT, ARRAYS = "run.json", "run.npz"
_FORMAT = "sthybrid-run"
_VERSION = 1
_MOST_COMPRESSED = 2_000_000  # bytes. Compressing a long run would take much time and save little.


def run_files(result: "Run", certificate: "Certificate | None") -> dict[str, bytes]:
    """The contents of the two files."""
    import numpy as np

    from sthybrid.runs.arrays import Arrays, write_arc, write_figure_data
    from sthybrid.runs.certificates import CERTIFICATE
    from sthybrid.runs.kinds.table import format_of
    from sthybrid.runs.model import write_model
    from sthybrid.runs.result import write_curves

    own = format_of(result.model.kind)
    arrays: Arrays = {}
    model = write_model(result.model, arrays)
    write_curves(own.claims(result), arrays)
    if result.times is not None and result.model.settings["keep"] != "arc":  # no arc to read them from
        arrays["states"] = np.asarray(result.flat_states)
    document: dict[str, object] = {
        "format": _FORMAT,
        "version": _VERSION,
        "versions": versions_of(result),
        "kind": result.model.kind,
        "model": model,
        "result": own.write_result(result, arrays),
        "certificate": CERTIFICATE.write(certificate),
    }
    # A file's outputs are computed again.
    if model["text"] is None and (shown := own.outputs(result)) is not None:
        document["shown"] = write_arc(shown, "shown", arrays)
    write_figure_data(result.figure_cache.data, arrays)
    packed = _packed(arrays)
    document["arrays_sha256"] = digest(packed)
    document["sha256"] = _digest_of(document)
    return {DOCUMENT: json.dumps(document, indent=1, allow_nan=False).encode() + b"\n", ARRAYS: packed}


def read_run(folder: Path) -> "Run":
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


def _packed(arrays: dict[str, Any]) -> bytes:
    import numpy as np

    stream = io.BytesIO()
    if sum(array.nbytes for array in arrays.values()) < _MOST_COMPRESSED:
        np.savez_compressed(stream, **arrays)
    else:
        np.savez(stream, **arrays)
    return stream.getvalue()


def _result(document: dict[str, Any], packed: bytes) -> "Run":
    import numpy as np

    from sthybrid.runs.arrays import read_arc, read_figure_data
    from sthybrid.runs.certificates import CERTIFICATE
    from sthybrid.runs.kinds.table import format_of
    from sthybrid.runs.model import read_model

    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
        arrays = dict(archive)
    kind = document["kind"]
    own = format_of(kind)
    shared = {
        "model": read_model(kind, document["model"], arrays),
        "versions": document["versions"],
        "kept_states": arrays.get("states"),
    }
    if "shown" in document:
        shared["saved_outputs"] = read_arc(document["shown"], "shown", arrays)
    result = own.read_result(document["result"], arrays, shared)
    if (certificate := CERTIFICATE.read(document["certificate"])) is not None:
        result = dataclasses.replace(result, certificate=own.reconciled(certificate, result))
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


def _digest_of(document: dict[str, object]) -> str:
    """Of the data rather than the file, so that other line endings do no harm."""
    return digest(json.dumps(document, separators=(",", ":")).encode())
