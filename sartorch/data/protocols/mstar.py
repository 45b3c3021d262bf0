"""The protocols that choose chips by their class, serial and angles: MSTAR's, SAMPLE's, Enderli's and Ohno's."""

import cmath
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sartorch.core.checks import check_float
from sartorch.core.runtime.devices import generator
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.names import VEHICLES
from sartorch.data.noise import add_noise
from sartorch.data.protocols.sampling import Split
from sartorch.errors import InputError

# Degrees of depression in MSTAR's standard operating conditions.
TRAIN_DEPRESSION = 17
TEST_DEPRESSION = 15
_BOTH_DEPRESSIONS = [TEST_DEPRESSION, TRAIN_DEPRESSION]

# A vehicle is a class, or a class and a serial.
STANDARD = {name: name for name in VEHICLES} | {"BMP2": "BMP2 9563", "T72": "T72 132"}
_TEN = list(STANDARD.values())
_OTHER_SERIALS = ["BMP2 9566", "BMP2 c21", "T72 812", "T72 s7"]
_FOUR = ["BMP2 9563", "BRDM2", "BTR70", "T72 132"]  # trained on where the test is on variants
_ARTICULATED_FOLDER = re.compile(r"(^|/)scene_?[23]/", re.IGNORECASE)


def at(chip: Chip, *depressions: float) -> bool:
    """Return whether the chip was taken at one of these depression angles, to the nearest degree."""
    return chip.depression is not None and any(abs(chip.depression - angle) <= 0.5 for angle in depressions)


def is_mstar(chips: ChipSet) -> bool:
    """Return whether the classes are MSTAR's."""
    return set(chips.labels) <= {*VEHICLES, "SLICY"}


def has_both_angles(chips: ChipSet) -> bool:
    """Return whether there are chips at 17° and at 15°."""
    return all(any(at(chip, angle) for chip in chips) for angle in _BOTH_DEPRESSIONS)


def by_depression(chips: ChipSet) -> Split:
    """Train on every chip at 17°, and test on every chip at 15°."""
    train = chips.where(lambda chip: at(chip, TRAIN_DEPRESSION))
    test = chips.where(lambda chip: at(chip, TEST_DEPRESSION))
    return Split(train, test)


def soc(chips: ChipSet) -> list[Split]:
    """Train at 17° and test at 15°, on one serial of each class: the standard operating conditions."""
    if is_mstar(chips):
        return _split(chips, "soc", _TEN, _TEN, [TEST_DEPRESSION])
    _require(chips, "soc", "depression")
    return [by_depression(chips)]


def serials(chips: ChipSet) -> list[Split]:
    """Train as ``soc``; test on the other BMP2 and T72 vehicles."""
    return _split(chips, "serials", _TEN, _OTHER_SERIALS, [TEST_DEPRESSION])


def eoc_depression(chips: ChipSet, depression: float = 30, articulated: bool = False) -> list[Split]:
    """Test four classes at a much steeper angle. As published, vehicles with turned turrets are left out."""
    four = ["2S1", "BRDM2", "ZSU234", "T72 a64"]
    steep = check_float("protocol.depression", depression, 0, 90)
    [result] = _split(chips, "eoc_depression", four, four, [steep])
    plain = result.test.where(lambda chip: not _ARTICULATED_FOLDER.search(chip.name))
    if not articulated and len(plain) < len(result.test):
        result.notes.append(
            f"{len(result.test) - len(plain)} chips of articulated vehicles, from SCENE2 and SCENE3, are left out as "
            "in the published protocol. protocol.articulated=true keeps them."
        )
        result.test = plain
    return [result]


def eoc_configuration(chips: ChipSet) -> list[Split]:
    """Train on four classes, and test on T72s that are fitted out differently."""
    configurations = ["T72 s7", "T72 a32", "T72 a62", "T72 a63", "T72 a64"]
    return _split(chips, "eoc_configuration", _FOUR, configurations, _BOTH_DEPRESSIONS)


def eoc_version(chips: ChipSet) -> list[Split]:
    """Train on four classes, and test on other versions of the BMP2 and the T72."""
    versions = ["BMP2 9566", "BMP2 c21", "T72 812", "T72 a04", "T72 a05", "T72 a07", "T72 a10"]
    return _split(chips, "eoc_version", _FOUR, versions, _BOTH_DEPRESSIONS)


def confusers(chips: ChipSet) -> list[Split]:
    """Train on three classes. Test also on two that should be rejected, and on other serials that should not."""
    three = ["BMP2 9563", "BTR70", "T72 132"]
    [result] = _split(chips, "confusers", three, three, [TEST_DEPRESSION])
    result.confusers = select(chips, ["2S1", "ZSU234"], [TEST_DEPRESSION], result.notes)
    result.other_serials = select(chips, _OTHER_SERIALS, [TEST_DEPRESSION], result.notes)
    return [result]


