"""Clutter chips: cut from scenes, or made from target chips by looking beside the vehicle."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from sartorch.core.devices import generator
from sartorch.core.progress import track
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.sampling import draw
from sartorch.data.scenes import read_scenes, split_scenes
from sartorch.data.sceneset import Scene, SceneSet
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.preprocess.crop import windows

CLEARANCE = 30  #: pixels between a clutter chip and any labelled box
_LARGEST_CHIP = 256  # unlabelled images up to this side are clutter chips already
_CELL = 4  # pixels; bright spots are sought on this grid


@dataclass
class Clutter:
    """Where clutter comes from: scenes to cut it from, or chips that are cut already."""

    source: SceneSet | ChipSet

    def halves(self, seed: int) -> tuple["Clutter", "Clutter"]:
        """A training and a test source that share no scene."""
        source = self.source
        if isinstance(source, SceneSet):
            first, second = split_scenes(source, seed, 0.4)
            return Clutter(first), Clutter(second)
        if {chip.split for chip in source} >= {"train", "test"}:
            return Clutter(source.where(lambda c: c.split == "train")), Clutter(
                source.where(lambda c: c.split == "test")
            )
        train, test = draw(source, lambda count: (count + 1) // 2, seed)
        return Clutter(train), Clutter(test)

    def cut(self, size: int, seed: int, random: int = 0, brightest: int = 0) -> list[Chip]:
        """About so many chips at random places and at the brightest spots, scene by scene. Ready chips all count."""
        if isinstance(self.source, ChipSet):
            return self.source.chips if self.source.images else []
        chips, rng = [], generator(seed)
        share = [math.ceil(count / len(self.source)) for count in (random, brightest)]
        for scene in track(self.source.scenes, "Cutting clutter"):
            with self.source.open(scene) as opened:
                image = opened if isinstance(opened, Tensor) else opened.compact()
            free = _free_corners(image, scene, size)
            corners = _random_corners(free, share[0], rng) + _bright_corners(image, free, size, share[1])
            angles = (360 * torch.rand(len(corners), generator=rng)).tolist()  # any pose will do, for models that ask
            chips += [
                Chip(f"{scene.name}@{x},{y}", "clutter", azimuth=angle, image=image[y : y + size, x : x + size])
                for (y, x), angle in zip(corners, angles, strict=True)
            ]
        if not chips and random + brightest:
            raise InputError(
                f"The clutter scenes have no {size} × {size} area that is {CLEARANCE} pixels clear of their boxes. "
                "Give larger scenes, or lower protocol.size."
            )
        return chips


def read_clutter(root: PathLike, *, band: int | None = None, scale: str = "auto") -> Clutter:
    """A folder of scenes, with or without boxes, or a folder of clutter chips."""
    scenes = read_scenes(root, band=band, scale=scale)
    for scene in scenes:
        with scenes.open(scene) as image:
            if scene.targets or max(image.shape) > _LARGEST_CHIP:
                return Clutter(scenes)
    name = Path(root).name
    chips = [Chip(f"{name}/{s.name}", "clutter", s.file, azimuth=0.0, split=s.split) for s in scenes]
    return Clutter(ChipSet(chips, band=band, scale=scale))


def _free_corners(image: Tensor, scene: Scene, size: int) -> Tensor:
    """Where a chip's top left corner may lie: the chip is inside the image, clear of boxes, and has data throughout."""
    if min(image.shape) < size:
        return torch.zeros(0, 0, dtype=torch.bool)
    free = torch.ones(image.shape[0] - size + 1, image.shape[1] - size + 1, dtype=torch.bool)
    if image.is_floating_point() and bool(image.isnan().any()):
        gaps = max_pool2d(max_pool2d(image.isnan().float()[None], (1, size), 1), (size, 1), 1)[0]
        free &= gaps == 0
    for box in scene.targets:
        top, left = (max(0, math.floor(edge) - CLEARANCE - size + 1) for edge in (box.ymin, box.xmin))
        free[top : math.ceil(box.ymax) + CLEARANCE, left : math.ceil(box.xmax) + CLEARANCE] = False
    return free


def _random_corners(free: Tensor, count: int, rng: torch.Generator) -> list[list[int]]:
    if not count or not free.numel():
        return []
    tries = torch.stack([torch.randint(side, (50 * count,), generator=rng) for side in free.shape], 1)
    return tries[free[tries[:, 0], tries[:, 1]]][:count].tolist()


def _bright_corners(image: Tensor, free: Tensor, size: int, count: int) -> list[list[int]]:
    """Chips centred on the highest local maxima of the mean over 12 × 12 pixels, at least 16 pixels apart."""
    if not count or not free.numel():
        return []
    level = avg_pool2d(avg_pool2d(image.float().nan_to_num(0)[None], _CELL), 3, 1, 1)
    peaks = (level == max_pool2d(level, 9, 1, 4))[0].nonzero()
    peaks = peaks[level[0, peaks[:, 0], peaks[:, 1]].argsort(descending=True, stable=True)]
    corners = peaks * _CELL + _CELL // 2 - size // 2
    corners = corners[((corners >= 0) & (corners < torch.tensor(free.shape))).all(1)]
    return corners[free[corners[:, 0], corners[:, 1]]][:count].tolist()


def looking_aside(chip: Chip, image: Tensor, down: int, right: int, what: str) -> Chip:
    """The same chip, centred on another point, as clutter."""
    moved = windows(image[None], torch.tensor([down]), torch.tensor([right]), *image.shape)[0]
    return replace(chip, name=f"{chip.name}@{what}", label="clutter", file=None, image=moved)


def shadows_and_parts(targets: ChipSet, count: int, size: tuple[int, int], seed: int) -> list[Chip]:
    """``count`` chips centred on a vehicle's shadow, and as many whose ``size`` window has the vehicle on its edge.

    The radar is taken to be at the bottom, as in MSTAR.
    """
    rng, chips, images = generator(seed), [], targets.images
    for number, index in enumerate(torch.randint(len(targets), (2 * count,), generator=rng).tolist()):
        turn, reach = torch.rand(2, generator=rng).tolist()
        if number < count:
            down, right, what = -size[0] * (0.6 + 0.15 * reach), size[1] * 0.3 * (turn - 0.5), "shadow"
        else:
            sin, cos = math.sin(math.tau * turn), math.cos(math.tau * turn)
            edge = (0.5 + 0.1 * reach) / max(abs(sin), abs(cos))
            down, right, what = size[0] * edge * sin, size[1] * edge * cos, "part"
        chips.append(looking_aside(targets.chips[index], images[index], round(down), round(right), f"{what}{number}"))
    return chips


def grass(chips: ChipSet) -> list[Chip]:
    """The four corners of each of the largest chips, joined: the targets' sensor and compression, and no vehicle."""
    largest = max((min(image.shape) for image in chips.images), default=0)
    joined = []
    for chip, image in zip(chips, chips.images, strict=True):
        if min(image.shape) >= 0.9 * largest:
            side = min(image.shape) // 3
            # Swapped, so that the outermost corners meet in the middle.
            image = torch.cat([image[-side:], image[:side]])
            image = torch.cat([image[:, -side:], image[:, :side]], 1)
            joined.append(replace(chip, name=f"{chip.name}@grass", label="clutter", file=None, image=image))
    return joined
