"""Testing a saved model on labelled data. ``notes`` are the model's record of how it was trained."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from sartorch.core.checks import check_choice
from sartorch.data import ChipSet, SceneSet, read_chips
from sartorch.data.protocols.clutter import Clutter, read_clutter
from sartorch.data.protocols.rejection import CLASSES, as_two_classes
from sartorch.data.protocols.sampling import Split, carries_split, split_scenes
from sartorch.data.protocols.table import require_labels, split, usual_protocol
from sartorch.data.scene_reader import read_for_detection
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.experiment.chips import chip_outcome, try_model
from sartorch.experiment.load import with_resolution
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.scenes import scene_outcome
from sartorch.io.models.own_code import OwnClasses
from sartorch.survey.models import notes_of, open_model, reading_for, require_chip_classifier

log = logging.getLogger(__name__)


def evaluate(
    path: str,
    root: str,
    *,
    protocol: str | None = None,
    clutter: str | None = None,
    stress: bool = False,
    band: int | str | None = None,
    scale: str = "auto",
    resolution: float | None = None,
    device: str = "auto",
    steps: OwnClasses = (),
) -> Outcome:
    """Test the model at ``path`` on the folder ``root``. The options are those of ``sartorch evaluate``."""
    model = open_model(path, device, steps)
    notes = notes_of(model)
    caveats = ["The model was trained on simulated data."] if notes.get("simulated") else []
    about = {
        "experiment": notes.get("experiment", Path(path).stem),
        "simulated": False,
        "n_train": notes.get("n_train"),
        "fit_seconds": None,
    }
    if isinstance(model, Detector):
        scenes = with_resolution(read_for_detection(root, band=band, scale=scale), resolution)
        protocol = protocol or scene_protocol(scenes, notes)
        test = held_out_scenes(scenes, protocol, notes)
        return scene_outcome(model, test, about | {"protocol": protocol}, caveats)

    classifier = require_chip_classifier(model, path)
    reading = reading_for(classifier, band, scale)
    chips = read_chips(root, **reading._asdict())
    require_labels(chips)
    source = None if clutter is None else read_clutter(clutter, band=reading.band, scale=scale)
    protocol = protocol or chip_protocol(chips, notes, source)
    chosen = held_out_chips(chips, protocol, notes, source, rejects=classifier.classes == CLASSES)
    if unlabelled := chips.unlabelled:
        about["n_unlabelled"] = len(unlabelled)
        caveats.append(f"{len(unlabelled)} chips have no label, and are not tested on.")
    chosen.notes += caveats
    log.info("Testing on %d chips (protocol %s).", len(chosen.test), protocol)
    return chip_outcome([try_model(classifier, chosen)], about | {"protocol": protocol}, stress)


def chip_protocol(chips: ChipSet, notes: dict[str, Any], clutter: Clutter | None = None) -> str:
    """Choose the default protocol: the model's own on its own data, else the data's usual test set, else all."""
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
    """Return the protocol's first split or, for ``all``, a split that tests on every chip.

    ``rejects`` says that the model tells targets from clutter, so the test chips get those two labels.
    """
    if protocol == "all":
        caveats = ["The test set holds the training chips."] if _trained_on(chips, notes) else []
        chosen = Split(train=chips.of([]), test=chips.labelled, notes=caveats)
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
    if _trained_on(chips, notes) and not notes.get("grouped"):  # its split was drawn without groups
        chips = chips.of(replace(chip, group="") for chip in chips)
    first, *_ = split(chips, name, seed=notes.get("seed", 0), **options)
    return first


def scene_protocol(scenes: SceneSet, notes: dict[str, Any]) -> str:
    """Choose a detector's default protocol: its own on its own data, else the data's test set, else all."""
    if _trained_on(scenes, notes):
        return notes["protocol"]
    return "given" if carries_split(scenes) else "all"


def held_out_scenes(scenes: SceneSet, protocol: str, notes: dict[str, Any]) -> SceneSet:
    """Return the protocol's test scenes."""
    check_choice("The protocol of a detector", protocol, ("given", "random", "all"))
    if protocol == "all":
        return scenes
    _, test = split_scenes(scenes, notes.get("seed", 0), **notes.get("options", {}), anew=protocol == "random")
    return test


def _trained_on(data: ChipSet | SceneSet, notes: dict[str, Any]) -> bool:
    return notes.get("data") == data.fingerprint()