def sectors(chips: ChipSet) -> list[Split]:
    """Train at 15° on azimuth modulo 180° in [0, 60], and test at 17° on [0, 45], as Enderli does."""
    _require(chips, "sectors", "depression", "azimuth")
    posed = chips.where(lambda chip: chip.label != "SLICY" and chip.azimuth is not None)
    train = posed.where(lambda chip: at(chip, 15) and (chip.azimuth or 0) % 180 <= 60)
    test = posed.where(lambda chip: at(chip, 17) and (chip.azimuth or 0) % 180 <= 45)
    absent = sorted(set(VEHICLES) - set(chips.labels)) if is_mstar(chips) else []
    return [Split(train, test, [f"The data has no chips of {', '.join(absent)}."] if absent else [])]


def sample(chips: ChipSet) -> list[Split]:
    """Train on SAMPLE's synthetic chips, and test on its measured ones at 17°."""
    _require(chips, "sample", "depression")
    train = chips.where(lambda chip: chip.synthetic)
    test = chips.where(lambda chip: not chip.synthetic and at(chip, 17))
    return [Split(train, test)]


def _require(chips: ChipSet, protocol: str, *fields: str) -> None:
    """Refuse data in which no chip has a field that the protocol selects by."""
    for name in fields:
        if all(getattr(chip, name) is None for chip in chips):
            raise InputError(
                f"The protocol {protocol} needs each chip's {name}, and this data has none. Add that column to a "
                "chips.csv, or use protocol=auto."
            )


def _split(
    chips: ChipSet, name: str, train: Sequence[str], test: Sequence[str], angles: Sequence[float]
) -> list[Split]:
    """Train on the ``train`` vehicles at 17°, and test on the ``test`` vehicles at these depression angles."""
    if not set(chips.labels) & set(VEHICLES):
        raise InputError(f"The protocol {name} needs MSTAR's classes, and the data has none. Use protocol=auto.")
    _require(chips, name, "depression")
    notes: list[str] = []
    train_chips = select(chips, train, [TRAIN_DEPRESSION], notes)
    test_chips = select(chips, test, angles, notes)
    return [Split(train_chips, test_chips, notes)]


def select(chips: ChipSet, wanted: Sequence[str], angles: Sequence[float], notes: list[str]) -> ChipSet:
    """Select the ``wanted`` vehicles at these depression angles. What is missing is added to ``notes``."""

    def vehicle(chip: Chip) -> str:
        if chip.label in wanted:
            return chip.label
        # Copies of MSTAR that give no serials hold the standard vehicles.
        return f"{chip.label} {chip.serial}" if chip.serial else STANDARD.get(chip.label, "")

    selected = chips.where(lambda chip: vehicle(chip) in wanted and at(chip, *angles))
    for angle in angles:
        present = {vehicle(chip) for chip in selected if at(chip, angle)}
        if absent := [name.upper() for name in wanted if name not in present]:
            notes.append(f"The data has no chips of {', '.join(absent)} at {angle:g}°.")
    return selected


# From Ohno's paper, in degrees from the aspect.
_TRAINING_OFFSETS = (0, -20, 20)
_HALF_SECTOR = 30

_MSTAR_CLASSES = ("2S1", "BMP2", "D7", "T72", "ZIL131")  # in place of the paper's five aircraft


def few_aspects(
    chips: ChipSet, seed: int, aspects: Sequence[float] | float | None = None, snr: float | None = None
) -> list[Split]:
    """For each aspect, train on the chips nearest 0° and ±20° from it, and test on the others within ±30° (Ohno)."""
    _require(chips, "few_aspects", "azimuth")
    notes: list[str] = []
    has_several = len(set(_MSTAR_CLASSES) & set(chips.labels)) > 1
    if has_several and is_mstar(chips) and any(at(chip, TRAIN_DEPRESSION) for chip in chips):
        chips = select(chips, [STANDARD[name] for name in _MSTAR_CLASSES], [TRAIN_DEPRESSION], notes)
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
            snr, test = check_float("protocol.snr", snr, -100, 200), test.readable()  # dB
            noisy = (add_noise(image, snr, rng) for image in test.images)
            test = test.of(replace(chip, image=image) for chip, image in zip(test, noisy, strict=True))
        splits.append(Split(train, test, notes))
    return splits


def _usual_aspects(chips: ChipSet) -> Sequence[float]:
    """Return the middle of the data's own sector or, for chips from all around, the four diagonals."""
    directions = [cmath.rect(1, math.radians(chip.azimuth or 0)) for chip in chips]
    mean = sum(directions) / len(directions)
    if abs(mean) > 0.5:  # the mean resultant length of azimuths in one sector; a rule of thumb
        return [round(math.degrees(cmath.phase(mean)))]
    return (45, 135, 225, 315)


def _around(chips: ChipSet, aspect: float) -> tuple[ChipSet, ChipSet]:
    """Return each class's three training chips in the sector around ``aspect``, and the sector's other chips."""

    def degrees_from(offset: float, chip: Chip) -> float:
        difference = (chip.azimuth or 0) - aspect - offset
        return abs((difference + 180) % 360 - 180)

    sector = chips.where(lambda chip: degrees_from(0, chip) <= _HALF_SECTOR)
    trained = set()
    for label in sector.counts():
        members = [chip for chip in sector if chip.label == label]
        for offset in _TRAINING_OFFSETS:
            trained.add(min(members, key=partial(degrees_from, offset)))
    return sector.where(lambda chip: chip in trained), sector.where(lambda chip: chip not in trained)
