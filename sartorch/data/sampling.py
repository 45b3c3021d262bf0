"""What protocols are made of."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from sartorch.core.devices import permutation
from sartorch.data.chipset import ChipSet
from sartorch.errors import InputError


@dataclass
class Split:
    """One training set and its test set."""

    train: ChipSet
    test: ChipSet
    notes: list[str] = field(default_factory=list)  #: what the protocol wanted and the data lacks
    confusers: ChipSet | None = None  #: chips of other classes, which a model should reject
    probes: dict[str, ChipSet] = field(default_factory=dict)  #: further kinds of clutter, each with a rate of its own


def draw(chips: ChipSet, count: Callable[[int], int], seed: int) -> tuple[ChipSet, ChipSet]:
    """A seeded ``count(n)`` of each class's ``n`` chips, and the rest."""
    members = defaultdict(list)
    for index in permutation(len(chips), seed).tolist():
        members[chips.chips[index].label].append(chips.chips[index])
    drawn = {chip for group in members.values() for chip in group[: count(len(group))]}
    return chips.where(lambda chip: chip in drawn), chips.where(lambda chip: chip not in drawn)


def require(chips: ChipSet, protocol: str, *fields: str) -> None:
    """Refuse data in which no chip has a field that the protocol selects by."""
    for name in fields:
        if all(getattr(chip, name) is None for chip in chips):
            raise InputError(
                f"The protocol {protocol} needs each chip's {name}, and this data has none. Add that column to a "
                "chips.csv, or use protocol=auto."
            )
