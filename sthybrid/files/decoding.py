"""From the bytes of a file to its text, however an editor saved it."""

from sthybrid.base.errors import ModelError

# What editors and spreadsheets save. With more candidates, a short file is often misread.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *("cp1252", "cp1253"),
)


def decode(data: bytes, label: str) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32, or the Western or the Greek code page of Windows."""
    import chardet  # the bundled models and --help need not wait for it

    # All of the file is examined, since its first letter beyond ASCII may come late.
    encoding = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    if encoding is None:
        raise ModelError(f"{label}: This is not a text file. Save it as plain text, in UTF-8.")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise ModelError(f"{label}: This is not a text file, or it is cut short. Save it as UTF-8.") from None
