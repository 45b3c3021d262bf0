"""Splits into training and test, of which protocols are made: given, stratified, by groups, and of scenes."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import compress
from operator import not_

import torch
from torch import Tensor

from sartorch.core.checks import encode_labels
from sartorch.core.copies import merged
from sartorch.core.groups import group_holdout
from sartorch.core.runtime.devices import permutation
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.protocols.copies import conflicting_labels, contents_of, originals_of
from sartorch.data.sceneset import LabelledScene, SceneSet
from sartorch.detect.content import in_groups, scene_originals
from sartorch.errors import InputError


@dataclass
class Split:
    """One training set and its test set, as ``split`` returns them.

    Attributes:
        train: The chips to fit on.
        test: The chips to score on.
        notes: What the protocol wanted and the data lacks.
        confusers: Chips of other classes, which a model should reject, where the protocol has them.
        probes: Further kinds of clutter by name, each with a false-alarm rate of its own.
        other_serials: Beside confusers: other vehicles of the known classes, which a model should not reject.
        copies: Chips that were taken out of ``test``, as copies of training chips. None until those were sought.
        originals: What that search found, if it is at hand: the first among each chip's copies.
    """

    train: ChipSet
    test: ChipSet
    notes: list[str] = field(default_factory=list)
    confusers: ChipSet | None = None
    probes: dict[str, ChipSet] = field(default_factory=dict)
    other_serials: ChipSet | None = None
    copies: ChipSet | None = None
    originals: dict[Chip, Chip] | None = field(default=None, repr=False)


def given_split(chips: ChipSet) -> tuple[ChipSet, ChipSet]:
    """Return the chips that the data marks for training, and those that it marks for testing."""
    return chips.where(lambda chip: chip.split == "train"), chips.where(lambda chip: chip.split == "test")


def split_size(share: float, count: int) -> int:
    """Return how many of ``count`` things a ``share`` is: at least one, and not all if there are several."""
    return max(1, min(count - 1, round(share * count)))


def stratified_sample(chips: ChipSet, count: Callable[[int], int], seed: int) -> tuple[ChipSet, ChipSet]:
    """Draw ``count(n)`` of each class's ``n`` chips. Return them, and the rest."""
    members = defaultdict(list)
    for index in permutation(len(chips), seed).tolist():
        chip = chips.chips[index]
        members[chip.label].append(chip)
    drawn = set()
    for shuffled in members.values():
        drawn.update(shuffled[: count(len(shuffled))])
    return chips.where(lambda chip: chip in drawn), chips.where(lambda chip: chip not in drawn)


def related(chips: ChipSet, originals: dict[Chip, Chip] | None = None) -> Tensor | None:
    """Number the chips so that those of one group, and copies, share a number. Return None if no two would."""
    originals = originals or originals_of(chips)
    cpu = torch.device("cpu")
    partitions = [[id(originals[chip]) for chip in chips], *filter(None, [chips.groups])]
    numbers = merged(*(encode_labels(each, len(chips), cpu)[0] for each in partitions)).unique(return_inverse=True)[1]
    return numbers if len(numbers.unique()) < len(chips) else None


def stratified_group_splits(
    chips: ChipSet, count: Callable[[int], int], seeds: Iterable[int], originals: dict[Chip, Chip] | None = None
) -> list[Split]:
    """For each seed, draw ``count(n)`` of each class's ``n`` chips to train on, or as near as whole groups allow.

    The chips of one scene, pass or vessel stay on one side, and so do the copies of one chip. Those are sought unless
    ``originals`` gives them.
    """
    originals = originals or originals_of(chips)
    groups = related(chips, originals)
    notes = conflicting_labels(originals)
    splits = []
    for seed in seeds:
        train, test = (
            stratified_sample(chips, count, seed) if groups is None else _by_groups(chips, groups, count, seed)
        )
        untested = [] if groups is None else sorted(set(chips.labels) - set(test.labels))
        lack = f"Groups and copies are kept together, which leaves no test chips of {', '.join(untested)}."
        splits.append(Split(train, test, notes + [lack] * bool(untested), copies=chips.of([]), originals=originals))
    return splits


def _by_groups(chips: ChipSet, groups: Tensor, count: Callable[[int], int], seed: int) -> tuple[ChipSet, ChipSet]:
    labels, _ = encode_labels(chips.labels, len(chips), groups.device)
    wanted = labels.new_tensor([total - count(total) for total in labels.bincount().tolist()])
    tested = group_holdout(labels, groups, wanted, permutation(len(chips), seed)).tolist()
    if not any(tested):
        raise InputError(
            "No group of chips can be set aside without taking a whole class with it, and the copies of one chip are "
            "a group too. Add other chips, or list the chips in a chips.csv without a group column."
        )
    return chips.of(compress(chips, map(not_, tested))), chips.of(compress(chips, tested))


def separated(splits: list[Split]) -> list[Split]:
    """Move to each split's ``copies`` the test chips that copy a training chip, or are in the group of one.

    Where every test chip is in such a group, the split is evidently meant to part them, and they stay.
    """
    unsearched = [each for each in splits if each.copies is None and not each.train.simulated]
    if not unsearched:
        return splits
    everything = dict.fromkeys(chip for each in unsearched for chip in (*each.train.labelled, *each.test))
    originals = originals_of(unsearched[0].train.of(everything))

    def separate(split: Split) -> Split:
        learnt = {originals[chip] for chip in split.train.labelled}
        groups = {chip.group for chip in split.train.labelled} - {""}
        new = split.test.where(lambda chip: originals[chip] not in learnt)
        test = new.where(lambda chip: chip.group not in groups) or new
        kept = set(test)
        notes = split.notes + conflicting_labels(originals)
        if len(test) < len(new):
            notes.append(f"{len(new) - len(test)} test chips share a group with training chips, and count as copies.")
        copies = split.test.where(lambda chip: chip not in kept)
        return replace(split, test=test, copies=copies, notes=notes, originals=originals)

    return [separate(each) if each.copies is None else each for each in splits]


def carries_split(scenes: SceneSet) -> bool:
    """Return whether the scenes come divided into training and test."""
    return {scene.split for scene in scenes} >= {"train", "test"}


def split_scenes(
    scenes: SceneSet, seed: int, test_fraction: float = 0.3, anew: bool = False
) -> tuple[SceneSet, SceneSet]:
    """Return the split that the scenes carry or, if they carry none or ``anew`` is set, a seeded one.

    That keeps identical scenes on one side, and so those that share half of their targets.
    """
    if carries_split(scenes) and not anew:
        return scenes.where(lambda scene: scene.split == "train"), scenes.where(lambda scene: scene.split == "test")
    if len(scenes) < 2:
        raise InputError("Training and testing need different scenes, and there is only one. Add a scene.")
    groups = in_groups(permutation(len(scenes), seed).tolist(), scene_originals(contents_of(scenes)))
    if len(groups) < 2:
        raise InputError("Training and testing need different scenes, and these are copies of one. Add another scene.")
    count = split_size(test_fraction, len(scenes))
    test: set[LabelledScene] = set()
    for group in groups:
        if abs(len(test) + len(group) - count) < count - len(test) and len(test) + len(group) < len(scenes):
            test.update(scenes.scenes[index] for index in group)
    test = test or {scenes.scenes[index] for index in min(groups, key=len)}
    return scenes.where(lambda scene: scene not in test), scenes.where(lambda scene: scene in test)
