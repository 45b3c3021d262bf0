"""XML as labelling tools and editors save it."""

import re
from pathlib import Path
from xml.etree import ElementTree

from sartorch.errors import InputError
from sartorch.io.text.decoding import read_text
from sartorch.io.text.xml_files import require_few_tags

_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]*encoding=['\"](?P<name>[\w-]+)")
_DECLARATION = re.compile(r"^<\?xml[^>]*>")


def xml_text(path: Path) -> str:
    """Decoded as it declares."""
    with path.open("rb") as file:
        declared = _DECLARED_ENCODING.match(file.read(200))
    return read_text(path, declared["name"].decode() if declared else None).strip()


def read_label_xml(path: Path, text: str | None = None, kind: str = "XML") -> ElementTree.Element:
    """The root, with every tag in lower case and without its ``{namespace}``. ``text`` is the ``xml_text``."""
    text = xml_text(path) if text is None else text
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which labels do not need. Remove them.")
    require_few_tags(text.count("<"), path)
    try:
        root = ElementTree.fromstring(_DECLARATION.sub("", text))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path} is not a valid {kind} label file ({error}). Correct it.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root
