"""Reading text files within limits on size: plain text, XML and YAML."""

import json
import re
import unicodedata
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError

MAX_TEXT_BYTES = 128 << 20
MAX_JSON_BYTES = 512 << 20  #: COCO's own largest file has 450 MB
_MAX_XML_TAGS = 4_000_000  # opening and closing; a product's largest file has a twentieth of that
_MAX_YAML_CHARACTERS = 1 << 20
_MAX_YAML_NODES = 100_000  # with every alias written out
_MAX_YAML_DEPTH = 32

PEEK_BYTES = 1 << 16
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=['\"]([\w-]+)")
_TITLE_EXTRAS = re.compile(r"[(\[].*|[\W_]")
_BYTE_ORDER_MARK = "\ufeff"  # joining files leaves one in the middle
_END_PADDING = "\x1a\0"  # DOS's end-of-file mark, and null
_INVISIBLE = "\0\u200b\u200e\u200f\u2060"  # null, zero-width space, the two direction marks, word joiner


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return a file's text with ``\\n`` line ends. The user's ``encoding`` overrules one that XML declares."""
    data = read_limited(path)
    declared = _XML_ENCODING.match(data, 0, 200)
    used = encoding_of(data, encoding or (declared[1].decode() if declared else None))
    try:
        text = data.decode(used)
    except (LookupError, TypeError) as error:
        raise InputError(
            f"Cannot read {path}: the encoding {used!r} is unknown. Give one such as cp1252, gbk, cp932 or cp1251."
        ) from error
    except UnicodeError as error:
        raise InputError(
            f"Cannot read {path}: it is not valid {used}. Save it as UTF-8, or name its encoding with --encoding "
            "(data.encoding in training), such as cp1252 or gbk. That holds for all the files that are read."
        ) from error
    as_utf8 = data.decode("utf-8", "ignore") if used == encoding and not data.isascii() else text
    if as_utf8 != text and as_utf8.encode() == data:
        raise InputError(
            f"Cannot read {path} as {encoding}: it is valid UTF-8 too, and would be garbled if it is that. Save this "
            "file as UTF-8 with a byte-order mark, or save them all as UTF-8 and name no encoding."
        )
    return _plain(text)


def encoding_of(data: bytes, stated: str | None = None) -> str:
    """Return the encoding in which bytes are read. A byte-order mark overrules the one that is stated."""
    marked = json.detect_encoding(data)
    return stated if stated and marked == "utf-8" else marked


def skim(path: Path) -> str:
    """Return a file's whole text, to recognise its kind by. What is not Unicode is replaced."""
    return decode_start(read_limited(path))


def peek(path: Path) -> str:
    """Return the start of a file's text, to recognise its kind by; empty if it is no regular file."""
    if not path.is_file():
        return ""
    try:
        with path.open("rb") as file:
            return decode_start(file.read(PEEK_BYTES))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def decode_start(data: bytes) -> str:
    """Decode the first bytes of a file, which may end within a character. What is not valid is replaced."""
    return _plain(data.decode(json.detect_encoding(data), "replace"))


def _plain(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace(_BYTE_ORDER_MARK, "").rstrip(_END_PADDING)


def read_limited(path: Path) -> bytes:
    """Return the bytes of a text file, and refuse one that is larger than any table or label file in use."""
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


def tidy(text: str) -> str:
    """Strip the spaces and invisible marks around a name, and compose its accents (NFC)."""
    composed = unicodedata.normalize("NFC", text)
    return composed.strip().strip(_INVISIBLE).strip()


def name_key(name: str) -> str:
    """Return a name without case, spaces, dashes and underscores, to compare it with others."""
    return re.sub(r"[\s_-]", "", tidy(name)).casefold()


def column_name(title: str) -> str:
    """Return a column's title in lower case, without spaces, punctuation or a unit in brackets."""
    return _TITLE_EXTRAS.sub("", title).lower()


def parse_xml(content: bytes | str, name: str | Path) -> Element:
    """Parse XML and return its root, with namespaces dropped from the tags. ``name`` is for messages."""
    from defusedxml import DefusedXmlException, ElementTree

    tags = content.count("<") if isinstance(content, str) else content.count(b"<")
    if len(content) > MAX_TEXT_BYTES or tags > _MAX_XML_TAGS:  # its tree would take gigabytes
        limit = f"{MAX_TEXT_BYTES >> 20} MB or {_MAX_XML_TAGS:,} XML tags"
        raise InputError(f"{name} is over the limit of {limit}. Copy it again, or split it.")
    try:
        root: Element = ElementTree.fromstring(content)
    except DefusedXmlException as error:
        raise InputError(f"{name} defines XML entities, which are not read. Remove them, or copy it again.") from error
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{name} is damaged or not valid XML ({error}). Correct it, or copy it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def text_in(element: Element, path: str) -> str:
    """Return the text of an XML element's child; empty if there is none."""
    return (element.findtext(path) or "").strip()


def numbers_in(element: Element, path: str) -> np.ndarray:
    """Return the numbers that an XML element's child lists."""
    return np.array(text_in(element, path).replace(",", " ").split(), dtype=np.float64)


def number_in(element: Element, path: str) -> float:
    """Return the one finite number that an XML element's child must hold."""
    values = numbers_in(element, path)
    if len(values) != 1 or not np.isfinite(values[0]):
        raise InputError(f"its metadata has no number for {path} in {element.tag}. Copy it again.")
    return float(values[0])


def parse_yaml(text: str, path: Path) -> Any:
    """Parse YAML into plain values, within the limits on size. ``path`` is for messages."""
    import yaml

    try:
        if len(text) <= _MAX_YAML_CHARACTERS and _is_small(text):
            return yaml.safe_load(text)
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{path} is not valid YAML ({' '.join(str(error).split())}). Correct it.") from error
    raise InputError(
        f"{path} is over the limit of 1 MB, {_MAX_YAML_DEPTH} levels, or {_MAX_YAML_NODES:,} values "
        "with its aliases written out. Keep only the class names and the splits in it."
    )


def _is_small(text: str) -> bool:
    """Return whether YAML is within the limits, judging by the parser's events so that nothing is built."""
    import yaml

    nodes = 0
    sizes: dict[str | None, int] = {}  # by anchor
    unfinished = []  # the anchor of each collection, and the nodes before it
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unfinished.pop()
            sizes[anchor] = nodes - before
        nodes += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if nodes > _MAX_YAML_NODES or len(unfinished) > _MAX_YAML_DEPTH:
            return False
    return True
