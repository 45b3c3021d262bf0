"""Hard negatives: clutter made from target chips, by looking beside the vehicle.

Murthy cut such chips by hand and gives no distances, so those here are rules of thumb.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.preprocess.crop import windows


def shadows_and_parts(targets: ChipSet, count: int, size: tuple[int, int], seed: int) -> list[Chip]:
    """``count`` chips centred on a vehicle's shadow, and as many whose ``size`` window has the vehicle on its edge.

    The radar is taken to be at the bottom, as in MSTAR.
    """
    rng = generator(seed)
    images = targets.images
    drawn = torch.randint(len(targets), (2 * count,), generator=rng).tolist()
    chips = []
    for number, index in enumerate(drawn):
        turn, reach = torch.rand(2, generator=rng).tolist()
        if number < count:
            kind = "shadow"
            down, right = _toward_shadow(size, turn, reach)
        else:
            kind = "part"
            down, right = _toward_edge(size, turn, reach)
        moved = _recentred(images[index], round(down), round(right))
        chips.append(_as_clutter(targets.chips[index], moved, f"{kind}{number}"))
    return chips


def grass(chips: ChipSet) -> list[Chip]:
    """The four corners of each of the largest chips, joined: the targets' sensor and compression, and no vehicle."""
    largest = max((min(image.shape[-2:]) for image in chips.images), default=0)
    return [
        _as_clutter(chip, _joined_corners(image), "grass")
        for chip, image in zip(chips, chips.images, strict=True)
        if min(image.shape[-2:]) >= 0.9 * largest  # a smaller chip's corners are too near its vehicle
    ]


def _toward_shadow(size: tuple[int, int], turn: float, reach: float) -> tuple[float, float]:
    """Pixels down and right from a vehicle to its shadow. ``turn`` and ``reach`` are from 0 to 1."""
    height, width = size
    up = height * (0.6 + 0.15 * reach)
    right = width * 0.3 * (turn - 0.5)
    return -up, right


def _toward_edge(size: tuple[int, int], turn: float, reach: float) -> tuple[float, float]:
    """Pixels down and right from a window's centre to about its edge. ``turn`` and ``reach`` are from 0 to 1."""
    height, width = size
    sin = math.sin(math.tau * turn)
    cos = math.cos(math.tau * turn)
    # The divisor carries a point on a circle out to the square around it.
    distance = (0.5 + 0.1 * reach) / max(abs(sin), abs(cos))  # 0.5 puts the vehicle's centre on the edge
    return height * distance * sin, width * distance * cos


def _recentred(image: Tensor, down: int, right: int) -> Tensor:
    return windows(image[None], torch.tensor([down]), torch.tensor([right]), *image.shape[-2:])[0]


def _joined_corners(image: Tensor) -> Tensor:
    """The corners, a third of the shorter side each, swapped so that their outermost points meet in the middle."""
    side = min(image.shape[-2:]) // 3
    ends = torch.cat([image[..., -side:, :], image[..., :side, :]], dim=-2)
    return torch.cat([ends[..., -side:], ends[..., :side]], dim=-1)


def _as_clutter(chip: Chip, image: Tensor, kind: str) -> Chip:
    return replace(chip, name=f"{chip.name}@{kind}", label="clutter", file=None, image=image)
