"""One spelling for the names in a data set: of its classes, MSTAR's among them, and of its serials and splits."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from sartorch.io.text import name_key, tidy

VEHICLES = ("2S1", "BMP2", "BRDM2", "BTR60", "BTR70", "D7", "T62", "T72", "ZIL131", "ZSU234")

# These match names as ``name_key`` gives them.
_SPELLINGS = {name.lower(): name for name in (*VEHICLES, "SLICY")} | {"slicey": "SLICY", "zsu23": "ZSU234"}
_KINDS = "tank|transport|truck|gun|bulldozer|apc"  # raw files add one to the class, as in t72_tank
SERIALS = "9563|9566|c21|c71|132|812|s7|a04|a05|a07|a10|a32|a62|a63|a64"
MSTAR_NAME = re.compile(f"(?P<spelling>{'|'.join(_SPELLINGS)})(?:{_KINDS})?(?:(?:sn)?(?P<serial>{SERIALS}))?")

_FORMAT_FOLDER = re.compile(r"(npy|mat|tiff?|png|bmp|jpe?g|preview|quicklook|thumbnail)s?|patch(_\w+)?", re.IGNORECASE)


@cache
def is_format_folder(name: str) -> bool:
    """Return whether a folder is named for the format of its files, as ``png`` or OpenSARShip's ``Patch_RGB``."""
    return bool(_FORMAT_FOLDER.fullmatch(name))


def is_plain_folder(name: str) -> bool:
    """Return whether a folder's name says only that it holds chips, as ``images`` does, and so names no class."""
    return name.lower() in ("images", "imgs", "img", "chips", "data", "pool")


def means_unlabelled(names: Iterable[str]) -> bool:
    """Return whether one of these names of folders, arrays or classes says that its chips have no label."""
    return any(map(_says_unlabelled, names))


@cache  # many chips share a folder
def _says_unlabelled(name: str) -> bool:
    return name_key(name) in ("unlabelled", "unlabeled")


def in_unlabelled_folder(name: str) -> bool:
    """Return whether the chip of this name, which is its path in the data set, lies under a folder ``unlabelled``."""
    return means_unlabelled(name.split("/")[:-1])


def mstar_class(name: str) -> str | None:
    """Return the MSTAR class that ``BTR_60``, ``btr60`` or ``btr60_transport`` spells, if any."""
    match = MSTAR_NAME.fullmatch(name_key(name))
    return _SPELLINGS[match["spelling"]] if match else None


def canonical_labels(labels: Iterable[str], known: Sequence[str] = ()) -> dict[str, str]:
    """Map labels that differ only in case or separators to one spelling: a ``known`` one, MSTAR's, or the first."""
    chosen = {name_key(mstar_class(name) or name): name for name in known}
    spelling = {}
    for label in sorted(set(labels)):
        if label in known or not label:
            spelling[label] = label
        else:
            name = mstar_class(label) or tidy(label)
            spelling[label] = chosen.setdefault(name_key(name), name)
    return spelling


def serial_name(serial: str) -> str:
    """Return a serial in one spelling: ``c21`` for ``SN_C21``, and ``9563`` for a spreadsheet's ``9563.0``."""
    return re.sub(r"^sn|[.,]0+$", "", name_key(serial))


def merge_validation(items: Iterable[Any]) -> None:
    """Make the validation set the test set where there is no other, and else join it to the training set."""
    items = list(items)
    side = "train" if any(item.split == "test" for item in items) else "test"
    for item in items:
        if item.split == "val":
            item.split = side
