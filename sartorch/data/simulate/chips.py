"""Simulated chips."""

import torch
from torch import Tensor

from sartorch.core.checks import whole
from sartorch.core.devices import generator
from sartorch.core.progress import track
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.simulate.radar import focus, speckle, texture
from sartorch.data.simulate.shapes import VEHICLES
from sartorch.data.simulate.target import Target

SPACING = 0.2  #: metres a pixel, as in MSTAR
GRASS, NOISE = 0.16, 0.04  #: amplitudes, against a plain scatterer's 0.8


def render_vehicles(target: Target, azimuth: Tensor, depression: float, size: int, rng: torch.Generator) -> Tensor:
    """Amplitude ``[N, size, size]`` of a vehicle on grass, a little off centre, with its shadow."""
    shape = (len(azimuth), size, size)
    offset = 0.8 * torch.randn(len(azimuth), 2, generator=rng)
    ground = GRASS * (0.2 * texture(shape, 8, rng) + 0.2 * torch.randn(len(azimuth), 1, 1, generator=rng)).exp()
    lit = ground * (1 - target.shadow(azimuth, depression, offset, size))
    clutter = (lit.square() + NOISE**2).sqrt() * speckle(shape, rng)
    return focus(target.echoes(azimuth, depression, offset, size, rng) + clutter).abs()


def simulate_chips(per_class: int = 120, *, size: int = 128, seed: int = 0) -> ChipSet:
    """Six kinds of vehicle from all around: ``per_class`` chips each at 17° for training, and as many at 15°."""
    whole("per_class", per_class)
    whole("size", size, 16)
    rng, chips = generator(seed), []
    for label, boxes in track(VEHICLES.items(), "Simulating"):
        target = Target(label, boxes, SPACING)
        for split, depression in (("train", 17.0), ("test", 15.0)):
            azimuth = (torch.arange(per_class) + torch.rand(per_class, generator=rng)) * (360 / per_class)
            images = torch.cat([render_vehicles(target, part, depression, size, rng) for part in azimuth.split(32)])
            for index, (angle, image) in enumerate(zip(azimuth.tolist(), images, strict=True)):
                name = f"simulated/{split}/{label}/{index:04d}"
                chips.append(Chip(name, label, depression=depression, azimuth=angle, split=split, image=image))
    return ChipSet(chips, simulated=True)
