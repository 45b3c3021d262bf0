"""Ohno's protocol: three training views of each class."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from sartorch.core.checks import check_float
from sartorch.core.runtime.devices import generator
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.protocols import mstar
from sartorch.data.protocols.sampling import Split, require
from sartorch.data.simulate.noise import add_noise

# From the paper, in degrees from the aspect.
_TRAINING_VIEWS = (0, -20, 20)
_HALF_SECTOR = 30

_MSTAR_CLASSES = ("2S1", "BMP2", "D7", "T72", "ZIL131")  # in place of the paper's five aircraft


def few_aspects(
    chips: ChipSet, seed: int, aspects: Sequence[float] | float | None = None, snr: float | None = None
) -> list[Split]:
    """Train on the chips nearest 0° and ±20° from an aspect, and test on the others within ±30°; once an aspect."""
    require(chips, "few_aspects", "azimuth")
    notes: list[str] = []
    if _has_mstar_classes(chips):
        vehicles = [mstar.STANDARD[name] for name in _MSTAR_CLASSES]
        chips = mstar.select(chips, vehicles, [mstar.TRAIN_DEPRESSION], notes)
    chips = chips.where(lambda chip: chip.azimuth is not None)
    rng = generator(seed)
    if aspects is None:
        aspects = _usual_aspects(chips)
    elif not isinstance(aspects, Sequence):
        aspects = [aspects]
    splits = []
    for aspect in aspects:
        train, test = _around(chips, check_float("protocol.aspects", aspect, -360, 360, "[]"))
        if snr is not None:
            test = _noisy(test, check_float("protocol.snr", snr, -100, 200), rng)  # dB
        splits.append(Split(train, test, notes))
    return splits


def _has_mstar_classes(chips: ChipSet) -> bool:
    """Whether the data is MSTAR, with enough of ``_MSTAR_CLASSES`` to tell apart."""
    present = set(_MSTAR_CLASSES) & set(chips.labels)
    return mstar.is_mstar(chips) and len(present) > 1 and any(mstar.at(chip, mstar.TRAIN_DEPRESSION) for chip in chips)


def _usual_aspects(chips: ChipSet) -> Sequence[float]:
    """The middle of the data's own sector or, for chips from all around, the four diagonals."""
    directions = [cmath.rect(1, math.radians(chip.azimuth or 0)) for chip in chips]
    mean = sum(directions) / len(directions)
    if abs(mean) > 0.5:  # the mean resultant length of azimuths in one sector; a rule of thumb
        return [round(math.degrees(cmath.phase(mean)))]
    return (45, 135, 225, 315)


def _around(chips: ChipSet, aspect: float) -> tuple[ChipSet, ChipSet]:
    """Each class's training views of the sector around ``aspect``, and the sector's other chips."""

    def degrees_from(view: float, chip: Chip) -> float:
        difference = (chip.azimuth or 0) - aspect - view
        return abs((difference + 180) % 360 - 180)

    sector = chips.where(lambda chip: degrees_from(0, chip) <= _HALF_SECTOR)
    views = set()
    for label in sector.counts():
        members = [chip for chip in sector if chip.label == label]
        for view in _TRAINING_VIEWS:
            views.add(min(members, key=partial(degrees_from, view)))
    return sector.where(lambda chip: chip in views), sector.where(lambda chip: chip not in views)


def _noisy(chips: ChipSet, snr: float, rng: torch.Generator) -> ChipSet:
    chips = chips.readable()
    pairs = zip(chips, chips.images, strict=True)
    return chips.of(replace(chip, image=add_noise(image, snr, rng)) for chip, image in pairs)
