"""Splits into training and test, of which protocols are made: given, stratified, by groups, and of scenes."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from sartorch.core.checks import encode_labels
from sartorch.core.groups import group_holdout
from sartorch.core.runtime.devices import permutation
from sartorch.data.chipset import ChipSet
from sartorch.data.sceneset import SceneSet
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
    """

    train: ChipSet
    test: ChipSet
    notes: list[str] = field(default_factory=list)
    confusers: ChipSet | None = None
    probes: dict[str, ChipSet] = field(default_factory=dict)
    other_serials: ChipSet | None = None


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


def require(chips: ChipSet, protocol: str, *fields: str) -> None:
    """Refuse data in which no chip has a field that the protocol selects by."""
    for name in fields:
        if all(getattr(chip, name) is None for chip in chips):
            raise InputError(
                f"The protocol {protocol} needs each chip's {name}, and this data has none. Add that column to a "
                "chips.csv, or use protocol=auto."
            )


def stratified_group_split(chips: ChipSet, count: Callable[[int], int], seed: int) -> Split:
    """Draw ``count(n)`` of each class's ``n`` chips to train on, or as near to that as whole groups allow.

    The chips of one scene, pass or vessel stay on one side, against data leakage.
    """
    if chips.groups is None:
        return Split(*stratified_sample(chips, count, seed))
    cpu = torch.device("cpu")
    labels, classes = encode_labels(chips.labels, len(chips), cpu)
    groups, _ = encode_labels(chips.groups, len(chips), cpu)
    wanted = labels.new_tensor([total - count(total) for total in labels.bincount().tolist()])
    tested = group_holdout(labels, groups, wanted, permutation(len(chips), seed)).tolist()
    test = chips.of(chip for chip, is_tested in zip(chips, tested, strict=True) if is_tested)
    train = chips.of(chip for chip, is_tested in zip(chips, tested, strict=True) if not is_tested)
    if not test:
        raise InputError(
            "No group of chips can be set aside without taking a whole class with it. Add chips from other groups, "
            "or list the chips in a chips.csv without a group column."
        )
    untested = sorted(set(classes) - set(test.labels))
    notes = [f"Groups are kept whole, which leaves no test chips of {', '.join(untested)}."] if untested else []
    return Split(train, test, notes)


def group_leakage(train: ChipSet, test: ChipSet) -> list[str]:
    """Return a note on data leakage if a given split has some group on both sides."""
    shared = sorted({chip.group for chip in train if chip.group} & {chip.group for chip in test})
    if not shared:
        return []
    return [
        f"{len(shared)} groups, such as {shared[0]}, have chips on both sides. This data leakage flatters "
        "the figures. protocol=random keeps groups whole."
    ]


def carries_split(scenes: SceneSet) -> bool:
    """Return whether the scenes come divided into training and test."""
    return {scene.split for scene in scenes} >= {"train", "test"}


def split_scenes(
    scenes: SceneSet, seed: int, test_fraction: float = 0.3, anew: bool = False
) -> tuple[SceneSet, SceneSet]:
    """Return the split that the scenes carry or, if they carry none or ``anew`` is set, a seeded one."""
    if carries_split(scenes) and not anew:
        return scenes.where(lambda scene: scene.split == "train"), scenes.where(lambda scene: scene.split == "test")
    if len(scenes) < 2:
        raise InputError("Training and testing need different scenes, and there is only one. Add a scene.")
    count = split_size(test_fraction, len(scenes))
    drawn = permutation(len(scenes), seed)[:count].tolist()
    test = {scenes.scenes[index] for index in drawn}
    return scenes.where(lambda scene: scene not in test), scenes.where(lambda scene: scene in test)
