"""The benchmarks' chips and scenes, at any size: real ones if ``SARTORCH_DATA`` is set, and else simulated."""

import math
import os
from functools import cache
from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import data_folder
from sartorch.data import read_chips, read_scenes, simulate_chips, simulate_ships, split
from sartorch.data.protocols.sampling import Split
from sartorch.io import read_image
from sartorch.preprocess import CenterCrop

USUAL_CHIPS = 2747  #: as many as MSTAR's ``soc`` trains on
SSDD_SCENES = 928  #: in its training set


def is_real() -> bool:
    """Whether there is real data to run on."""
    return bool(os.environ.get("SARTORCH_DATA"))


def chip_count(scale: int) -> int:
    """Return the usual number of chips, or a round number of about so many times that."""
    return USUAL_CHIPS if scale == 1 else 3000 * scale


def scaled_side(side: int, scale: int) -> int:
    """Return the side of a square of ``scale`` times the area."""
    return round(side * math.sqrt(scale))


@cache
def soc() -> Split:
    """Return MSTAR under ``soc``, from its stretched copy or, as in the kit, from its linear one."""
    if not is_real():
        return split(simulate_chips(100))[0]
    copies = (data_folder() / "mstar" / name for name in ("stretched", "linear"))
    return split(read_chips(next(copy for copy in copies if copy.exists())), "soc")[0]


def chips(side: int, count: int | None = None, part: str = "train") -> tuple[Tensor, np.ndarray]:
    """Return float32 chips from 0 to 255, and their labels. Beyond those that there are come shifted copies."""
    images, labels = _cropped(side, part)
    rounds = math.ceil((count or len(images)) / len(images))
    shifted = torch.cat([images.roll([turn // 4, turn % 4], [1, 2]) for turn in range(rounds)])
    return shifted[:count], np.tile(labels, rounds)[:count]


@cache
def _cropped(side: int, part: str) -> tuple[Tensor, np.ndarray]:
    own = getattr(soc(), part)
    images = torch.cat([CenterCrop(side)(image[None]) for image in own.images])
    return images if is_real() else (80 * images).clamp(0, 255).round(), np.array(own.labels)


def sea(side: int) -> Tensor:
    """Return a square 8-bit scene that repeats blocks of Sentinel-1 pixels, row by row."""
    blocks = _sea_blocks()
    across = math.ceil(side / len(blocks[0]))
    endless = cycle(blocks)
    return torch.cat([torch.cat(list(islice(endless, across)), 1) for _ in range(across)])[:side, :side].contiguous()


@cache
def _sea_blocks() -> list[Tensor]:
    if is_real():
        return [read_image(file).byte() for file in sorted((data_folder() / "ls_ssdd").glob("*.jpg"))]
    images = [scene.image for scene in simulate_ships(4, size=1024, land=False).scenes]
    return [(25 * image / image.nanmean()).nan_to_num(0).clamp(1, 255).byte() for image in images]


def labelled_scenes(count: int) -> tuple[list[Tensor], list[Tensor]]:
    """Return so many small scenes and their ships' boxes, repeating those that there are.

    Simulated scenes are chosen to have about two ships each, as SSDD's have.
    """
    scenes = read_scenes(data_folder() / "ssdd") if is_real() else simulate_ships(40, size=384)
    read = (scenes[index] for index in range(min(count, len(scenes))))
    pairs = [(image[0], targets["boxes"]) for image, targets in read if is_real() or 1 <= len(targets["boxes"]) <= 4]
    images, boxes = zip(*islice(cycle(pairs), count), strict=True)
    return list(images), list(boxes)
