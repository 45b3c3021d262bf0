"""Deciding which bands a data set's chips have, and joining those that are polarisations of one target."""

import logging
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import torch

from sartorch.data.chips.chipset import Chip
from sartorch.errors import InputError
from sartorch.io.band_names import POLARISATIONS, polarisation_in, without_polarisation
from sartorch.io.channels import bands_of, first_polarisation, missing_band

log = logging.getLogger(__name__)

_ASKED = 16  # chips whose files are opened to find what `all` means


def with_bands(chips: list[Chip], bands: list[str] | str) -> tuple[list[Chip], list[str] | None]:
    """One chip for each target, and the names of its channels. None if ``all`` finds a single band."""
    targets: dict[Path | str, list[Chip]] = defaultdict(list)
    for chip in chips:
        targets[first_polarisation(chip.file) if chip.file else without_polarisation(chip.name)].append(chip)
    names = _usual_bands(list(targets.values())) if isinstance(bands, str) else bands
    if not names:
        log.warning("All bands were asked for, and the chips have one each.")
        return chips, None
    return [_joined(polarisations, names) for polarisations in targets.values()], names


def _usual_bands(targets: list[list[Chip]]) -> list[str]:
    """Those that most have, in the order of the first such chip."""
    offers = []
    for polarisations in targets[:: 1 + len(targets) // _ASKED]:
        with suppress(InputError):  # it is named when it is read
            offers.append(_offered(polarisations))
    counts = Counter(map(frozenset, offers))
    return max(offers, key=lambda offer: (counts[frozenset(offer)], len(offer)), default=[])


def _offered(polarisations: list[Chip]) -> list[str]:
    first = polarisations[0]
    if first.file is not None:
        return bands_of(first.file)
    if first.image is not None and first.image.dim() == 3:
        return [str(number + 1) for number in range(len(first.image))]
    named = {polarisation_in(chip.name) for chip in polarisations}
    return [name for name in POLARISATIONS if name in named] if len(named) > 1 else []


def _joined(polarisations: list[Chip], names: list[str]) -> Chip:
    """The first. Those from stacks of one polarisation each are in memory, and are joined now."""
    first, *others = polarisations
    for other in others:
        if (other.label, other.split) != (first.label, first.split):
            raise InputError(
                f"{first.name} and {other.name} are polarisations of one chip, and differ in their label or split. "
                "Correct one of them."
            )
    images = {polarisation_in(chip.name): chip.image for chip in polarisations if chip.image is not None}
    if first.image is not None and first.image.dim() == 2 and "" not in images:
        if absent := [name for name in names if name not in images]:
            raise missing_band(first.name, absent[0], list(images))
        first.image = torch.stack([images[name] for name in names]).squeeze(0)
    return first
