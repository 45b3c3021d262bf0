"""The split that the name of a folder, a label file or a list states."""

import re
from collections.abc import Iterable

from sartorch.io.text.decoding import name_key

_SPLIT_ENDING = re.compile(r"(\d{4}|set|data)$")  # as in train2017 and test_set
_SPLITS = {
    "train": "train",
    "training": "train",
    "test": "test",
    "testing": "test",
    "val": "val",
    "valid": "val",
    "validation": "val",
}


def split_name(name: str) -> str:
    """``train``, ``val`` or ``test`` for the usual names of those, else empty."""
    return _SPLITS.get(_SPLIT_ENDING.sub("", name_key(name)), "")


def first_split(names: Iterable[str]) -> str:
    """``split_name`` of the first name that has one."""
    for name in names:
        if split := split_name(name):
            return split
    return ""


def split_in_words(names: Iterable[str]) -> str:
    """Like ``first_split``, but a word within a name counts too, as in ``instances_train2017``."""
    for name in names:
        if split := first_split([name, *re.split(r"[\W_]", name)]):
            return split
    return ""
