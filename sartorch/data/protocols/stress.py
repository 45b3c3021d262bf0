"""Stress tests: chips changed in ways that should not change the answer, and one that should."""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.core.runtime.devices import generator
from sartorch.data.chipset import ChipSet
from sartorch.data.noise import add_noise
from sartorch.preprocess.augmentation import covered
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.geometry import centre_crop, windows

BATCH = 512  #: chips that ``stressed`` yields at a time

# How hard the tests are. The values are this library's own choice, and follow no standard.
_MAX_SHIFT = 8  # pixels
_SNR = 15  # dB

DESCRIPTIONS = {
    "shifted": f"moved up to {_MAX_SHIFT} pixels along each axis",
    "noise": f"receiver noise {_SNR} dB under the target",
    "occluded": "a fifth of the target, from a random side, replaced by ground",
    "background_removed": "the ground made flat",
    "background_swapped": "the ground taken from a chip of another class",
    "background_only": "target and shadow replaced by ground; the lower the better",
}

_SMOOTHING = 2.5  # the Gaussian's sigma, in pixels


class _Segmentation:
    """A chip divided into target, shadow and ground, by rules of thumb for MSTAR's scale that no model uses.

    Attributes:
        level: The ground's amplitude, in each channel.
        target: A mask of the target.
        foreground: A mask of all that is not ground: the target and its shadow, with a margin.
        ground: The chip with its foreground covered by ground from half a chip away, or by the level.
    """

    def __init__(self, image: Tensor) -> None:
        self.image = image if image.is_complex() else image.float()
        height, width = image.shape[-2:]
        self.down = (torch.arange(height) - (height - 1) / 2)[:, None]
        self.right = torch.arange(width) - (width - 1) / 2
        distance = torch.hypot(self.down, self.right)
        central = distance < 36  # pixels

        channels = gaussian_blur(self.image.abs(), _SMOOTHING)
        smooth = mean_channel(channels[None])[0]
        level = _median(smooth)
        self.level = (level if image.dim() == 2 else _median(channels)).to(self.image.dtype)
        peak = smooth[central].max()
        self.target = central & (smooth > level + 0.25 * (peak - level))
        fringe = central & (smooth > 1.6 * level)
        shadow = (distance < 56) & (smooth < 0.6 * level)
        marked = self.target | fringe | shadow
        self.foreground = 6 * gaussian_blur(marked.float(), _SMOOTHING) > 0.5  # a dilation
        self.ground = covered(self.image, self.foreground, self.level)

    def occluded(self, direction: float) -> Tensor:
        """Return the chip with ground over the end of the target that lies furthest in a direction, in radians."""
        if not self.target.any():
            return self.image
        along = self.down * math.sin(direction) + self.right * math.cos(direction)
        edge = along[self.target].quantile(0.8)  # a fifth lies beyond it
        return torch.where(self.target & (along > edge), self.ground, self.image)


def _median(smooth: Tensor) -> Tensor:
    """Return the median of each channel as ``[..., 1, 1]``. It is never 0, since it is divided by."""
    return smooth[..., ::3, ::3].flatten(-2).median(-1).values.clamp_min(1e-20)[..., None, None]


def stressed(chips: ChipSet, seed: int = 0) -> Iterator[dict[str, list[Tensor]]]:
    """Yield the chips changed by each of ``DESCRIPTIONS``, in order, ``BATCH`` at a time."""
    rng = generator(seed)
    images = chips.images
    labels = chips.labels
    # A donor is a chip of another class. If there is only one class, the first chip stands in.
    donors = {own: [index for index, label in enumerate(labels) if label != own] or [0] for own in set(labels)}
    segmented = lru_cache(BATCH)(lambda index: _Segmentation(images[index]))
    for start in range(0, len(images), BATCH):
        variants = []
        for index, label in enumerate(labels[start : start + BATCH], start):
            donor = donors[label][int(torch.randint(len(donors[label]), (), generator=rng))]
            variants.append(_variants(segmented(index), segmented(donor), rng))
        yield {name: [each[name] for each in variants] for name in DESCRIPTIONS}


def _variants(own: _Segmentation, donor: _Segmentation, rng: torch.Generator) -> dict[str, Tensor]:
    """Return one chip changed by each of ``DESCRIPTIONS``. ``donor`` gives the ground of another class."""
    height, width = own.image.shape[-2:]
    down, right = torch.randint(-_MAX_SHIFT, _MAX_SHIFT + 1, (2, 1), generator=rng)
    noisy = add_noise(own.image, _SNR, rng)
    direction = math.tau * float(torch.rand((), generator=rng))
    foreign_ground = centre_crop(donor.ground[None], height, width)[0]
    gain = own.level / donor.level
    return {
        "shifted": windows(own.image[None], down, right, height, width)[0],
        "noise": noisy,
        "occluded": own.occluded(direction),
        "background_removed": torch.where(own.foreground, own.image, own.level),
        "background_swapped": torch.where(own.foreground, own.image, foreign_ground * gain),
        "background_only": own.ground,
    }
