"""Copies among the chips and scenes of a data set, which no split may part and no score may count."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sartorch.core.batches import LazyList
from sartorch.core.copies import SIDE, Survey, are_among, merged, survey
from sartorch.core.runtime.progress import track
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.sceneset import LabelledScene, SceneSet
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.content import SceneContent, content_of, cut_out, middle_of, pattern_originals, windows_at
from sartorch.detect.tiling import MaskedImage
from sartorch.errors import InputError
from sartorch.io.labels.shapes import Labels


def originals_of(chips: ChipSet, by_label: bool = True) -> dict[Chip, Chip]:
    """Map each chip to the first among its identical and augmented copies, which is itself if it has none.

    Augmented copies are sought among the chips of one label, unless ``by_label`` is False.
    """
    usable = chips.readable()
    found = survey(usable.images, usable.labels if by_label else None)
    for row, chip in enumerate(usable if by_label else []):
        chip._surveyed = found, row
    firsts = found.originals.tolist()
    return {chip: chip for chip in chips} | {chip: usable.chips[at] for chip, at in zip(usable, firsts, strict=True)}


def earlier_survey(chips: ChipSet) -> Survey | None:
    """Return what ``originals_of`` found out about these chips, if one search has covered them all."""
    known = [chip._surveyed for chip in chips if chip._surveyed is not None]
    if len(known) < len(chips) or len({id(found) for found, _ in known}) != 1:
        return None
    found, rows = known[0][0], [row for _, row in known]
    return Survey(found.fingerprints[rows], merged(found.originals[rows]))


def conflicting_labels(originals: dict[Chip, Chip]) -> list[str]:
    """Return a warning if copies of one chip have different labels."""
    pairs = [(first, chip) for chip, first in originals.items() if chip.label != first.label]
    if not pairs:
        return []
    first, second = pairs[0]
    return [
        f"{len(pairs)} chips are identical to others with different labels, such as {second.name} ({second.label}) to "
        f"{first.name} ({first.label}). Correct or remove them."
    ]


def without_copies_of(chips: ChipSet, others: ChipSet) -> ChipSet:
    """Return the ``chips`` that are no copy of any of the ``others``, whatever their labels."""
    originals = originals_of(chips.of([*chips, *others]), by_label=False)
    taken = {originals[chip] for chip in others}
    return chips.where(lambda chip: originals[chip] not in taken)


def contents_of(scenes: SceneSet) -> list[SceneContent]:
    """Return what tells each scene from any other. A scene keeps its own, so that its file is read for it once."""
    for scene in track([scene for scene in scenes if "_content" not in vars(scene)], "Looking for copies"):
        with scenes.open(scene) as image:
            vars(scene)["_content"] = content_of(image, scene.boxes)
    return [vars(scene)["_content"] for scene in scenes]


def unseen_scenes(test: SceneSet, train: SceneSet, known: np.ndarray | None = None) -> SceneSet:
    """Return the test scenes without what is also in the training scenes, or among a model's ``known`` fingerprints.

    A scene is left out if it is identical to one, or if all its targets are copies. Otherwise those targets become
    ignored boxes. A scene that does not change is the same object.
    """
    trained = contents_of(train)
    tested = contents_of(test)
    numbers = pattern_originals([*trained, *tested])
    taken = torch.cat([numbers[0][:0], *numbers[: len(trained)]])
    digests = {each.digest for each in trained}
    scenes = []
    for scene, content, own in zip(test, tested, numbers[len(trained) :], strict=True):
        seen = torch.cat([own.new_tensor([content.digest in digests], dtype=torch.bool), torch.isin(own, taken)])
        if known is not None:
            seen |= are_among(content.fingerprints(), known)
        if not seen[0] and not seen[1:].all():
            scenes.append(_ignoring(scene, seen[1:]) if seen.any() else scene)
    if not scenes:
        raise InputError(
            f"All {len(test)} test scenes are training scenes or copies of them, such as {test.scenes[0].name}. Test "
            "on other scenes, or train with protocol=random."
        )
    return replace(test, scenes=scenes)


def _ignoring(scene: LabelledScene, seen: Tensor) -> LabelledScene:
    return replace(scene, targets=scene.targets[~seen], ignored=Labels([*scene.ignored, *scene.targets[seen]]))


def unseen_library(library: ChipSet, scenes: SceneSet) -> ChipSet:
    """Return the library without the chips that were cut around a target of the scenes, or along its box."""
    images = library.images
    usual_side = int(torch.tensor([min(image.shape) for image in images], device="cpu").median())
    side = min(SIDE, usual_side)
    targets: list[Tensor] = []
    for scene in scenes:
        with scenes.open(scene) as opened:
            image = MaskedImage(opened)
            for each in {side, usual_side}:
                targets += windows_at(image, centres(scene.boxes).tolist(), each)
            targets += [part for box in scene.boxes.tolist() if (part := cut_out(image, box)).numel()]

    def view(position: int) -> Tensor:
        """Index the targets, followed by each of the library's chips whole and by its middle."""
        if position < len(targets):
            return targets[position]
        chip, is_middle = divmod(position - len(targets), 2)
        return middle_of(images[chip], side) if is_middle else images[chip]

    originals = survey(LazyList(view, len(targets) + 2 * len(images))).originals
    are_cut = (originals[len(targets) :] < len(targets)).view(-1, 2).any(1).tolist()
    return library.of(chip for chip, is_cut in zip(library, are_cut, strict=True) if not is_cut)
