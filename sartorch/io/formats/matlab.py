"""MATLAB's .mat, as SAMPLE writes it too."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sartorch.errors import InputError
from sartorch.io.formats.arrays import from_array
from sartorch.io.formats.format import Format
from sartorch.io.formats.variables import Variable, is_version_4_mat, variables_in
from sartorch.io.source import BandChoice, Source, require_room

SAMPLE_IMAGE = "complex_img"
_SAMPLE_FIELDS = {"target_name": "label", "azimuth": "azimuth", "elevation": "depression"}


def open_mat(path: Path, band: BandChoice, opened: ExitStack) -> Source:
    """Read ``complex_img``, or else the file's only image."""
    images = {each.name: each for each in variables_in(path) if _is_image(each)}
    variable = images[_image_name(list(images))]
    require_room(math.prod(variable.shape))
    source = from_array("MATLAB", variable.load(), band)
    source.metadata = describe_mat(path)
    return source


def describe_mat(path: Path) -> dict[str, Any]:
    """The label and angles that a file keeps beside its image, as SAMPLE's do."""
    variables = {each.name: each for each in variables_in(path)}
    found: dict[str, Any] = {}
    for name, field in _SAMPLE_FIELDS.items():
        if name in variables and not _is_image(variables[name]) and (values := variables[name].load()).size == 1:
            found[field] = str(values.item()).strip() if field == "label" else float(values.item())
    if "azimuth" in found and SAMPLE_IMAGE in variables:
        found["azimuth"] = from_sample_azimuth(found["azimuth"])
    return found


def from_sample_azimuth(degrees: float) -> float:
    """Clockwise from up. SAMPLE's chips are MSTAR's with rows and columns swapped, and keep MSTAR's angles."""
    return round((90 - degrees) % 360, 6)


def _is_image(variable: Variable) -> bool:
    """Whether it is numbers in rows and columns. MATLAB gives scalars and vectors two axes too."""
    return variable.is_numeric and sum(side > 1 for side in variable.shape) >= 2


def _image_name(names: list[str]) -> str:
    """Which of a file's images to read."""
    if SAMPLE_IMAGE in names:
        return SAMPLE_IMAGE
    if len(names) != 1:
        found = f"several images ({', '.join(names)})" if names else "no image"
        raise InputError(f"it holds {found}. Save one image in it, or name the right one {SAMPLE_IMAGE}.")
    return names[0]


def _recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and is_version_4_mat(start))


def _describe_chip(path: Path) -> dict[str, Any]:
    return describe_mat(path) | {"synthetic": "synth" in path.parts}


MATLAB = Format(".mat", _recognises, open_mat, (".mat",), describe=_describe_chip)
