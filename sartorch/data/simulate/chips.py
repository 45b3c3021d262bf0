"""Simulated chips."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.runtime.progress import track
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.simulate.ground import grass, ground_echoes
from sartorch.data.simulate.limit import require_simulable
from sartorch.data.simulate.polarisation import BANDS, GROUND_RATIO, cross_polarised
from sartorch.data.simulate.radar import SPACING, focus
from sartorch.data.simulate.shapes import VEHICLES
from sartorch.data.simulate.target import Target
from sartorch.io.channels import ALL, check_bands, missing_band

_DEPRESSIONS = {"train": 17.0, "test": 15.0}  # degrees, as in MSTAR's standard operating conditions


def render_vehicles(
    bands: list[tuple[Target, float, torch.Generator]], azimuth: Tensor, depression: float, size: int
) -> Tensor:
    """Complex chips ``[N, C, size, size]`` of a vehicle on grass, a little off centre, with its shadow.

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
    """Six kinds of vehicle on grass, from all around: at 17° depression for training, and at 15° for testing.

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
    names = _band_names(bands)
    channels = [BANDS.index(name) for name in names or BANDS[:1]]
    rng, cross_rng = generator(seed), generator(seed + 1)  # so that VV is the same with and without VH
    chips = []
    for label in track(list(VEHICLES), "Simulating"):
        body = next(iter(VEHICLES)) if twins else label
        target = Target(body, VEHICLES[body], SPACING)
        rendered = [(target, 1.0, rng), (cross_polarised(target, label), GROUND_RATIO, cross_rng)][: max(channels) + 1]
        for split, depression in _DEPRESSIONS.items():
            azimuth = _stratified_azimuths(per_class, rng)
            # The order of the random draws depends on the batch size.
            batches = [render_vehicles(rendered, part, depression, size)[:, channels] for part in azimuth.split(32)]
            images = torch.cat([batch if phase else batch.abs() for batch in batches]).squeeze(1)
            for index, (angle, image) in enumerate(zip(azimuth.tolist(), images, strict=True)):
                name = f"simulated/{split}/{label}/{index:04d}"
                chips.append(Chip(name, label, depression=depression, azimuth=angle, split=split, image=image))
    return ChipSet(chips, simulated=True, bands=names, phase=phase)


def _band_names(bands: Sequence[str] | str | None) -> list[str] | None:
    wanted = check_bands(bands)
    names = None if wanted is None else list(BANDS if wanted == ALL else wanted)
    if absent := [name for name in names or [] if name not in BANDS]:
        raise missing_band("The simulator", absent[0], BANDS)
    return names


def _stratified_azimuths(count: int, rng: torch.Generator) -> Tensor:
    """A random azimuth from each of ``count`` equal sectors."""
    sectors = torch.arange(count) + torch.rand(count, generator=rng)
    return sectors * (360 / count)
