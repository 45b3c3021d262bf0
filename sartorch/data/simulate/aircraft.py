"""Five airliners as Ohno's scale models were measured: no ground, 54.7° off nadir, -30° to 30° in steps of 1°."""

import math
from typing import NamedTuple

import torch

from sartorch.core.runtime.devices import generator
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.simulate.noise import add_noise
from sartorch.data.simulate.radar import focus
from sartorch.data.simulate.shapes import Box
from sartorch.data.simulate.target import Target

# From the paper.
_DEPRESSION = 35.3  # degrees: 90° less the angle off nadir
_WAVELENGTH = 0.94  # metres: 32 GHz, the middle of its band, at its scale of 1 to 100


class _Airliner(NamedTuple):
    """An airliner's measures in metres, about as built."""

    length: float
    span: float
    diameter: float  #: of the fuselage
    sweep: float  #: of the wings, in degrees
    engines: list[float]  #: where they hang, in shares of the half span


_TYPES = {
    "A320": _Airliner(length=37.6, span=34.1, diameter=4.0, sweep=25, engines=[0.34]),
    "B747": _Airliner(length=70.6, span=64.4, diameter=6.5, sweep=37, engines=[0.38, 0.66]),
    "B777": _Airliner(length=63.7, span=60.9, diameter=6.2, sweep=32, engines=[0.32]),
    "B787": _Airliner(length=56.7, span=60.1, diameter=5.8, sweep=32, engines=[0.33]),
    "DC10": _Airliner(length=55.5, span=50.4, diameter=6.0, sweep=35, engines=[0.33]),
}

# The proportions that all five share, here and below, are plausible for an airliner, and come from no drawing.
_THICKNESS = 0.6  # metres, of wings, tailplanes and the fin
_WING_ROOT = 0.1  # of the length, forward of the middle


def simulate_aircraft(*, snr: float = 40.0, seed: int = 0) -> ChipSet:
    """Five airliners without ground, each at every degree of azimuth from -30° to 30°.

    Args:
        snr: How many dB the receiver's noise lies under the aircraft's mean power.
        seed: Draws the noise, and how each scatterer's strength varies from chip to chip.

    Returns:
        61 chips of each type, 80 pixels a side, in memory. They carry no split: the protocol ``few_aspects`` makes one.
    """
    rng = generator(seed)
    azimuth = torch.arange(-30.0, 31.0)
    centred = torch.zeros(len(azimuth), 2)
    chips = []
    for label, airliner in _TYPES.items():
        target = Target(label, _boxes(airliner), spacing=1.25, wavelength=_WAVELENGTH)
        # 80 pixels hold the largest aircraft at any heading.
        images = focus(target.echoes(azimuth, _DEPRESSION, centred, size=80, rng=rng)).abs()
        for angle, image in zip(azimuth.tolist(), images, strict=True):
            name = f"simulated/{label}/{angle:+03.0f}"
            noisy = add_noise(image, snr, rng)
            chips.append(Chip(name, label, depression=_DEPRESSION, azimuth=angle % 360, image=noisy))
    return ChipSet(chips, simulated=True)


def _boxes(plane: _Airliner) -> list[Box]:
    fuselage = Box(x=0, y=0, z=0, length=plane.length, width=plane.diameter, height=plane.diameter)
    fin = Box(
        x=-0.43 * plane.length,
        y=0,
        z=plane.diameter,
        length=0.11 * plane.length,
        width=_THICKNESS,
        height=0.14 * plane.length,
    )
    boxes = [fuselage, fin]
    for side in (1, -1):  # left, then right
        wing = _wing(plane, side, root=_WING_ROOT, reach=0.5, chord=0.11)
        tailplane = _wing(plane, side, root=-0.39, reach=0.17, chord=0.06)
        engines = [_engine(plane, side, share) for share in plane.engines]
        boxes += [wing, tailplane, *engines]
    return boxes


def _wing(plane: _Airliner, side: int, root: float, reach: float, chord: float) -> Box:
    """One swept wing or tailplane. ``root`` is a share of the length; ``reach`` and ``chord`` are of the span."""
    tip = reach * plane.span
    return Box(
        x=root * plane.length - _swept_back(plane, tip) / 2,
        y=side * tip / 2,
        z=0.4 * plane.diameter,
        length=chord * plane.span,
        width=tip / math.cos(math.radians(plane.sweep)),
        height=_THICKNESS,
        yaw=side * plane.sweep,
    )


def _engine(plane: _Airliner, side: int, share: float) -> Box:
    """An engine that hangs its own length ahead of the wing, at a ``share`` of the half span."""
    out = share * plane.span / 2
    length = 0.09 * plane.span
    diameter = 0.45 * plane.diameter
    wing = _WING_ROOT * plane.length - _swept_back(plane, out)
    return Box(x=wing + length, y=side * out, z=0, length=length, width=diameter, height=diameter)


def _swept_back(plane: _Airliner, out: float) -> float:
    """How far behind its root a wing is, ``out`` metres from the centre line."""
    return math.tan(math.radians(plane.sweep)) * out
