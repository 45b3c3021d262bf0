"""Degraded copies of chips, as a steep radar gives them: the target is foreshortened, and the ground outshines it."""

import math

import torch
from torch import Tensor

from sartorch.classify.ensemble.augmentation import Augmented, AugmentingWrapper
from sartorch.classify.ensemble.depression import resampling_matrix
from sartorch.core.channels import chip_mean, for_all_channels, mean_channel
from sartorch.core.checks import as_real, check_int
from sartorch.core.runtime.batching import batch_factor
from sartorch.core.runtime.devices import generator, generator_on
from sartorch.core.step import Step
from sartorch.preprocess.center import shadow_direction
from sartorch.preprocess.crop import centre_crop
from sartorch.preprocess.extent import find_extent, offsets_from_middle
from sartorch.preprocess.smooth import gaussian_blur
from sartorch.preprocess.target import root

#: From mild to severe: what is left of a length along range, and the least and the most amplitude of the added clutter
#: against the target's. From 17°, a depression of 30° leaves 0.91 of a length, and one of 45° leaves 0.74.
_GRADES = ((0.92, 0.08, 0.25), (0.85, 0.12, 0.4), (0.78, 0.2, 0.55), (0.72, 0.25, 0.6))
_SPECKLE_SIGMA = 0.8  # pixels, for an image that is sampled a little more finely than it is resolved
_MOST_COPIES = 6000  # a bound on the time and memory that they add


def degraded(x: Tensor, seed: int) -> Tensor:
    """A copy of each chip, at the next of four grades. Without shadows to show the range, they keep their shape."""
    x = as_real(x)
    rng = generator_on(x.device, generator(seed))
    at_once = 128 * batch_factor(x.device)
    range_axis = _range_axis(x)
    copies = torch.empty_like(x)
    for first, (length, least, most) in enumerate(_GRADES[: len(x)]):
        for part in torch.arange(first, len(x), len(_GRADES), device=x.device).split(at_once):
            chips = x[part] if range_axis is None else _foreshortened(x[part], range_axis, length)
            shares = least * (most / least) ** torch.rand(len(part), 1, 1, generator=rng, device=x.device)
            copies[part] = _in_clutter(chips, shares.to(x), rng)
    return copies


def _range_axis(x: Tensor) -> int | None:
    """-2 or -1, by where the shadows fall around the chips' middle."""
    side = min(72, *x.shape[-2:])  # pixels that hold a vehicle and the start of its shadow
    middles = root(centre_crop(mean_channel(x[:: 1 + len(x) // 200]), side, side))
    down, right = shadow_direction((middles / chip_mean(middles)).mean(0)).tolist()
    return -2 if down else -1 if right else None


def _foreshortened(x: Tensor, axis: int, length: float) -> Tensor:
    """About the middle. The rim that this frees keeps its own ground."""
    x = x.transpose(axis, -2)
    matrix = resampling_matrix(offsets_from_middle(x.shape[-2], x), 1 / length)
    return (matrix @ x + (1 - matrix.sum(1, keepdim=True)) * x).transpose(axis, -2)


def _in_clutter(x: Tensor, shares: Tensor, rng: torch.Generator) -> Tensor:
    """With speckle added at these shares of each target's amplitude, and clipped where the chip was."""
    extent = find_extent(x)
    amplitude = for_all_channels(shares * (extent.ground + extent.height).square(), x)
    channel_gains = (x.mean((-2, -1), keepdim=True) / chip_mean(x)).nan_to_num(1)
    white = torch.randn(2, *x.shape, generator=rng, dtype=torch.float32, device=x.device)
    noise = gaussian_blur(white, _SPECKLE_SIGMA)
    real, imaginary = (noise / (math.sqrt(2) * noise.std())).to(x) * amplitude * channel_gains
    return torch.hypot(x + real, imaginary).minimum(x.amax((-2, -1), keepdim=True))


class Degradation(AugmentingWrapper):
    """Data augmentation for faint targets: train also on a degraded copy of each chip, up to 6000.

    It takes amplitude. A copy is foreshortened along range by up to 28%, if shadows show where that lies, and has
    clutter of up to 0.6 of the target's amplitude added.

    Args:
        classifier: What is trained.
        seed: For the clutter.
    """

    def __init__(self, classifier: Step, seed: int = 0) -> None:
        super().__init__(classifier)
        self.seed = check_int("seed", seed, 0)

    def _augmented(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> Augmented:
        everything = torch.arange(len(x), device=x.device)
        chosen = slice(None, None, 1 + len(x) // _MOST_COPIES)
        sources = torch.cat([everything, everything[chosen]])
        images = torch.cat([x, degraded(x[chosen], self.seed)])
        return Augmented(images, sources, None if azimuth is None else azimuth[sources])
