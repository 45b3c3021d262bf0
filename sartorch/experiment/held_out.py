"""Choosing what to test a saved model on. ``notes`` are the model's, which say how it was trained."""

import logging
from dataclasses import replace
from typing import Any

from sartorch.core.checks import check_choice
from sartorch.data import ChipSet, SceneSet
from sartorch.data.protocols.clutter import Clutter
from sartorch.data.protocols.rejection import as_two_classes
from sartorch.data.protocols.sampling import Split
from sartorch.data.protocols.scenes import carries_split, split_scenes
from sartorch.data.protocols.table import split, usual_protocol
from sartorch.errors import InputError

log = logging.getLogger(__name__)


def chip_protocol(chips: ChipSet, notes: dict[str, Any], clutter: Clutter | None = None) -> str:
    """Where none is asked for: the model's own protocol on its own data, else the data's usual test set, else all."""
    own_data = _trained_on(chips, notes)
    if own_data:
        protocol = notes["protocol"]
    elif clutter:
        protocol = "target_clutter"
    else:
        protocol = usual_protocol(chips)
    has_clutter = clutter or "clutter" in chips.labels
    if protocol == "target_clutter" and not has_clutter:
        log.warning("There is no clutter to measure false alarms on. Give it with --clutter DIR.")
        protocol = usual_protocol(chips)
    if protocol == "random" and not own_data:  # the model has seen none of the chips, so none need be left out
        return "all"
    return protocol


def held_out_chips(
    chips: ChipSet, protocol: str, notes: dict[str, Any], clutter: Clutter | None = None, rejects: bool = False
) -> Split:
    """The protocol's first split or, for ``all``, one that tests on every chip.

    ``rejects`` says that the model tells targets from clutter, so that the test chips are labelled as those.
    """
    if protocol == "all":
        caveats = ["The test set holds the training chips."] if _trained_on(chips, notes) else []
        chosen = Split(train=chips.of([]), test=chips, notes=caveats)
    else:
        chosen = _first_split(chips, protocol, notes, clutter, rejects)
    if rejects:
        chosen.test = as_two_classes(chosen.test)
    return chosen


def _first_split(chips: ChipSet, protocol: str, notes: dict[str, Any], clutter: Clutter | None, rejects: bool) -> Split:
    name, _, depression = protocol.partition(":")
    options: dict[str, Any] = {}
    if name == notes.get("protocol"):
        options |= notes.get("options", {})
    if depression:
        if name != "eoc_depression" or not depression.isdigit():
            raise InputError(f"Only eoc_depression takes a value, as in eoc_depression:45; got {protocol!r}.")
        options["depression"] = int(depression)
    if clutter:
        options["clutter"] = clutter
    if name == "random_fraction":
        options["reject_clutter"] = rejects
    if _trained_on(chips, notes) and not notes.get("grouped"):  # its own split was drawn without regard to groups
        chips = chips.of(replace(chip, group="") for chip in chips)
    first, *_ = split(chips, name, seed=notes.get("seed", 0), **options)
    return first


def scene_protocol(scenes: SceneSet, notes: dict[str, Any]) -> str:
    """As for chips: the model's own split of its own data, else the data's test set, else all."""
    if _trained_on(scenes, notes):
        return notes["protocol"]
    return "given" if carries_split(scenes) else "all"


def held_out_scenes(scenes: SceneSet, protocol: str, notes: dict[str, Any]) -> SceneSet:
    """The protocol's test scenes."""
    check_choice("The protocol of a detector", protocol, ("given", "random", "all"))
    if protocol == "all":
        return scenes
    _, test = split_scenes(scenes, notes.get("seed", 0), **notes.get("options", {}), anew=protocol == "random")
    return test


def _trained_on(data: ChipSet | SceneSet, notes: dict[str, Any]) -> bool:
    return notes.get("data") == data.fingerprint()
