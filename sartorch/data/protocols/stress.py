"""Stress tests: chips changed in ways that should not change the answer, and one that should."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.data.chips.chipset import ChipSet
from sartorch.data.simulate.noise import add_noise
from sartorch.preprocess.crop import centre_crop, windows
from sartorch.preprocess.smooth import gaussian_blur

BATCH = 512  #: chips that ``stressed`` yields at a time

# How hard the tests are. The values are this library's own choice, and follow no standard.
_MOST_SHIFT = 8  # pixels
_SNR = 15  # dB
_UNCOVERED_SHARE = 0.8  # of an occluded target

DESCRIPTIONS = {
    "shifted": f"moved up to {_MOST_SHIFT} pixels along each axis",
    "noise": f"receiver noise {_SNR} dB under the target",
    "occluded": "a fifth of the target, from a random side, replaced by ground",
    "background_removed": "the ground made flat",
    "background_swapped": "the ground taken from a chip of another class",
    "background_only": "target and shadow replaced by ground; the lower the better",
}

# Rules of thumb that find a vehicle and its shadow in a chip of MSTAR's scale. Lengths are in pixels.
_SMOOTHING = 2.5  # the Gaussian's sigma
_LEVEL_STRIDE = 3  # between the pixels whose median is the ground's level
_LEAST_LEVEL = 1e-20  # levels are divided by
_TARGET_RADIUS = 36  # from the chip's centre
_SHADOW_RADIUS = 56
_TARGET_RISE = 0.25  # the target is above this share of the way from the ground's level to the peak
_BRIGHT = 1.6  # times the ground's level; the target's fringe is above it
_DARK = 0.6  # and the shadow is below this
_GROWTH = 6  # a blurred mask is multiplied by this before it is cut at a half, which widens it


class _Parts:
    """One chip's target, its shadow and the ground. It finds them its own way, not as any model does.

    Attributes:
        level: The ground's amplitude.
        target: A mask of the target.
        front: A mask of all that is not ground: the target and its shadow, with a margin.
    """

    def __init__(self, image: Tensor) -> None:
        self.image = image.float()
        height, width = image.shape
        self.down = (torch.arange(height) - (height - 1) / 2)[:, None]
        self.right = torch.arange(width) - (width - 1) / 2
        distance = torch.hypot(self.down, self.right)
        central = distance < _TARGET_RADIUS

        smooth = gaussian_blur(self.image, _SMOOTHING)
        self.level = smooth[::_LEVEL_STRIDE, ::_LEVEL_STRIDE].median().clamp_min(_LEAST_LEVEL)
        peak = smooth[central].max()
        self.target = central & (smooth > self.level + _TARGET_RISE * (peak - self.level))
        fringe = central & (smooth > _BRIGHT * self.level)
        shadow = (distance < _SHADOW_RADIUS) & (smooth < _DARK * self.level)
        marked = self.target | fringe | shadow
        self.front = _GROWTH * gaussian_blur(marked.float(), _SMOOTHING) > 0.5

    def ground(self) -> Tensor:
        """The chip with its target and shadow covered by ground from half a chip away, or else by the level."""
        height, width = self.image.shape
        covered = self.image
        gaps = self.front
        for shift in ((0, width // 2), (height // 2, 0), (height // 2, width // 2)):
            fillable = gaps & ~self.front.roll(shift, dims=(0, 1))
            covered = torch.where(fillable, self.image.roll(shift, dims=(0, 1)), covered)
            gaps = gaps & ~fillable
        return torch.where(gaps, self.level, covered)

    def occluded(self, direction: float) -> Tensor:
        """The chip with ground over the end of the target that lies furthest in a direction, in radians."""
        if not self.target.any():
            return self.image
        along = self.down * math.sin(direction) + self.right * math.cos(direction)
        edge = along[self.target].quantile(_UNCOVERED_SHARE)
        return torch.where(self.target & (along > edge), self.ground(), self.image)


def stressed(chips: ChipSet, seed: int = 0) -> Iterator[dict[str, list[Tensor]]]:
    """The chips under each of ``DESCRIPTIONS``, in order, ``BATCH`` at a time."""
    rng = generator(seed)
    images = chips.images
    labels = chips.labels
    donors = {label: _of_other_classes(label, labels) for label in set(labels)}
    for start in range(0, len(images), BATCH):
        members = slice(start, start + BATCH)
        batch: dict[str, list[Tensor]] = {name: [] for name in DESCRIPTIONS}
        for image, label in zip(images[members], labels[members], strict=False):
            choice = int(torch.randint(len(donors[label]), (), generator=rng))
            donor = images[donors[label][choice]]
            for name, variant in _variants(_Parts(image), _Parts(donor), rng).items():
                batch[name].append(variant)
        yield batch


def _of_other_classes(label: str, labels: list[str]) -> list[int]:
    """The positions of the chips of other classes. Where there is only one class, the first chip stands in."""
    return [index for index, other in enumerate(labels) if other != label] or [0]


def _variants(own: _Parts, donor: _Parts, rng: torch.Generator) -> dict[str, Tensor]:
    """One chip under each of ``DESCRIPTIONS``. ``donor`` gives the ground of another class."""
    height, width = own.image.shape
    down, right = torch.randint(-_MOST_SHIFT, _MOST_SHIFT + 1, (2, 1), generator=rng)
    noisy = add_noise(own.image, _SNR, rng)
    direction = math.tau * float(torch.rand((), generator=rng))
    foreign_ground = centre_crop(donor.ground()[None], height, width)[0]
    gain = own.level / donor.level
    return {
        "shifted": windows(own.image[None], down, right, height, width)[0],
        "noise": noisy,
        "occluded": own.occluded(direction),
        "background_removed": torch.where(own.front, own.image, own.level),
        "background_swapped": torch.where(own.front, own.image, foreign_ground * gain),
        "background_only": own.ground(),
    }
