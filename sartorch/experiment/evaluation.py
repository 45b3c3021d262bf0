"""Testing a saved model on labelled data, without what it has learnt from, which it knows by its fingerprints."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import torch

from sartorch.core import Pipeline
from sartorch.core.checks import check_choice
from sartorch.core.copies import are_among, fingerprints, hash_fingerprint, survey
from sartorch.data import ChipSet, SceneSet, read_chips
from sartorch.data.protocols.clutter import Clutter, read_clutter
from sartorch.data.protocols.copies import contents_of, unseen_scenes
from sartorch.data.protocols.rejection import CLASSES, as_two_classes
from sartorch.data.protocols.sampling import Split, carries_split, split_scenes, split_size, stratified_sample
from sartorch.data.protocols.table import require_labels, split, usual_protocol
from sartorch.data.scene_reader import read_for_detection
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.experiment.chips import chip_outcome, try_model
from sartorch.experiment.load import with_resolution
from sartorch.experiment.outcome import Outcome
from sartorch.experiment.scenes import left_out, scene_outcome
from sartorch.io.learnt import as_learnt
from sartorch.io.models.own_code import OwnClasses
from sartorch.survey.models import notes_of, open_model, reading_for, require_chip_classifier

log = logging.getLogger(__name__)

_SAMPLE = 256  # chips of a folder, which tell whether a model was trained on it


def evaluate(
    path: str,
    root: str,
    *,
    protocol: str | None = None,
    clutter: str | None = None,
    stress: bool = False,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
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
    if not len(getattr(model, "fingerprints", [])) and not notes.get("simulated"):
        caveats.append(
            "The model is too old to know its training data by content, so none is left out but by the protocol."
        )
    if isinstance(model, Detector):
        band, scale = as_learnt(notes, band, scale)
        model.notes["band"] = band  # or it would choose its own from all the polarisations
        scenes = with_resolution(read_for_detection(root, band=band, scale=scale, encoding=encoding), resolution)
        return _on_scenes(model, scenes, protocol, about, caveats)

    classifier = require_chip_classifier(model, path)
    reading = reading_for(classifier, band, scale)
    chips = read_chips(root, **reading._asdict(), encoding=encoding)
    require_labels(chips)
    source = read_clutter(clutter, band=reading.band, scale=reading.scale, encoding=encoding) if clutter else None
    protocol, chosen = _chips_to_test(classifier, chips, protocol, source)
    if protocol == "random" and chosen.test and chosen.copies:  # the training set, whose accuracy tells nothing
        about["n_copies"] = len(chosen.copies)
        chosen.copies = None
    if unlabelled := chips.unlabelled:
        about["n_unlabelled"] = len(unlabelled)
        caveats.append(f"{len(unlabelled)} chips have no label, and are not tested on.")
    chosen.notes += caveats
    log.info("Testing on %d chips (protocol %s).", len(chosen.test), protocol)
    return chip_outcome([try_model(classifier, chosen)], about | {"protocol": protocol}, stress)


def learnt_chips(model: Pipeline, chips: ChipSet) -> ChipSet:
    """Return the chips that the model has learnt from, whatever their names and labels now are."""
    chips = chips.readable()
    return chips.of(compress(chips, are_among(fingerprints(chips.images), model.fingerprints).tolist()))


def _chips_to_test(model: Pipeline, chips: ChipSet, protocol: str | None, clutter: Clutter | None) -> tuple[str, Split]:
    """Return a protocol, and its test set without what the model has learnt from.

    The default is the model's own protocol on its own data, else the data's usual test set, else all the chips.
    """
    own = model.notes.get("protocol")
    sample = chips.of(chips.chips[:: 1 + len(chips) // _SAMPLE])
    is_own = own is not None and (model.notes.get("data") == chips.fingerprint() or bool(learnt_chips(model, sample)))
    has_clutter = clutter is not None or "clutter" in chips.labels
    if protocol is None and is_own and (own != "target_clutter" or has_clutter):
        with suppress(InputError):  # only a part of its data, which the protocol cannot split
            chosen = _unseen(model, _held_out(model, chips, str(own), clutter, is_own))
            if chosen.test:
                return str(own), chosen
    if protocol is None:
        if model.classes == CLASSES and not has_clutter:
            log.warning("There is no clutter to measure false alarms on. Give it with --clutter DIR.")
        protocol = "target_clutter" if clutter else usual_protocol(chips)
        protocol = "all" if protocol == "random" else protocol
    return protocol, _unseen(model, _held_out(model, chips, protocol, clutter, is_own))


def _held_out(model: Pipeline, chips: ChipSet, protocol: str, clutter: Clutter | None, is_own: bool) -> Split:
    """Return the protocol's first split. A model of target and clutter gets chips with those two labels."""
    name, _, depression = protocol.partition(":")
    seed, rejects = model.notes.get("seed", 0), model.classes == CLASSES
    options = dict(model.notes.get("options", {}) if name == model.notes.get("protocol") else {})
    was_drawn = is_own and protocol == model.notes["protocol"] == "random"
    if protocol == "all" or (was_drawn and len(model.fingerprints)):  # which tell the sides better than a new draw
        chosen = Split(train=chips.of([]), test=chips.labelled)
    elif was_drawn and not model.notes.get("grouped"):  # as it was drawn before models had fingerprints
        share = 1 - options.get("test_fraction", 0.3)
        chosen = Split(*stratified_sample(chips.labelled, partial(split_size, share), seed))
    else:
        if depression:
            if name != "eoc_depression" or not depression.isdigit():
                raise InputError(f"Only eoc_depression takes a value, as in eoc_depression:45; got {protocol!r}.")
            options["depression"] = int(depression)
        if clutter:
            options["clutter"] = clutter
        if name == "random_fraction":
            options["reject_clutter"] = rejects
        chosen = split(chips, name, seed=seed, **options)[0]
    if rejects:
        chosen.train, chosen.test = as_two_classes(chosen.train.labelled), as_two_classes(chosen.test)
    return chosen


