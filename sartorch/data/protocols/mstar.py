"""The named MSTAR protocols."""

import re
from collections.abc import Sequence

from sartorch.core.checks import check_float
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.names import VEHICLES
from sartorch.data.protocols.sampling import Split, require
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
    """Whether the chip was taken at one of these depression angles, to the nearest degree."""
    return chip.depression is not None and any(abs(chip.depression - angle) <= 0.5 for angle in depressions)


def is_mstar(chips: ChipSet) -> bool:
    """Whether the classes are MSTAR's."""
    return set(chips.labels) <= {*VEHICLES, "SLICY"}


def has_both_angles(chips: ChipSet) -> bool:
    """Whether there are chips at 17° and at 15°."""
    return all(any(at(chip, angle) for chip in chips) for angle in _BOTH_DEPRESSIONS)


def by_depression(chips: ChipSet) -> Split:
    """Every chip at 17° for training, and every chip at 15° for testing."""
    train = chips.where(lambda chip: at(chip, TRAIN_DEPRESSION))
    test = chips.where(lambda chip: at(chip, TEST_DEPRESSION))
    return Split(train, test)


def vehicles(chips: ChipSet) -> ChipSet:
    """All but SLICY, the calibration target."""
    return chips.where(lambda chip: chip.label != "SLICY")


def absent_classes(chips: ChipSet) -> list[str]:
    """A note on the vehicles that an MSTAR set lacks."""
    absent = sorted(set(VEHICLES) - set(chips.labels)) if is_mstar(chips) else []
    return [f"The data has no chips of {', '.join(absent)}."] if absent else []


def soc(chips: ChipSet) -> list[Split]:
    """Standard operating conditions: train at 17°, test at 15°. Of BMP2 and T72, one serial each."""
    if is_mstar(chips):
        return _split(chips, "soc", _TEN, _TEN, [TEST_DEPRESSION])
    require(chips, "soc", "depression")
    return [by_depression(chips)]


def serials(chips: ChipSet) -> list[Split]:
    """Train as ``soc``; test on the other BMP2 and T72 vehicles."""
    return _split(chips, "serials", _TEN, _OTHER_SERIALS, [TEST_DEPRESSION])


def eoc_depression(chips: ChipSet, depression: float = 30, articulated: bool = False) -> list[Split]:
    """Four classes, tested at a much steeper angle. As published, without the vehicles whose turrets were turned."""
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
    """Four classes, tested on T72s that are fitted out differently."""
    configurations = ["T72 s7", "T72 a32", "T72 a62", "T72 a63", "T72 a64"]
    return _split(chips, "eoc_configuration", _FOUR, configurations, _BOTH_DEPRESSIONS)


def eoc_version(chips: ChipSet) -> list[Split]:
    """Four classes, tested on other versions of the BMP2 and the T72."""
    versions = ["BMP2 9566", "BMP2 c21", "T72 812", "T72 a04", "T72 a05", "T72 a07", "T72 a10"]
    return _split(chips, "eoc_version", _FOUR, versions, _BOTH_DEPRESSIONS)


def confusers(chips: ChipSet) -> list[Split]:
    """Three classes, with two more at test time that should be rejected, and other serials that should not."""
    three = ["BMP2 9563", "BTR70", "T72 132"]
    [result] = _split(chips, "confusers", three, three, [TEST_DEPRESSION])
    result.confusers = select(chips, ["2S1", "ZSU234"], [TEST_DEPRESSION], result.notes)
    result.other_serials = select(chips, _OTHER_SERIALS, [TEST_DEPRESSION], result.notes)
    return [result]


def _split(
    chips: ChipSet, name: str, train: Sequence[str], test: Sequence[str], angles: Sequence[float]
) -> list[Split]:
    """The protocol ``name``: the ``train`` vehicles at 17°, and the ``test`` vehicles at these depression angles."""
    if not set(chips.labels) & set(VEHICLES):
        raise InputError(f"The protocol {name} needs MSTAR's classes, and the data has none. Use protocol=auto.")
    require(chips, name, "depression")
    notes: list[str] = []
    train_chips = select(chips, train, [TRAIN_DEPRESSION], notes)
    test_chips = select(chips, test, angles, notes)
    return [Split(train_chips, test_chips, notes)]


def select(chips: ChipSet, wanted: Sequence[str], angles: Sequence[float], notes: list[str]) -> ChipSet:
    """The ``wanted`` vehicles at these depression angles. What is missing is added to ``notes``."""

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
