"""Stress tests: chips changed in ways that should not change the answer, and one that should."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sartorch.core.devices import generator
from sartorch.data.chipset import ChipSet
from sartorch.data.simulate.noise import add_noise
from sartorch.preprocess.crop import centre_crop, windows
from sartorch.preprocess.smooth import gaussian_blur

DESCRIPTIONS = {
    "shifted": "moved up to 8 pixels along each axis",
    "noise": "receiver noise 15 dB under the target",
    "occluded": "a fifth of the target, from a random side, replaced by ground",
    "background_removed": "the ground made flat",
    "background_swapped": "the ground taken from a chip of another class",
    "background_only": "target and shadow replaced by ground; the lower the better",
}


class _Parts:
    """One chip's target, its shadow and the ground. It finds them its own way, not as any model does."""

    def __init__(self, image: Tensor) -> None:
        self.image = image.float()
        smooth = gaussian_blur(self.image, 2.5)
        self.level = smooth[::3, ::3].median().clamp_min(1e-20)
        self.down, self.right = (torch.arange(side) - (side - 1) / 2 for side in image.shape)
        distance = torch.hypot(self.down[:, None], self.right)
        self.target = (smooth > self.level + 0.25 * (smooth[distance < 36].max() - self.level)) & (distance < 36)
        marked = (
            self.target
            | ((smooth > 1.6 * self.level) & (distance < 36))
            | ((smooth < 0.6 * self.level) & (distance < 56))
        )
        self.front = (6 * gaussian_blur(marked.float(), 2.5)).clamp(0, 1).round().bool()

    def ground(self) -> Tensor:
        """The chip with its target and shadow covered by ground from elsewhere in it."""
        image, gaps = self.image, self.front
        for down, right in ((0, 1), (1, 0), (1, 1)):
            shift = (down * image.shape[0] // 2, right * image.shape[1] // 2)
            usable = gaps & ~self.front.roll(shift, (0, 1))
            image, gaps = torch.where(usable, self.image.roll(shift, (0, 1)), image), gaps & ~usable
        return torch.where(gaps, self.level, image)

    def occluded(self, turn: float) -> Tensor:
        along = self.down[:, None] * math.sin(turn) + self.right * math.cos(turn)
        if not self.target.any():
            return self.image
        return torch.where(self.target & (along > along[self.target].quantile(0.8)), self.ground(), self.image)


def stressed(chips: ChipSet, seed: int = 0) -> Iterator[dict[str, list[Tensor]]]:
    """The chips under each of ``DESCRIPTIONS``, in order, some hundreds at a time."""
    rng, images, labels = generator(seed), chips.images, chips.labels
    others = {label: [i for i, other in enumerate(labels) if other != label] or [0] for label in set(labels)}
    for start in range(0, len(images), 512):
        batch: dict[str, list[Tensor]] = {name: [] for name in DESCRIPTIONS}
        for image, label in zip(images[start : start + 512], labels[start:], strict=False):
            own, (height, width) = _Parts(image), image.shape
            donor = _Parts(images[others[label][int(torch.randint(len(others[label]), (), generator=rng))]])
            foreign = centre_crop(donor.ground()[None], height, width)[0] * (own.level / donor.level)
            down, right = torch.randint(-8, 9, (2, 1), generator=rng)
            batch["shifted"].append(windows(own.image[None], down, right, height, width)[0])
            batch["noise"].append(add_noise(own.image, 15, rng))
            batch["occluded"].append(own.occluded(math.tau * float(torch.rand((), generator=rng))))
            batch["background_removed"].append(torch.where(own.front, own.image, own.level))
            batch["background_swapped"].append(torch.where(own.front, own.image, foreign))
            batch["background_only"].append(own.ground())
        yield batch
