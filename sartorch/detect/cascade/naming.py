"""Training a classifier on chips as the cascade will cut them: from the scenes, from a library, or from both."""

import math
from typing import Any

import torch

from sartorch.core import Pipeline
from sartorch.detect.cascade.chips import read_chips
from sartorch.detect.cascade.library import LabelledChips, adapted
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError


def require_classes(scenes: TrainingSet) -> None:
    """Before any work: there is something to tell apart."""
    known = {*scenes.classes} if scenes.library is None else {*scenes.library.labels}
    if scenes.library is not None and known & {*scenes.classes}:
        known |= {*scenes.classes}
    if len(known) < 2:
        source = "scenes' labels have" if scenes.library is None else "library has"
        raise InputError(
            f"A classifier needs two classes or more, and the {source} {len(known)}. Give labelled chips as "
            "data.chips, or leave the classifier out with classifier=none."
        )


def fit_classifier(classifier: Pipeline, scenes: TrainingSet, side: int, seed: int) -> list[str]:
    """Fit it, and return notes on how the library disagrees with the scenes."""
    chips = _targets_in(scenes, side)
    notes: list[str] = []
    if scenes.library is not None:
        chips, notes = _with_library(chips, scenes.library, seed)
    if len(set(chips.groups)) <= 2:  # too few to hold one out
        chips = chips._replace(groups=[f"chip {index}" for index in range(len(chips.labels))])
    if len(chips.labels) < 50 * len(set(chips.labels)):
        chips = _joined(chips, _brighter(chips))
    classifier.fit(chips.images, chips.labels, chips.azimuth, groups=chips.groups)
    return notes


def _targets_in(scenes: TrainingSet, side: int) -> LabelledChips:
    """Each scene is a group, so that validation never sees the ground that it has learnt from."""
    images = []
    labels = []
    groups = []
    for example in scenes:
        images.append(read_chips(example.image, example.targets.boxes, side))
        labels += [(scenes.classes or [""])[position] for position in example.targets.classes.tolist()]
        groups += [f"scene {example.scene}"] * len(example.targets)
    return LabelledChips(torch.cat(images), labels, images[0].new_full([len(labels)], math.nan), groups)


def _with_library(own: LabelledChips, library: Any, seed: int) -> tuple[LabelledChips, list[str]]:
    labels = [str(label) for label in library.labels]
    images, notes = adapted(library.images, labels, own, seed)
    groups = [f"library {group}" for group in library.groups or range(len(labels))]
    chips = LabelledChips(images, labels, library.azimuth.to(images), groups)
    in_scenes = set(own.labels)
    if in_scenes.isdisjoint(labels):
        if len(in_scenes) > 1:
            notes.append(f"The library has none of the scenes' classes, such as {min(in_scenes)}. Its own are used.")
        return chips, notes
    if missing := sorted(in_scenes - set(labels)):
        notes.append(f"The library lacks {', '.join(missing)}, which the classifier learns from the scenes alone.")
    if extra := sorted(set(labels) - in_scenes):
        notes.append(f"No training scene has {', '.join(extra)}, which the classifier learns from the library alone.")
    return _joined(chips, own), notes


def _brighter(chips: LabelledChips) -> LabelledChips:
    """At a higher gain, which saturates more of a target. From few chips, a class's gain would be learnt instead."""
    return chips._replace(images=(1.3 * chips.images).clamp_max(chips.images.max()))


def _joined(first: LabelledChips, second: LabelledChips) -> LabelledChips:
    return LabelledChips(
        torch.cat([first.images, second.images]),
        first.labels + second.labels,
        torch.cat([first.azimuth, second.azimuth]),
        first.groups + second.groups,
    )
