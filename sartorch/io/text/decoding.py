"""Decoding text files however Windows, Excel or an editor saved them."""

import codecs
import logging
import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.text.code_pages import readings

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 128 << 20
MAX_JSON_BYTES = 512 << 20  #: COCO's own largest file has 450 MB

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
_FOREIGN_WORD = re.compile(r"[A-Za-z]{0,20}[^\0-\x7f][^\0-\x40\[-`{-\x7f]{0,20}")
_LETTERS_TO_A_STRAY = 4  # other code pages make valid UTF-8 by chance, but far less often
_DECISIVE_LOG_ODDS = math.log(100)  # of one code page over another

_stated: ContextVar[str | None] = ContextVar("encoding", default=None)


def read_text(path: Path, declared: str | None = None) -> str:
    """The file's text with ``\\n`` line ends. ``declared`` is an encoding that the file names for itself."""
    data = read_limited(path)
    encoding = evident_encoding(data)
    try:
        text = data.decode(encoding or declared or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"Cannot read {path}: it is not valid {encoding}. Save it again as UTF-8.") from error
        text = _from_code_page(data, path)
    return _plain(text)


def peek(path: Path) -> str:
    """The start of a file's text, to tell its kind by. What is not Unicode is replaced."""
    if not path.is_file():
        return ""
    try:
        with path.open("rb") as file:
            data = file.read(1 << 16)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return _plain(data.decode(evident_encoding(data) or "utf-8", "replace"))


def _plain(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace(_BYTE_ORDER_MARK, "").rstrip(_END_PADDING)


def read_limited(path: Path) -> bytes:
    """The bytes of a file of text. One that is larger than any table or label file in use is refused."""
    most = MAX_JSON_BYTES if path.suffix.lower() in (".json", ".geojson") else MAX_TEXT_BYTES
    try:
        if (size := path.stat().st_size) <= most:
            with path.open("rb") as file:
                data = file.read((size or most) + 1)  # a pipe or a device has no size
            if len(data) <= most:
                return data
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    raise InputError(f"{path} is over the limit of {most >> 20} MB. Split it, or move it away if it is not needed.")


@contextmanager
def code_page(encoding: str | None) -> Iterator[None]:
    """In this block, text that is not Unicode is in this encoding. None leaves what an outer block said."""
    try:
        b"a".decode(encoding or "ascii", "ignore")
    except (LookupError, TypeError) as error:
        raise InputError(
            f"The encoding {encoding!r} is unknown. Give one such as gbk, cp932, cp949 or cp1251."
        ) from error
    token = _stated.set(encoding or _stated.get())
    try:
        yield
    finally:
        _stated.reset(token)


def _from_code_page(data: bytes, path: Path) -> str:
    if stated := _stated.get():
        try:
            return data.decode(stated)
        except UnicodeError as error:
            raise InputError(f"Cannot read {path}: it is not valid {stated}. Give its own encoding.") from error
    text = data.decode("utf-8", "replace")
    strays = text.count("\ufffd")
    if sum(not character.isascii() for character in text) > _LETTERS_TO_A_STRAY * strays:
        log.warning("%s is UTF-8 but for %d stray bytes, which are replaced. Save it again.", path, strays)
        return text
    best, *others = readings(data)
    text = data.decode(best.encoding, "replace")
    rivals = [each.encoding for each in others if best.log_posterior - each.log_posterior < _DECISIVE_LOG_ODDS]
    doubt = f" It could also be {' or '.join(rivals)}." if rivals else ""
    example = _FOREIGN_WORD.findall(text)[:1]
    log.warning(
        "%s is not UTF-8, and is read as %s, which gives %s.%s If that is wrong, give --encoding (data.encoding in "
        "training), or save it as UTF-8.",
        path,
        best.encoding,
        "".join(example),
        doubt,
    )
    return text


def tidy(text: str) -> str:
    """A name without the spaces and invisible marks around it, its accents in one form."""
    composed = unicodedata.normalize("NFC", text)
    return composed.strip().strip(_INVISIBLE).strip()


def evident_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show, if they do."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:4]:  # in UTF-16, one byte of each ASCII character is zero
        return "utf-16-be" if data.startswith(b"\0") else "utf-16-le"
    return None


def name_key(name: str) -> str:
    """What is left of a name without its case and its separators."""
    return re.sub(r"[\s_-]", "", tidy(name)).casefold()
