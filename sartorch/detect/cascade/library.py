"""Making a library of chips look like the chips that are cut from the user's scenes. The limits are rules of thumb."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import as_real, as_tensor
from sartorch.core.runtime.devices import generator
from sartorch.core.scale import is_stretched, scale_of
from sartorch.detect.cascade.chips import centred_chips, patches_of
from sartorch.preprocess.extent import find_extent, is_distinct
from sartorch.preprocess.resize import resize


class LabelledChips(NamedTuple):
    """``N`` chips to train a classifier on."""

    images: Tensor  #: ``[N, side, side]``
    labels: list[str]
    azimuth: Tensor  #: ``[N]``, NaN where it is not known
    groups: list[str]


def adapted(images: Sequence[Tensor], labels: list[str], like: LabelledChips, seed: int) -> tuple[Tensor, list[str]]:
    """The library's chips with the gain, the pixel size and the centring of ``like``, and notes on what differed."""
    side = like.images.shape[1]
    chips = [as_real(as_tensor(image)).float().to(like.images.device) for image in images]
    chips, notes = _at_gain_of(chips, like.images, seed)
    cut = torch.cat([_cut(chip, side) for chip in chips])
    if is_stretched(scale_of(like.images), scale_of(cut)):
        notes.append(
            "The library's speckle is unlike the scenes', as that of power or dB is unlike amplitude's. That is not "
            "adapted: bring both to one scale."
        )
    zooms = _zooms(cut, labels, like)
    for index, label in enumerate(labels):
        if label in zooms:
            height, width = (max(1, round(zooms[label] * length)) for length in chips[index].shape)
            cut[index] = _cut(resize(chips[index][None], height, width)[0], side)[0]
    if zooms:
        factors = ", ".join(f"{label} {zoom:.2f}" for label, zoom in zooms.items())
        notes.append(f"The library's targets differ in size from the scenes', and are resampled by: {factors}.")
    return cut, notes


def _cut(chip: Tensor, side: int) -> Tensor:
    """``[1, side, side]``: as the cascade would cut it from a scene, given a loose box around its middle."""
    height, width = chip.shape
    box = chip.new_tensor([[width / 4, height / 4, 3 * width / 4, 3 * height / 4]])
    return centred_chips(patches_of(chip, box, side), box, side)


def _at_gain_of(chips: list[Tensor], like: Tensor, seed: int) -> tuple[list[Tensor], list[str]]:
    """Each chip with the ground level of one of ``like``, and clipped where those are."""
    levels = like.flatten(1).median(1).values
    drawn = levels[torch.randint(len(levels), (len(chips),), generator=generator(seed), device="cpu")]
    own = torch.stack([chip.median() for chip in chips])
    gains = torch.where((own > 0) & (drawn > 0), drawn / own, 1)  # a chip without ground has no level
    white = like.max()
    is_clipped = bool((like == white).flatten(1).any(1).float().mean() > 0.25) and len(like) > 4
    ceiling = float(white) if is_clipped else math.inf
    usual = float(gains.median())
    notes = []
    if not 2 / 3 < usual < 1.5:
        clipping = f", and clipped at {ceiling:g} as those are" if is_clipped else ""
        notes.append(f"The library is brought to the scenes' gain, by a factor of about {usual:.3g}{clipping}.")
    return [(gain * chip).clamp_max(ceiling) for gain, chip in zip(gains, chips, strict=True)], notes


def _zooms(chips: Tensor, labels: list[str], like: LabelledChips) -> dict[str, float]:
    """The factor for each class whose targets are clearly of another length in the scenes.

    One factor serves for all, unless the classes contradict that: data sets often bring chips of unlike sizes to one.
    """
    own, theirs = _log_lengths(chips), _log_lengths(like.images)
    if own is None or theirs is None:
        return {}
    shared = sorted(set(labels) & set(like.labels))
    by_class = {name: _gap(own[_are(labels, name, own)], theirs[_are(like.labels, name, own)]) for name in shared}
    common = statistics.median([gap for gap, _ in by_class.values()] or [_gap(own, theirs)[0]])
    gaps = dict.fromkeys(sorted(set(labels)), common)
    if sum(((gap - common) / error) ** 2 for gap, error in by_class.values()) > 4 * len(by_class):
        gaps |= {name: gap if abs(gap) > 3 * error else 0.0 for name, (gap, error) in by_class.items()}
    # Where the classes are not known, a gap may only mean that the scenes have more of the long ones.
    least = math.log(1.12 if by_class else 1.2)
    return {name: math.exp(gap) for name, gap in gaps.items() if abs(gap) > least}


def _are(labels: list[str], name: str, like: Tensor) -> Tensor:
    return like.new_tensor([label == name for label in labels], dtype=torch.bool)


def _gap(own: Tensor, theirs: Tensor) -> tuple[float, float]:
    """From the mean of ``own`` to that of ``theirs``, and its standard error."""
    spread = max(float(own.std()), 0.01) if len(own) > 1 else math.inf
    return float(theirs.mean() - own.mean()), spread * math.sqrt(1 / len(own) + 1 / len(theirs))


def _log_lengths(chips: Tensor) -> Tensor | None:
    """Of each chip's target, or None if they do not stand out."""
    side = min(chips.shape[1], 128)  # what find_extent is made for
    extent = find_extent(resize(chips, side, side))
    return extent.length.flatten().clamp_min(1).log() if is_distinct(extent) else None
