"""Simulated data sets of chips: vehicles on grass, and airliners without ground."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.chipset import Chip, ChipSet
from sartorch.data.noise import add_noise
from sartorch.errors import InputError
from sartorch.io.channels import ALL, check_bands, missing_band
from sartorch.simulate.radar import SPACING, focus, grass, ground_echoes
from sartorch.simulate.targets import BANDS, GROUND_RATIO, VEHICLES, Box, Target, cross_polarised

_MOST_PIXELS = 1 << 32  # all are held in memory, at 4 bytes each
_DEPRESSIONS = {"train": 17.0, "test": 15.0}  # degrees, as in MSTAR's standard operating conditions


def require_simulable(images: int, side: int) -> None:
    """Refuse, before any work, more square images than memory could hold."""
    if images * side * side > _MOST_PIXELS:
        raise InputError(
            f"{images:,} images of {side} × {side} pixels are too many to simulate: at most {_MOST_PIXELS:,} pixels "
            "are. Lower data.simulate.per_class or data.simulate.scenes."
        )


def render_vehicles(
    bands: list[tuple[Target, float, torch.Generator]], azimuth: Tensor, depression: float, size: int
) -> Tensor:
    """Render complex chips ``[N, C, size, size]`` of a vehicle on grass, a little off centre, with its shadow.

    Each band is the target as it shows there, the gain of the ground, and what draws its speckle.
    """
    first, _, rng = bands[0]
    offset = 0.8 * torch.randn(len(azimuth), 2, generator=rng)  # pixels
    ground = grass(len(azimuth), size, rng)
    lit = ground * (1 - first.shadow(azimuth, depression, offset, size))
    channels = []
    for target, gain, rng in bands:
        clutter = ground_echoes(gain * lit, rng)
        vehicle = target.echoes(azimuth, depression, offset, size, rng)
        channels.append(focus(vehicle + clutter))
    return torch.stack(channels, 1)


def simulate_chips(
    per_class: int = 120,
    *,
    size: int = 128,
    seed: int = 0,
    bands: Sequence[str] | str | None = None,
    phase: bool = False,
    twins: bool = False,
) -> ChipSet:
    """Simulate six kinds of vehicle on grass from all around, at 17° depression for training and 15° for testing.

    Args:
        per_class: How many chips each kind has for training. It has as many for testing.
        size: A chip's side in pixels of 0.2 m; at least 16.
        seed: Draws the azimuths, the ground and the speckle. The vehicles are the same for every seed.
        bands: ``all`` for VV and VH, or a list of those. Without it the chips are VV alone.
        phase: Give complex chips, and not their amplitude.
        twins: All kinds are one vehicle in VV, and differ only in which parts are bright in VH.

    Returns:
        The chips, in memory, each with its label, depression, azimuth and split.
    """
    check_int("per_class", per_class)
    check_int("size", size, least=16)
    require_simulable(per_class * len(VEHICLES) * len(_DEPRESSIONS), size)
    wanted = check_bands(bands)
    names = None if wanted is None else list(BANDS if wanted == ALL else wanted)
    if absent := [name for name in names or [] if name not in BANDS]:
        raise missing_band("The simulator", absent[0], BANDS)
    channels = [BANDS.index(name) for name in names or BANDS[:1]]
    rng, cross_rng = generator(seed), generator(seed + 1)  # so that VV is the same with and without VH
    chips = []
    for label in track(list(VEHICLES), "Simulating"):
        body = next(iter(VEHICLES)) if twins else label
        target = Target(body, VEHICLES[body], SPACING)
        rendered = [(target, 1.0, rng), (cross_polarised(target, label), GROUND_RATIO, cross_rng)][: max(channels) + 1]
        for split, depression in _DEPRESSIONS.items():
            # One azimuth is drawn from each of as many equal sectors.
            azimuth = (torch.arange(per_class) + torch.rand(per_class, generator=rng)) * (360 / per_class)
            # The order of the random draws depends on the batch size.
            batches = [render_vehicles(rendered, part, depression, size)[:, channels] for part in azimuth.split(32)]
            images = torch.cat([batch if phase else batch.abs() for batch in batches]).squeeze(1)
            for index, (angle, image) in enumerate(zip(azimuth.tolist(), images, strict=True)):
                name = f"simulated/{split}/{label}/{index:04d}"
                chips.append(Chip(name, label, depression=depression, azimuth=angle, split=split, image=image))
    return ChipSet(chips, simulated=True, bands=names, phase=phase)


# From Ohno's paper, which measured scale models.
_AIRCRAFT_DEPRESSION = 35.3  # degrees: 90° less the angle off nadir
_AIRCRAFT_WAVELENGTH = 0.94  # metres: 32 GHz, the middle of its band, at its scale of 1 to 100


class _Airliner(NamedTuple):
    """An airliner's measures in metres, about as built."""

    length: float
    span: float
    diameter: float  #: of the fuselage
    sweep: float  #: of the wings, in degrees
    engines: list[float]  #: where they hang, in shares of the half span


_AIRLINERS = {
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
    """Simulate five airliners without ground, each at every degree of azimuth from -30° to 30°.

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
    for label, airliner in _AIRLINERS.items():
        target = Target(label, _airliner_boxes(airliner), spacing=1.25, wavelength=_AIRCRAFT_WAVELENGTH)
        # 80 pixels hold the largest aircraft at any heading.
        images = focus(target.echoes(azimuth, _AIRCRAFT_DEPRESSION, centred, size=80, rng=rng)).abs()
        for angle, image in zip(azimuth.tolist(), images, strict=True):
            name = f"simulated/{label}/{angle:+03.0f}"
            noisy = add_noise(image, snr, rng)
            chips.append(Chip(name, label, depression=_AIRCRAFT_DEPRESSION, azimuth=angle % 360, image=noisy))
    return ChipSet(chips, simulated=True)


def _airliner_boxes(plane: _Airliner) -> list[Box]:
    """Return the fuselage, the fin and then, for the left side and the right, a wing, a tailplane and the engines."""
    length, span, diameter, sweep, engines = plane
    setback = math.tan(math.radians(sweep))  # of a wing, for each metre from the centre line
    boxes = [
        Box(x=0, y=0, z=0, length=length, width=diameter, height=diameter),
        Box(x=-0.43 * length, y=0, z=diameter, length=0.11 * length, width=_THICKNESS, height=0.14 * length),
    ]
    for side in (1, -1):
        for root, tip, chord in ((_WING_ROOT, 0.5 * span, 0.11 * span), (-0.39, 0.17 * span, 0.06 * span)):
            x, width = root * length - setback * tip / 2, tip / math.cos(math.radians(sweep))
            boxes.append(Box(x, side * tip / 2, 0.4 * diameter, chord, width, _THICKNESS, yaw=side * sweep))
        for share in engines:  # each hangs its own length ahead of the wing
            out, own_length, width = share * span / 2, 0.09 * span, 0.45 * diameter
            x = _WING_ROOT * length - setback * out + own_length
            boxes.append(Box(x, side * out, 0, own_length, width, height=width))
    return boxes
