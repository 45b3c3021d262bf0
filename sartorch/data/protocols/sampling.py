"""Train/test splits and stratified sampling, of which protocols are made."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from sartorch.core.runtime.devices import permutation
from sartorch.data.chips.chipset import ChipSet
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
    """The chips that the data marks for training, and those that it marks for testing."""
    return chips.where(lambda chip: chip.split == "train"), chips.where(lambda chip: chip.split == "test")


def split_size(share: float, count: int) -> int:
    """How many of ``count`` things a ``share`` is: at least one, and not all if there are several."""
    return max(1, min(count - 1, round(share * count)))


def stratified_sample(chips: ChipSet, count: Callable[[int], int], seed: int) -> tuple[ChipSet, ChipSet]:
    """A stratified sample: a seeded ``count(n)`` of each class's ``n`` chips, and the rest."""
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
