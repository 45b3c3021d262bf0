"""The protocols of clutter rejection, whose two classes are ``target`` and ``clutter``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sartorch.core.checks import MAX_COUNT, check_float, check_int, check_size
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.protocols import mstar
from sartorch.data.protocols.clutter import Clutter
from sartorch.data.protocols.groups import stratified_group_split
from sartorch.data.protocols.hard_clutter import grass, shadows_and_parts
from sartorch.data.protocols.sampling import Split

CLASSES = ["clutter", "target"]
_PAPERS_TARGETS = ("BMP2", "BTR70", "T72")
_CLUTTER_LABELS = ("SLICY", "clutter")


class ClutterCounts(NamedTuple):
    """About how many chips to cut for each side: at random places, and at the brightest spots."""

    train_random: int
    train_brightest: int
    test_random: int
    test_brightest: int


def as_two_classes(chips: ChipSet) -> ChipSet:
    """Every vehicle as ``target``; SLICY and what is clutter already as ``clutter``."""
    return chips.of(replace(chip, label="clutter" if _is_clutter(chip) else "target") for chip in chips)


def papers_targets(chips: ChipSet) -> ChipSet:
    """BMP2, BTR70 and T72 in all their serials, as both papers have it; all vehicles of any other data."""
    three = chips.where(lambda chip: chip.label in _PAPERS_TARGETS)
    if three and mstar.is_mstar(chips):
        return three
    return chips.where(lambda chip: not _is_clutter(chip))


def with_hard_clutter(chips: ChipSet, clutter: Clutter | None, size: Sequence[int], seed: int) -> ChipSet:
    """Murthy's set: three clutter chips to two targets, of SLICY, shadows, parts of vehicles and bright objects.

    Data that has a class ``clutter`` gets no shadows or parts, and one bright object for every two targets.
    """
    targets = papers_targets(chips)
    ready = chips.where(_is_clutter)
    made = []
    if "clutter" in chips.labels:
        each_kind = len(targets) // 2
    else:
        lacking = int(1.5 * len(targets)) - len(ready)  # Murthy has 5945 clutter chips to 4000 targets
        kinds = 3 if clutter else 2  # shadows, parts and, given scenes, bright objects
        each_kind = max(1, lacking // kinds)
        made += shadows_and_parts(targets, each_kind, check_size("protocol.size", size), seed)
    if clutter:
        made += clutter.cut(size=128, seed=seed, brightest=each_kind)  # the size of MSTAR's chips of those targets
    posed = [replace(chip, azimuth=chip.azimuth or 0.0) for chip in ready]  # SLICY may have no azimuth
    return as_two_classes(chips.of([*targets, *posed, *made]))


def random_fraction(
    chips: ChipSet,
    seed: int,
    clutter: Clutter | None = None,
    fraction: float = 0.1,
    repeats: int = 10,
    reject_clutter: bool = False,
    size: Sequence[int] = (51, 41),
) -> list[Split]:
    """Murthy's: repeated holdout. Train on a stratified sample and test on the rest, several times."""
    share = check_float("protocol.fraction", fraction, 0, 1)
    if reject_clutter or clutter:
        chips = with_hard_clutter(chips.readable(), clutter, size, seed)
    seeds = range(seed, seed + check_int("protocol.repeats", repeats, most=MAX_COUNT))
    return [stratified_group_split(chips, lambda count: max(1, round(share * count)), each) for each in seeds]


def against_clutter(
    chips: ChipSet, usual: Split, clutter: Clutter, seed: int, size: int, counts: ClutterCounts
) -> Split:
    """The targets of a split with clutter on each side, and harder clutter to test on besides."""
    train_source, test_source = clutter.halves(seed)
    test_seed = seed + 1
    train_clutter = train_source.cut(size, seed, random=counts.train_random, brightest=counts.train_brightest)
    test_clutter = test_source.cut(size, test_seed, random=counts.test_random)
    train = chips.of([*as_two_classes(usual.train), *train_clutter])
    test = chips.of([*as_two_classes(usual.test), *test_clutter])

    probes = {"grass": chips.of(grass(_unseen_vehicles(chips, usual)))}
    if counts.test_brightest and not isinstance(test_source.source, ChipSet):
        probes["brightest"] = chips.of(test_source.cut(size, test_seed, brightest=counts.test_brightest))
    return Split(train, test, usual.notes, probes=probes)


def _is_clutter(chip: Chip) -> bool:
    return chip.label in _CLUTTER_LABELS


def _unseen_vehicles(chips: ChipSet, usual: Split) -> ChipSet:
    """Chips that are neither trained on nor from MSTAR's training depression; if there are none, the test chips."""
    trained = set(usual.train)

    def is_unseen(chip: Chip) -> bool:
        return chip not in trained and chip.label != "clutter" and not mstar.at(chip, mstar.TRAIN_DEPRESSION)

    return (chips.where(is_unseen) or usual.test).readable()
