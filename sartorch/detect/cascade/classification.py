"""Training a classifier on chips as the cascade will cut them: from the scenes, from a library, or from both.

A library is first made to look like the chips that are cut from the scenes. The limits for that are rules of thumb.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core import Pipeline
from sartorch.core.checks import as_real, as_tensor
from sartorch.core.runtime.devices import generator
from sartorch.core.scale import is_stretched, scale_of
from sartorch.detect.cascade.chips import centred_chips, patches_of, read_chips
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.preprocess.extent import find_extent, is_distinct
from sartorch.preprocess.geometry import resize


class LabelledChips(NamedTuple):
    """``N`` chips to train a classifier on."""

    images: Tensor  #: ``[N, side, side]``
    labels: list[str]
    azimuth: Tensor  #: ``[N]``, NaN where it is not known
    groups: list[str]


def adapted(images: Sequence[Tensor], labels: list[str], like: LabelledChips, seed: int) -> tuple[Tensor, list[str]]:
    """Bring a library's chips to the gain, pixel size and centring of ``like``. Also return notes on what differed."""
    side = like.images.shape[1]
    chips = [as_real(as_tensor(image)).float().to(like.images.device) for image in images]
    chips, notes = _at_gain_of(chips, like.images, seed)
    cut = torch.cat([_cut(chip, side) for chip in chips])
    if is_stretched(scale_of(like.images), scale_of(cut)):
        notes.append(
            "The library's speckle is unlike the scenes', as that of power or dB is unlike amplitude's. That is not "
            "adapted: bring both to one scale."
        )
    zooms = _zooms(cut, labels, like)
    for index, label in enumerate(labels):
        if label in zooms:
            height, width = (max(1, round(zooms[label] * length)) for length in chips[index].shape)
            cut[index] = _cut(resize(chips[index][None], height, width)[0], side)[0]
    if zooms:
        factors = ", ".join(f"{label} {zoom:.2f}" for label, zoom in zooms.items())
        notes.append(f"The library's targets differ in size from the scenes', and are resampled by: {factors}.")
    return cut, notes


def _cut(chip: Tensor, side: int) -> Tensor:
    """Cut a library chip to ``[1, side, side]`` as the cascade would, given a loose box around its middle."""
    height, width = chip.shape
    box = chip.new_tensor([[width / 4, height / 4, 3 * width / 4, 3 * height / 4]])
    return centred_chips(patches_of(chip, box, side), box, side)


def _at_gain_of(chips: list[Tensor], like: Tensor, seed: int) -> tuple[list[Tensor], list[str]]:
    """Scale each chip to the background level of one of ``like``, and clip it where those are clipped."""
    levels = like.flatten(1).median(1).values
    drawn = levels[torch.randint(len(levels), (len(chips),), generator=generator(seed), device="cpu")]
    own = torch.stack([chip.median() for chip in chips])
    gains = torch.where((own > 0) & (drawn > 0), drawn / own, 1)  # a chip without background has no level
    white_level = like.max()
    is_clipped = bool((like == white_level).flatten(1).any(1).float().mean() > 0.25) and len(like) > 4
    ceiling = float(white_level) if is_clipped else math.inf
    usual = float(gains.median())
    notes = []
    if not 2 / 3 < usual < 1.5:
        clipping = f", and clipped at {ceiling:g} as those are" if is_clipped else ""
        notes.append(f"The library is brought to the scenes' gain, by a factor of about {usual:.3g}{clipping}.")
    return [(gain * chip).clamp_max(ceiling) for gain, chip in zip(gains, chips, strict=True)], notes


def _zooms(chips: Tensor, labels: list[str], like: LabelledChips) -> dict[str, float]:
    """Return a zoom factor for each class whose targets are clearly of another length in the scenes.

    One factor serves for all, unless the classes contradict that: data sets often bring chips of unlike sizes to one.
    """
    own, theirs = _log_lengths(chips), _log_lengths(like.images)
    if own is None or theirs is None:
        return {}
    shared = sorted(set(labels) & set(like.labels))
    by_class = {name: _gap(own[_are(labels, name, own)], theirs[_are(like.labels, name, own)]) for name in shared}
    common = statistics.median([gap for gap, _ in by_class.values()] or [_gap(own, theirs)[0]])
    gaps = dict.fromkeys(sorted(set(labels)), common)
    if sum(((gap - common) / error) ** 2 for gap, error in by_class.values()) > 4 * len(by_class):
        gaps |= {name: gap if abs(gap) > 3 * error else 0.0 for name, (gap, error) in by_class.items()}
    # Where the classes are not known, a gap may only mean that the scenes have more of the long ones.
    least = math.log(1.12 if by_class else 1.2)
    return {name: math.exp(gap) for name, gap in gaps.items() if abs(gap) > least}


def _are(labels: list[str], name: str, like: Tensor) -> Tensor:
    return like.new_tensor([label == name for label in labels], dtype=torch.bool)


def _gap(own: Tensor, theirs: Tensor) -> tuple[float, float]:
    """Return the mean of ``theirs`` less that of ``own``, and its standard error."""
    spread = max(float(own.std()), 0.01) if len(own) > 1 else math.inf
    # Clutter near a target adds to its measured length, so the scenes' lengths may vary more than the library's.
    their_spread = max(spread, float(theirs.std())) if len(theirs) > 1 else spread
    error = math.hypot(spread / math.sqrt(len(own)), their_spread / math.sqrt(len(theirs)))
    return float(theirs.mean() - own.mean()), error


def _log_lengths(chips: Tensor) -> Tensor | None:
    """Return the logarithm of each chip's target length, or None if the targets do not stand out."""
    side = min(chips.shape[1], 128)  # what find_extent is made for
    extent = find_extent(resize(chips, side, side))
    return extent.length.flatten().clamp_min(1).log() if is_distinct(extent) else None


def require_classes(scenes: TrainingSet) -> None:
    """Raise unless the scenes and the library have two classes or more between them."""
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
    """Fit the classifier, and return notes on how the library disagrees with the scenes."""
    chips = _targets_in(scenes, side)
    notes: list[str] = []
    if scenes.library is not None:
        chips, notes = _with_library(chips, scenes.library, seed)
    if len(set(chips.groups)) <= 2:  # too few to hold one out
        chips = chips._replace(groups=[f"chip {index}" for index in range(len(chips.labels))])
    if len(chips.labels) < 50 * len(set(chips.labels)):
        # From few chips, a class's gain would be learnt. A higher one also saturates more.
        chips = _joined(chips, chips._replace(images=(1.3 * chips.images).clamp_max(chips.images.max())))
    classifier.fit(chips.images, chips.labels, chips.azimuth, groups=chips.groups)
    return notes


def _targets_in(scenes: TrainingSet, side: int) -> LabelledChips:
    """Cut the targets' chips. Each scene is a group, so that validation never sees ground that was learnt from."""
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


def _joined(first: LabelledChips, second: LabelledChips) -> LabelledChips:
    return LabelledChips(
        torch.cat([first.images, second.images]),
        first.labels + second.labels,
        torch.cat([first.azimuth, second.azimuth]),
        first.groups + second.groups,
    )
