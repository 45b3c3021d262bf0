"""Decoding text files however Windows, Excel or an editor saved them."""

import codecs
import logging
import unicodedata
from pathlib import Path

from sartorch.errors import InputError

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BYTE_ORDER_MARK = "\ufeff"  # joining files leaves one in the middle
_END_PADDING = "\x1a\0"  # DOS's end-of-file mark, and null
_INVISIBLE = "\0\u200b\u200e\u200f\u2060"  # null, zero-width space, the two direction marks, word joiner


def read_text(path: Path, declared: str | None = None) -> str:
    """The file's text with ``\\n`` line ends. ``declared`` is an encoding that the file names for itself."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    encoding = _evident_encoding(data)
    try:
        text = data.decode(encoding or declared or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"Cannot read {path}: it is not valid {encoding}. Save it again as UTF-8.") from error
        text = data.decode("cp1252", "replace")
        log.warning("%s is not UTF-8, and is read as Windows-1252. If its accents look wrong, save it as UTF-8.", path)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace(_BYTE_ORDER_MARK, "").rstrip(_END_PADDING)


def tidy(text: str) -> str:
    """A name without the spaces and invisible marks around it, its accents in one form."""
    composed = unicodedata.normalize("NFC", text)
    return composed.strip().strip(_INVISIBLE).strip()


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show, if they do."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:4]:  # in UTF-16, one byte of each ASCII character is zero
        return "utf-16-be" if data.startswith(b"\0") else "utf-16-le"
    return None
