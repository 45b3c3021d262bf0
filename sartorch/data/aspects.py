"""Ohno's protocol: three training views of each class."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace

from sartorch.core.checks import number
from sartorch.core.devices import generator
from sartorch.data import mstar
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.sampling import Split, require
from sartorch.data.simulate.noise import add_noise

_FIVE = ("2S1", "BMP2", "D7", "T72", "ZIL131")


def few_aspects(
    chips: ChipSet, seed: int, aspects: Sequence[float] | float | None = None, snr: float | None = None
) -> list[Split]:
    """Train on the chips nearest 0° and ±20° from an aspect, and test on the others within ±30°; once an aspect."""
    require(chips, "few_aspects", "azimuth")
    notes: list[str] = []
    if mstar.is_mstar(chips) and len(set(_FIVE) & set(chips.labels)) > 1 and any(mstar.at(c, 17) for c in chips):
        chips = mstar.select(chips, [mstar.STANDARD[name] for name in _FIVE], [17], notes)
    chips, rng = chips.where(lambda chip: chip.azimuth is not None), generator(seed)
    if aspects is None:
        middle = sum(cmath.rect(1, math.radians(chip.azimuth or 0)) for chip in chips) / len(chips)
        aspects = [round(math.degrees(cmath.phase(middle)))] if abs(middle) > 0.5 else [45, 135, 225, 315]
    splits = []
    for aspect in aspects if isinstance(aspects, Sequence) else [aspects]:
        train, test = _around(chips, number("protocol.aspects", aspect, -360, 360, "[]"))
        if snr is not None:
            level = number("protocol.snr", snr, -100, 200)
            test = test.of(replace(c, image=add_noise(x, level, rng)) for c, x in zip(test, test.images, strict=True))
        splits.append(Split(train, test, notes))
    return splits


def _around(chips: ChipSet, aspect: float) -> tuple[ChipSet, ChipSet]:
    def gap(chip: Chip, offset: float = 0) -> float:
        return abs(((chip.azimuth or 0) - aspect - offset + 180) % 360 - 180)

    sector = chips.where(lambda chip: gap(chip) <= 30)
    views = {
        min((chip for chip in sector if chip.label == label), key=lambda chip: gap(chip, offset))
        for label in sector.counts()
        for offset in (0, -20, 20)
    }
    return sector.where(lambda chip: chip in views), sector.where(lambda chip: chip not in views)
