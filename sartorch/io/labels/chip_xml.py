"""The XML that some data sets keep beside each chip, with its class and its angles."""

import re
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.labels.xml_text import read_label_xml
from sartorch.io.text.decoding import tidy

_TAGS = {
    "azimuth": ("target_azimuth_angle", "target_azimuth", "azimuth_angle", "azimuth", "aspect_angle"),
    "depression": ("depression_angle", "depression"),
}
_ANGLE = re.compile(r"([-+]?\d+(?:[.,]\d+)?)\s*(°|deg\w*|度)?", re.IGNORECASE)


def describe_xml(path: Path) -> dict[str, Any]:
    """The label, azimuth and depression that it gives."""
    root = read_label_xml(path)
    found: dict[str, Any] = {}
    for field, tags in _TAGS.items():
        texts = [tidy(element.text or "") for tag in tags for element in root.iter(tag)]
        for text in filter(None, texts[:1]):
            if not (angle := _ANGLE.fullmatch(text)):
                raise InputError(f"{path} gives the {field} as {text!r}. Write it in degrees.")
            found[field] = float(angle[1].replace(",", "."))
    labels = [tidy(each.findtext(tag) or "") for each in root.iter("object") for tag in ("type", "name", "class")]
    label = next(filter(None, labels), None)
    return found if label is None else found | {"label": label}


def describes_chip(path: Path) -> bool:
    """Whether an XML file is of this kind: an annotation of one object at most, with a depression or with no shape."""
    try:
        root = read_label_xml(path)
    except InputError:
        return False
    objects = list(root.iter("object"))
    has_depression = any(element.tag in _TAGS["depression"] for element in root.iter())
    is_bare = len(objects) == 1 and not any(len(child) for child in objects[0])
    return len(objects) <= 1 and (has_depression or is_bare)
