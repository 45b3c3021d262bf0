"""The protocols of clutter rejection, whose two classes are ``target`` and ``clutter``."""

from collections.abc import Sequence
from dataclasses import replace

from sartorch.core.checks import number, pair, whole
from sartorch.data import mstar
from sartorch.data.chipset import ChipSet
from sartorch.data.clutter import Clutter, grass, shadows_and_parts
from sartorch.data.sampling import Split, draw

CLASSES = ["clutter", "target"]
_PAPERS_TARGETS = ("BMP2", "BTR70", "T72")


def as_two_classes(chips: ChipSet) -> ChipSet:
    """Every vehicle as ``target``; SLICY and what is clutter already as ``clutter``."""
    return chips.of(replace(c, label="clutter" if c.label in ("SLICY", "clutter") else "target") for c in chips)


def papers_targets(chips: ChipSet) -> ChipSet:
    """BMP2, BTR70 and T72 in all their serials, as both papers have it; all vehicles of any other data."""
    three = chips.where(lambda chip: chip.label in _PAPERS_TARGETS)
    return three if len(three) and mstar.is_mstar(chips) else chips.where(lambda c: c.label not in ("SLICY", "clutter"))


def with_hard_clutter(chips: ChipSet, clutter: Clutter | None, size: Sequence[int], seed: int) -> ChipSet:
    """Murthy's set: three clutter chips to two targets, of SLICY, shadows, parts of vehicles and bright objects."""
    targets, ready = papers_targets(chips), chips.where(lambda chip: chip.label in ("SLICY", "clutter"))
    if "clutter" in chips.labels:
        extra = clutter.cut(128, seed, brightest=len(targets) // 2) if clutter else []
    else:
        each = max(1, (3 * len(targets) // 2 - len(ready)) // (3 if clutter else 2))
        extra = shadows_and_parts(targets, each, pair("protocol.size", size), seed)
        extra += clutter.cut(128, seed, brightest=each) if clutter else []
    posed = (replace(chip, azimuth=chip.azimuth or 0.0) for chip in ready)
    return as_two_classes(chips.of([*targets, *posed, *extra]))


def random_fraction(
    chips: ChipSet,
    seed: int,
    clutter: Clutter | None = None,
    fraction: float = 0.1,
    repeats: int = 10,
    reject_clutter: bool = False,
    size: Sequence[int] = (51, 41),
) -> list[Split]:
    """Murthy's: train on a seeded share of each class and test on the rest, several times."""
    share = number("protocol.fraction", fraction, 0, 1)
    if reject_clutter or clutter:
        chips = with_hard_clutter(chips, clutter, size, seed)
    seeds = range(seed, seed + whole("protocol.repeats", repeats))
    return [Split(*draw(chips, lambda count: max(1, round(share * count)), each)) for each in seeds]


def against_clutter(
    chips: ChipSet, usual: Split, clutter: Clutter, seed: int, size: int, counts: Sequence[int]
) -> Split:
    """The targets of a split with clutter on each side, and harder clutter to test on besides."""
    train_random, train_brightest, test_random, test_brightest = counts
    first, second = clutter.halves(seed)
    train = [*as_two_classes(usual.train), *first.cut(size, seed, train_random, train_brightest)]
    test = [*as_two_classes(usual.test), *second.cut(size, seed + 1, test_random)]
    trained = set(usual.train)
    others = chips.where(lambda chip: chip not in trained and chip.label != "clutter" and not mstar.at(chip, 17))
    probes = {"grass": chips.of(grass(others if len(others) else usual.test))}
    if test_brightest and not isinstance(second.source, ChipSet):
        probes["brightest"] = chips.of(second.cut(size, seed + 1, brightest=test_brightest))
    return Split(chips.of(train), chips.of(test), usual.notes, probes=probes)
