"""Simulated chips."""

import torch
from torch import Tensor

from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.simulate.ground import grass, ground_echoes
from sartorch.data.simulate.limit import require_simulable
from sartorch.data.simulate.radar import SPACING, focus
from sartorch.data.simulate.shapes import VEHICLES
from sartorch.data.simulate.target import Target

_DEPRESSIONS = {"train": 17.0, "test": 15.0}  # degrees, as in MSTAR's standard operating conditions


def render_vehicles(target: Target, azimuth: Tensor, depression: float, size: int, rng: torch.Generator) -> Tensor:
    """Amplitude ``[N, size, size]`` of a vehicle on grass, a little off centre, with its shadow."""
    offset = 0.8 * torch.randn(len(azimuth), 2, generator=rng)  # pixels
    ground = grass(len(azimuth), size, rng)
    lit = ground * (1 - target.shadow(azimuth, depression, offset, size))
    clutter = ground_echoes(lit, rng)
    vehicle = target.echoes(azimuth, depression, offset, size, rng)
    return focus(vehicle + clutter).abs()


def simulate_chips(per_class: int = 120, *, size: int = 128, seed: int = 0) -> ChipSet:
    """Six kinds of vehicle on grass, from all around: at 17° depression for training, and at 15° for testing.

    Args:
        per_class: How many chips each kind has for training. It has as many for testing.
        size: A chip's side in pixels of 0.2 m; at least 16.
        seed: Draws the azimuths, the ground and the speckle. The vehicles are the same for every seed.

    Returns:
        The chips, in memory, each with its label, depression, azimuth and split.
    """
    check_int("per_class", per_class)
    check_int("size", size, least=16)
    require_simulable(per_class * len(VEHICLES) * len(_DEPRESSIONS), size)
    rng = generator(seed)
    chips = []
    for label, boxes in track(VEHICLES.items(), "Simulating"):
        target = Target(label, boxes, SPACING)
        for split, depression in _DEPRESSIONS.items():
            azimuth = _stratified_azimuths(per_class, rng)
            # The order of the random draws depends on the batch size.
            batches = [render_vehicles(target, part, depression, size, rng) for part in azimuth.split(32)]
            images = torch.cat(batches)
            for index, (angle, image) in enumerate(zip(azimuth.tolist(), images, strict=True)):
                name = f"simulated/{split}/{label}/{index:04d}"
                chips.append(Chip(name, label, depression=depression, azimuth=angle, split=split, image=image))
    return ChipSet(chips, simulated=True)


def _stratified_azimuths(count: int, rng: torch.Generator) -> Tensor:
    """A random azimuth from each of ``count`` equal sectors."""
    sectors = torch.arange(count) + torch.rand(count, generator=rng)
    return sectors * (360 / count)
