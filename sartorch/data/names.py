"""What names say: MSTAR's classes under their many spellings, and metadata in folder and file names."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from sartorch.io.text import tidy

VEHICLES = ("2S1", "BMP2", "BRDM2", "BTR60", "BTR70", "D7", "T62", "T72", "ZIL131", "ZSU234")
_SPELLINGS = {name.lower(): name for name in (*VEHICLES, "SLICY")} | {"slicey": "SLICY", "zsu23": "ZSU234"}
_KINDS = "(?:tank|transport|truck|gun|bulldozer|apc)?"
_SERIALS = "9563|9566|c21|c71|132|812|s7|a04|a05|a07|a10|a32|a62|a63|a64"
_MSTAR_NAME = re.compile(f"({'|'.join(_SPELLINGS)}){_KINDS}(?:(?:sn)?({_SERIALS}))?")
_SAMPLE_NAME = re.compile(r"(.+?)_(real|synth)_\w+?_elevDeg_(\d+)_azCenter_(\d+)_(\d+)(?:_serial_([^.]+))?", re.I)
_SPLITS = {"train": "train", "training": "train", "test": "test", "testing": "test"}
_SPLITS |= dict.fromkeys(["val", "valid", "validation"], "val")


def _key(name: str) -> str:
    return re.sub(r"[\s_-]", "", tidy(name)).casefold()


def mstar_class(name: str) -> str | None:
    """The MSTAR class that ``BTR_60``, ``btr60`` or ``btr60_transport`` spells, if any."""
    match = _MSTAR_NAME.fullmatch(_key(name))
    return _SPELLINGS[match[1]] if match else None


def one_spelling(labels: Iterable[str], known: Sequence[str] = ()) -> dict[str, str]:
    """Map labels that differ only in case or separators to one spelling: a ``known`` one, MSTAR's, or the first."""
    chosen = {_key(mstar_class(name) or name): name for name in known}
    spelling = {}
    for label in sorted(set(labels)):
        name = label if label in known else mstar_class(label) or tidy(label)
        spelling[label] = label if label in known else chosen.setdefault(_key(name), name)
    return spelling


def serial_name(serial: str) -> str:
    """``SN_C21`` and ``c21`` as one serial; a spreadsheet's ``9563.0`` as ``9563``."""
    return re.sub(r"^sn|[.,]0+$", "", _key(serial))


def split_name(name: str) -> str:
    """``train``, ``val`` or ``test`` for the usual names of those, else empty."""
    return _SPLITS.get(re.sub(r"(\d{4}|set|data)$", "", _key(name)), "")


def settle_validation(items: Iterable[Any]) -> None:
    """A validation set is the test set where there is no other, and else joins the training set."""
    items = list(items)
    side = "train" if any(item.split == "test" for item in items) else "test"
    for item in items:
        item.split = side if item.split == "val" else item.split


def from_sample_name(file_name: str) -> dict[str, Any]:
    """The metadata in one of SAMPLE's file names; empty for any other name."""
    match = _SAMPLE_NAME.match(file_name)
    if not match:
        return {}
    label, origin, depression, degrees, hundredths, serial = match.groups()
    return {
        "label": label.upper(),
        "serial": serial or "",
        "depression": float(depression),
        "azimuth": float(f"{degrees}.{hundredths}"),
        "synthetic": origin.lower() == "synth",
    }


def from_mstar_folders(folders: Sequence[str]) -> dict[str, Any]:
    """The class, serial and depression that folders such as ``17_DEG/BMP2/SN_9563`` give."""
    found: dict[str, Any] = {}
    for key in map(_key, folders):
        if match := _MSTAR_NAME.fullmatch(key):
            found |= {"label": _SPELLINGS[match[1]], "serial": match[2] or ""}
        elif match := re.fullmatch(r"(\d\d)deg(rees?)?", key):
            found["depression"] = float(match[1])
        elif re.fullmatch(f"(sn)?({_SERIALS})", key) and ("label" in found or "depression" in found):
            found["serial"] = key
            if key.startswith("a"):  # the disc of T72 variants has no class folder
                found.setdefault("label", "T72")
    return found
