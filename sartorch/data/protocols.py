"""Protocols: named ways to split chips into training and test. docs/data.md lists them."""

import inspect
from collections.abc import Callable
from typing import Any

from sartorch.core.checks import number, one_of, whole
from sartorch.data import mstar, rejection
from sartorch.data.aspects import few_aspects
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.clutter import Clutter
from sartorch.data.sampling import Split, draw, require
from sartorch.errors import InputError


def given(chips: ChipSet) -> list[Split]:
    """The split that the data carries."""
    if not any(chip.split for chip in chips):
        raise InputError(
            "The protocol given needs train/ and test/ folders, or a split column in chips.csv. "
            "Add them, or use protocol=random."
        )
    left = sum(not chip.split for chip in chips)
    notes = [f"{left} chips are in neither the training nor the test set, and are left out."] if left else []
    return [Split(chips.where(lambda c: c.split == "train"), chips.where(lambda c: c.split == "test"), notes)]


def random(chips: ChipSet, seed: int, test_fraction: float = 0.3) -> list[Split]:
    """A seeded share of each class for testing."""
    share = 1 - number("protocol.test_fraction", test_fraction, 0, 1)
    return [Split(*draw(chips, lambda count: max(1, min(count - 1, round(share * count))), seed))]


def few_shot(chips: ChipSet, seed: int, k: int = 5, repeats: int = 10) -> list[Split]:
    """``k`` seeded training chips a class, from the data's usual split."""
    whole("protocol.k", k)
    [full] = split(chips, "auto", seed=seed)
    short = [f"{label} has only {count} training chips." for label, count in full.train.counts().items() if count < k]
    seeds = range(seed, seed + whole("protocol.repeats", repeats))
    return [Split(draw(full.train, lambda _: k, each)[0], full.test, full.notes + short) for each in seeds]


def sectors(chips: ChipSet) -> list[Split]:
    """Enderli's: train at 15° on azimuth modulo 180° in [0, 60], test at 17° on [0, 45]."""
    require(chips, "sectors", "depression", "azimuth")

    def within(depression: int, limit: int) -> Callable[[Chip], bool]:
        return lambda c: mstar.at(c, depression) and c.azimuth is not None and c.azimuth % 180 <= limit

    vehicles = mstar.vehicles(chips)
    return [Split(vehicles.where(within(15, 60)), vehicles.where(within(17, 45)), mstar.absent_classes(chips))]


def sample(chips: ChipSet) -> list[Split]:
    """SAMPLE's: train on the synthetic chips, test on the measured ones at 17°."""
    require(chips, "sample", "depression")
    return [Split(chips.where(lambda c: c.synthetic), chips.where(lambda c: not c.synthetic and mstar.at(c, 17)))]


def target_clutter(
    chips: ChipSet,
    seed: int,
    clutter: Clutter | None = None,
    size: int = 128,
    train_random: int = 8000,
    train_brightest: int = 2000,
    test_random: int = 11000,
    test_brightest: int = 1200,
) -> list[Split]:
    """Eryildirim's: BMP2, BTR70 and T72 at 17° and at 15°, each against clutter from scenes of its own."""
    if clutter is None:
        if "clutter" not in chips.labels:
            raise InputError(
                "The protocol target_clutter needs clutter. Give data.clutter=DIR, a folder of scenes or chips."
            )
        return split(rejection.as_two_classes(chips), seed=seed)
    targets = chips if "clutter" in chips.labels else rejection.papers_targets(chips)
    if mstar.is_mstar(targets) and mstar.has_both_angles(targets):
        usual = Split(targets.where(lambda c: mstar.at(c, 17)), targets.where(lambda c: mstar.at(c, 15)))
    else:
        [usual] = split(targets, seed=seed)
    counts = [
        whole("A count of clutter chips", n, 0) for n in (train_random, train_brightest, test_random, test_brightest)
    ]
    return [rejection.against_clutter(chips, usual, clutter, seed, whole("protocol.size", size), counts)]


PROTOCOLS: dict[str, Callable[..., list[Split]]] = {
    protocol.__name__: protocol
    for protocol in (
        given,
        random,
        mstar.soc,
        mstar.serials,
        mstar.eoc_depression,
        mstar.eoc_configuration,
        mstar.eoc_version,
        mstar.confusers,
        few_shot,
        sectors,
        sample,
        few_aspects,
        rejection.random_fraction,
        target_clutter,
    )
}


def usual_protocol(chips: ChipSet) -> str:
    """``given`` if the data carries a split, ``sample`` for SAMPLE, ``soc`` for MSTAR, else ``random``."""
    sides = {chip.split for chip in chips}
    if sides == {"train", "test"}:
        return "given"
    if {chip.synthetic for chip in chips} == {True, False}:
        return "sample"
    if mstar.is_mstar(chips) and mstar.has_both_angles(chips):
        return "soc"
    return "given" if sides >= {"train", "test"} else "random"


def split(chips: ChipSet, protocol: str = "auto", *, seed: int = 0, **options: Any) -> list[Split]:
    """Split ``chips`` by a named protocol: one ``Split`` with ``train`` and ``test`` for each repeat."""
    one_of("The protocol", protocol, ["auto", *PROTOCOLS])
    function = PROTOCOLS[usual_protocol(chips) if protocol == "auto" else protocol]
    accepted = list(inspect.signature(function).parameters)[1:]
    if unknown := set(options) - set(accepted):
        raise InputError(f"The protocol {function.__name__} has no option {min(unknown)}; it takes {accepted}.")
    return function(chips, **options, **({"seed": seed} if "seed" in accepted else {}))
