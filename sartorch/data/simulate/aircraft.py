"""Five airliners as Ohno's scale models were measured: no ground, 54.7° off nadir, -30° to 30° in steps of 1°."""

import math

import torch

from sartorch.core.devices import generator
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.simulate.noise import add_noise
from sartorch.data.simulate.radar import focus
from sartorch.data.simulate.shapes import Box
from sartorch.data.simulate.target import Target

SPACING, SIZE, DEPRESSION = 1.25, 80, 35.3  # metres a pixel, pixels, degrees

# Length, span, fuselage diameter and wing sweep, about as built, and where engines hang along the half span.
_TYPES = {
    "A320": (37.6, 34.1, 4.0, 25, [0.34]),
    "B747": (70.6, 64.4, 6.5, 37, [0.38, 0.66]),
    "B777": (63.7, 60.9, 6.2, 32, [0.32]),
    "B787": (56.7, 60.1, 5.8, 32, [0.33]),
    "DC10": (55.5, 50.4, 6.0, 35, [0.33]),
}


def _airliner(length: float, span: float, girth: float, sweep: float, engines: list[float]) -> list[Box]:
    back = math.tan(math.radians(sweep))
    boxes = [Box(0, 0, 0, length, girth, girth), Box(-0.43 * length, 0, girth, 0.11 * length, 0.6, 0.14 * length)]
    for side in (1, -1):
        for root, half, chord in ((0.1 * length, span / 2, 0.11 * span), (-0.39 * length, 0.17 * span, 0.06 * span)):
            reach = half / math.cos(math.radians(sweep))
            boxes.append(Box(root - back * half / 2, side * half / 2, 0.4 * girth, chord, reach, 0.6, side * sweep))
        for share in engines:
            out = share * span / 2
            boxes.append(
                Box(0.1 * length - back * out + 0.09 * span, side * out, 0, 0.09 * span, 0.45 * girth, 0.45 * girth)
            )
    return boxes


def simulate_aircraft(*, snr: float = 40.0, seed: int = 0) -> ChipSet:
    """61 chips of each of five airliners, with receiver noise ``snr`` dB under the aircraft's mean power."""
    rng, azimuth, chips = generator(seed), torch.arange(-30.0, 31.0), []
    for label, build in _TYPES.items():
        target = Target(label, _airliner(*build), SPACING, wavelength=0.94)  # 32 GHz at a scale of 1 to 100
        images = focus(target.echoes(azimuth, DEPRESSION, torch.zeros(len(azimuth), 2), SIZE, rng)).abs()
        for angle, image in zip(azimuth.tolist(), images, strict=True):
            name = f"simulated/{label}/{angle:+03.0f}"
            chips.append(
                Chip(name, label, depression=DEPRESSION, azimuth=angle % 360, image=add_noise(image, snr, rng))
            )
    return ChipSet(chips, simulated=True)
