"""The XML that describes products."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from sartorch.errors import InputError
from sartorch.io.text.decoding import MAX_TEXT_BYTES

_MOST_TAGS = 4_000_000  # opening and closing; a product's largest file has a twentieth of that


def parse_xml(content: bytes, name: str) -> Element:
    """The root, with namespaces dropped from the tags. ``name`` is for messages."""
    if len(content) > MAX_TEXT_BYTES or b"<!ENTITY" in content:
        raise InputError(f"{name} is too large or defines XML entities, as no product's file does. Copy it again.")
    require_few_tags(content.count(b"<"), name)
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def require_few_tags(count: int, name: object) -> None:
    """Refuse XML whose tree would take gigabytes."""
    if count > _MOST_TAGS:
        raise InputError(f"{name} has over the limit of {_MOST_TAGS:,} XML tags. Copy it again, or split it.")


def text_in(element: Element, path: str) -> str:
    """The text of a child; empty if there is none."""
    return (element.findtext(path) or "").strip()


def numbers_in(element: Element, path: str) -> np.ndarray:
    """The numbers that a child lists."""
    return np.array(text_in(element, path).replace(",", " ").split(), dtype=np.float64)


def number_in(element: Element, path: str) -> float:
    """The number that a child must hold."""
    values = numbers_in(element, path)
    if len(values) != 1 or not np.isfinite(values[0]):
        raise InputError(f"its metadata has no number for {path} in {element.tag}. Copy it again.")
    return float(values[0])
