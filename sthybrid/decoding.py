"""From the bytes of a file to its text, however an editor saved it."""

import codecs
import re

from sthybrid.errors import ModelError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In the Greek code page: a key with no Latin letter, or a lone π. Western text would have á = 1, or ð.
_GREEK = re.compile(
    rb"""(?:^|[\s{,])["']?[\xc1-\xfe]+[0-9_]*["']?\s*=|(?<![\w\xc0-\xff])\xf0(?![\w\xc0-\xff])"""
)
_STRAY = re.compile("[\udc80-\udcff]")  # what surrogateescape makes of a byte that is not UTF-8


def decode(data: bytes, label: str) -> tuple[str, str]:
    """The text of UTF-8, UTF-16, UTF-32 or a Windows code page, and a sentence if its letters are a guess."""
    if encoding := _wide_encoding(data):
        try:
            return data.decode(encoding), ""
        except UnicodeDecodeError:
            raise ModelError(
                f"{label}: This is not a text file, or it is cut short. Save it as UTF-8."
            ) from None
    try:
        return data.decode("utf-8"), ""
    except UnicodeDecodeError:
        return _from_code_page(data.removeprefix(codecs.BOM_UTF8), label)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero halves of its ASCII characters.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _from_code_page(data: bytes, label: str) -> tuple[str, str]:
    """A file does not say which code page it uses. The guess matters only outside the comments."""
    content = re.sub(rb"#[^\r\n]*", b"", data)
    page = "windows-1253" if _GREEK.search(content) else "windows-1252"
    # A UTF-8 file with a few bytes from another editor keeps its UTF-8.
    escaped = data.decode("utf-8", "surrogateescape")
    if 2 * len(_STRAY.findall(escaped)) <= sum(not character.isascii() for character in escaped):
        text = _STRAY.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode(page, "replace"), escaped)
        content = bytes(ord(stray) & 0xFF for stray in _STRAY.findall(re.sub(r"#[^\r\n]*", "", escaped)))
    else:
        text = data.decode(page, "replace")
    letters = dict.fromkeys(c for c in content.decode(page, "replace") if c.isalpha() and not c.isascii())
    if not letters or "\0" in text:
        return text, ""
    return text, (
        f"{label} is not UTF-8, and was read as {page}. "
        f"If the letters {' '.join(letters)} are not what you wrote, save it as UTF-8."
    )
