"""SAMPLE: each chip's name gives its class, its angles and whether it is synthetic, and it is there three times."""

import re
from pathlib import Path
from typing import Any

from sartorch.io.formats.arrays import from_sample_azimuth

# Such as m1_synth_A_elevDeg_016_azCenter_031_49_serial_0ap00n.png.
_SAMPLE_NAME = re.compile(
    r"(?P<label>.+?)_(?P<origin>real|synth)_\w+?"
    r"_elevDeg_(?P<depression>\d+)"
    r"_azCenter_(?P<degrees>\d+)_(?P<hundredths>\d+)"
    r"(?:_serial_(?P<serial>[^.]+))?",
    re.IGNORECASE,
)


def from_sample_name(file_name: str) -> dict[str, Any]:
    """Return the metadata in one of SAMPLE's file names; nothing for any other name."""
    match = _SAMPLE_NAME.match(file_name)
    if not match:
        return {}
    return {
        "label": match["label"].upper(),
        "serial": match["serial"] or "",
        "depression": float(match["depression"]),
        "azimuth": from_sample_azimuth(float(f"{match['degrees']}.{match['hundredths']}")),
        "synthetic": match["origin"].lower() == "synth",
    }


def lesser_copies(images: list[Path]) -> set[Path]:
    """Return all but the best of the files of one name. The ``.mat`` is best, and then the picture in ``qpm``."""
    best: dict[str, Path] = {}
    for file in sorted(images, key=lambda file: (file.suffix.lower() != ".mat", "qpm" not in file.parts)):
        if from_sample_name(file.name):
            best.setdefault(file.stem, file)
    return {file for file in images if file.stem in best and file != best[file.stem]}
