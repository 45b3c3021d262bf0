"""Group splits: the chips of one scene, pass or vessel stay on one side, against data leakage."""

from collections.abc import Callable

import torch

from sartorch.core.checks import encode_labels
from sartorch.core.groups import group_holdout
from sartorch.core.runtime.devices import permutation
from sartorch.data.chips.chipset import ChipSet
from sartorch.data.protocols.sampling import Split, stratified_sample
from sartorch.errors import InputError


def stratified_group_split(chips: ChipSet, count: Callable[[int], int], seed: int) -> Split:
    """A seeded ``count(n)`` of each class's ``n`` chips to train on, or as near to that as whole groups allow."""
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
    """A note on data leakage: the groups that a given split has on both sides, if there are any."""
    shared = sorted({chip.group for chip in train if chip.group} & {chip.group for chip in test})
    if not shared:
        return []
    return [
        f"{len(shared)} groups, such as {shared[0]}, have chips on both sides. This data leakage flatters "
        "the figures. protocol=random keeps groups whole."
    ]
