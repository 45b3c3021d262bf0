"""What names say: MSTAR's classes under their many spellings, and metadata in folder and file names."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from sartorch.io.formats.matlab import from_sample_azimuth
from sartorch.io.text.decoding import name_key, tidy

VEHICLES = ("2S1", "BMP2", "BRDM2", "BTR60", "BTR70", "D7", "T62", "T72", "ZIL131", "ZSU234")

# These match names as ``name_key`` gives them.
_SPELLINGS = {name.lower(): name for name in (*VEHICLES, "SLICY")} | {"slicey": "SLICY", "zsu23": "ZSU234"}
_KINDS = "tank|transport|truck|gun|bulldozer|apc"  # raw files add one to the class, as in t72_tank
_SERIALS = "9563|9566|c21|c71|132|812|s7|a04|a05|a07|a10|a32|a62|a63|a64"
_MSTAR_NAME = re.compile(f"(?P<spelling>{'|'.join(_SPELLINGS)})(?:{_KINDS})?(?:(?:sn)?(?P<serial>{_SERIALS}))?")
_SERIAL_FOLDER = re.compile(f"(sn)?({_SERIALS})")
_DEPRESSION_FOLDER = re.compile(r"(?P<degrees>\d\d)deg(rees?)?")

# Such as m1_synth_A_elevDeg_016_azCenter_031_49_serial_0ap00n.png.
_SAMPLE_NAME = re.compile(
    r"(?P<label>.+?)_(?P<origin>real|synth)_\w+?"
    r"_elevDeg_(?P<depression>\d+)"
    r"_azCenter_(?P<degrees>\d+)_(?P<hundredths>\d+)"
    r"(?:_serial_(?P<serial>[^.]+))?",
    re.IGNORECASE,
)

# OpenSARShip keeps each ship in Patch, Patch_Cal, Patch_RGB and Patch_Uint8, named as Visual_Cargo_x12_y34_vh.tif.
PATCH_FOLDER = re.compile(r"patch(_\w+)?", re.IGNORECASE)
PATCH_NAME = re.compile(
    r"(?:(?:visual|\w*rgb|pauli\w*?|cal)_)?(?P<chip>(?P<label>.+?)_x\d+_y\d+)(?:_[hv]{2})?", re.IGNORECASE
)
_FORMAT_FOLDER = re.compile(r"(npy|mat|tiff?|png|bmp|jpe?g|preview|quicklook|thumbnail)s?", re.IGNORECASE)


def is_format_folder(name: str) -> bool:
    """Whether a folder is named for the format of its files, and not for what they show."""
    return bool(_FORMAT_FOLDER.fullmatch(name) or PATCH_FOLDER.fullmatch(name))


def mstar_class(name: str) -> str | None:
    """The MSTAR class that ``BTR_60``, ``btr60`` or ``btr60_transport`` spells, if any."""
    match = _MSTAR_NAME.fullmatch(name_key(name))
    return _SPELLINGS[match["spelling"]] if match else None


def canonical_labels(labels: Iterable[str], known: Sequence[str] = ()) -> dict[str, str]:
    """Map labels that differ only in case or separators to one spelling: a ``known`` one, MSTAR's, or the first."""
    chosen = {name_key(mstar_class(name) or name): name for name in known}
    spelling = {}
    for label in sorted(set(labels)):
        if label in known:
            spelling[label] = label
        else:
            name = mstar_class(label) or tidy(label)
            spelling[label] = chosen.setdefault(name_key(name), name)
    return spelling


def serial_name(serial: str) -> str:
    """``SN_C21`` and ``c21`` as one serial; a spreadsheet's ``9563.0`` as ``9563``."""
    return re.sub(r"^sn|[.,]0+$", "", name_key(serial))


def merge_validation(items: Iterable[Any]) -> None:
    """A validation set is the test set where there is no other, and else joins the training set."""
    items = list(items)
    side = "train" if any(item.split == "test" for item in items) else "test"
    for item in items:
        if item.split == "val":
            item.split = side


def from_sample_name(file_name: str) -> dict[str, Any]:
    """The metadata in one of SAMPLE's file names; empty for any other name."""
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


def from_mstar_folders(folders: Sequence[str]) -> dict[str, Any]:
    """The class, serial and depression that folders such as ``17_DEG/BMP2/SN_9563`` give."""
    found: dict[str, Any] = {}
    for key in map(name_key, folders):
        if match := _MSTAR_NAME.fullmatch(key):
            found["label"] = _SPELLINGS[match["spelling"]]
            found["serial"] = match["serial"] or ""
        elif match := _DEPRESSION_FOLDER.fullmatch(key):
            found["depression"] = float(match["degrees"])
        elif _SERIAL_FOLDER.fullmatch(key) and ("label" in found or "depression" in found):
            found["serial"] = key
            if key.startswith("a"):  # the disc of T72 variants has no class folder
                found.setdefault("label", "T72")
    return found