def _unseen(model: Pipeline, chosen: Split) -> Split:
    """Move to ``copies`` the test chips that the model knows, and the augmented copies of any that it knows."""
    test = chosen.test.readable()
    chips = test.of([*test, *chosen.train.labelled.where(lambda chip: chip.file is not None).readable()])
    found = survey(chips.images, chips.labels)
    learnt = torch.isin(found.originals, found.originals[are_among(found.fingerprints, model.fingerprints)])
    copies = set(compress(test, learnt.tolist()))

    def unknown(others: ChipSet | None) -> ChipSet | None:
        known = set(learnt_chips(model, others)) if others else set()
        return others and others.where(lambda chip: chip not in known)

    return replace(
        chosen,
        test=test.where(lambda chip: chip not in copies),
        copies=test.of([*test.where(copies.__contains__), *(chosen.copies or [])]),
        confusers=unknown(chosen.confusers),
        other_serials=unknown(chosen.other_serials),
    )


def _on_scenes(
    model: Detector, scenes: SceneSet, protocol: str | None, about: dict[str, Any], caveats: list[str]
) -> Outcome:
    """Test on the detector's own protocol on its own data, else on the data's test set, else on all the scenes."""
    learnt = replace(scenes, scenes=[])
    if len(model.fingerprints):
        hashes = torch.cat([hash_fingerprint(each.digest) for each in contents_of(scenes)])
        learnt.scenes = list(compress(scenes, are_among(hashes, model.fingerprints).tolist()))
    is_own = bool(learnt) or model.notes.get("data") == scenes.fingerprint()
    was_drawn = model.notes.get("protocol") == "random" and is_own
    protocol = protocol or ("random" if was_drawn else "given" if carries_split(scenes) else "all")
    check_choice("The protocol of a detector", protocol, ("given", "random", "all"))
    is_rest = protocol == "random" and was_drawn and bool(learnt)  # which tells the sides better than a new draw
    given = scenes
    if protocol != "all" and not is_rest:
        options = model.notes.get("options", {})
        _, given = split_scenes(scenes, model.notes.get("seed", 0), **options, anew=protocol == "random")
    test = unseen_scenes(given, learnt, model.fingerprints)
    counts, notes = left_out(given, test)
    about = about | {"protocol": protocol} | counts
    if is_rest:
        return scene_outcome(model, test, about, caveats)
    return scene_outcome(model, test, about, caveats + notes, given=given, flattered=model if counts else None)
