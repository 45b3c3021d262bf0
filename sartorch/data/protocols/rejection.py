"""The protocols of clutter rejection, whose two classes are ``target`` and ``clutter``, and their hard negatives."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sartorch.core.checks import MAX_COUNT, check_float, check_int, check_size
from sartorch.core.runtime.devices import generator
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.protocols import mstar
from sartorch.data.protocols.clutter import Clutter
from sartorch.data.protocols.sampling import Split, stratified_group_splits
from sartorch.preprocess.geometry import windows

CLASSES = ["clutter", "target"]
_PAPERS_TARGETS = ("BMP2", "BTR70", "T72")
_CLUTTER_LABELS = ("SLICY", "clutter")


def as_two_classes(chips: ChipSet) -> ChipSet:
    """Label every vehicle ``target``, and SLICY and what is clutter already ``clutter``."""
    return chips.of(replace(chip, label="clutter" if _is_clutter(chip) else "target") for chip in chips)


def papers_targets(chips: ChipSet) -> ChipSet:
    """Select BMP2, BTR70 and T72 in all their serials, as both papers do; of any other data, all vehicles."""
    three = chips.where(lambda chip: chip.label in _PAPERS_TARGETS)
    if three and mstar.is_mstar(chips):
        return three
    return chips.where(lambda chip: not _is_clutter(chip))


def with_hard_clutter(chips: ChipSet, clutter: Clutter | None, size: Sequence[int], seed: int) -> ChipSet:
    """Build Murthy's set: three clutter chips to two targets, of SLICY, shadows, vehicles' parts and bright spots.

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
    """Train on a stratified sample and test on the rest, several times: Murthy's repeated holdout."""
    share = check_float("protocol.fraction", fraction, 0, 1)
    if reject_clutter or clutter:
        chips = with_hard_clutter(chips.readable(), clutter, size, seed)
    seeds = range(seed, seed + check_int("protocol.repeats", repeats, most=MAX_COUNT))
    return stratified_group_splits(chips, partial(training_count, share), seeds)


def training_count(share: float, count: int) -> int:
    """Return how many of a class's ``count`` chips ``random_fraction`` trains on."""
    return max(1, round(share * count))


def _is_clutter(chip: Chip) -> bool:
    return chip.label in _CLUTTER_LABELS


def shadows_and_parts(targets: ChipSet, count: int, size: tuple[int, int], seed: int) -> list[Chip]:
    """Make hard negatives: ``count`` chips centred on a vehicle's shadow, and as many on a part of it.

    A part has the vehicle on the edge of its ``size`` window. The radar is taken to be at the bottom, as in MSTAR.
    Murthy cut such chips by hand and gives no distances, so those here are rules of thumb.
    """
    rng = generator(seed)
    height, width = size
    images = targets.images
    chips = []
    for number, index in enumerate(torch.randint(len(targets), (2 * count,), generator=rng).tolist()):
        turn, reach = torch.rand(2, generator=rng).tolist()
        if number < count:
            kind, down, right = "shadow", -height * (0.6 + 0.15 * reach), width * 0.3 * (turn - 0.5)
        else:
            sin, cos = math.sin(math.tau * turn), math.cos(math.tau * turn)
            # The divisor carries a point on a circle out to the square around it.
            distance = (0.5 + 0.1 * reach) / max(abs(sin), abs(cos))  # 0.5 puts the vehicle's centre on the edge
            kind, down, right = "part", height * distance * sin, width * distance * cos
        image = images[index]
        moved = windows(image[None], torch.tensor([round(down)]), torch.tensor([round(right)]), *image.shape[-2:])[0]
        chips.append(_as_clutter(targets.chips[index], moved, f"{kind}{number}"))
    return chips


def grass(chips: ChipSet, usual: Split) -> ChipSet:
    """Join the corners of each of the largest chips, as clutter that has the targets' sensor and compression.

    The chips are those that are neither trained on nor at MSTAR's training depression, or else the test chips. A corner
    is a third of the shorter side, and the corners' outermost points meet in the middle.
    """
    trained = set(usual.train)
    vehicles = chips.where(lambda chip: chip not in trained and chip.label != "clutter")
    unseen = (vehicles.where(lambda chip: not mstar.at(chip, mstar.TRAIN_DEPRESSION)) or usual.test).readable()
    largest = max((min(image.shape[-2:]) for image in unseen.images), default=0)
    joined = []
    for chip, image in zip(unseen, unseen.images, strict=True):
        if min(image.shape[-2:]) >= 0.9 * largest:  # a smaller chip's corners are too near its vehicle
            side = min(image.shape[-2:]) // 3
            corners = image.roll((side, side), (-2, -1))[..., : 2 * side, : 2 * side].clone()
            joined.append(_as_clutter(chip, corners, "grass"))
    return chips.of(joined)


def _as_clutter(chip: Chip, image: Tensor, kind: str) -> Chip:
    return replace(chip, name=f"{chip.name}@{kind}", label="clutter", file=None, image=image)
