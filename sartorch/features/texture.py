"""Statistics of a chip's texture and amplitude, wherever in the chip they occur."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from sartorch.core import numerics
from sartorch.core.channels import channels_as_chips, chip_mean, regrouped
from sartorch.core.checks import MAX_COUNT, check_int, is_traced
from sartorch.core.linalg.ranks import sorted_rows
from sartorch.core.step import PixelStep
from sartorch.preprocess.extent import offsets_from_middle
from sartorch.preprocess.scale import unit_norm
from sartorch.preprocess.target import half_size


class TextureStatistics(PixelStep):
    """Multi-scale Gabor texture features: ``[N, H, W]`` to ``[N, features]``. Follow it with ``Standardize``.

    At each scale it takes the logarithm of amplitude over the chip's mean, and gives twelve of its quantiles. Then it
    runs 5 × 5 filters for edges and lines in each direction, and for spots. For each it gives how strong the response
    is and how sparse, and whether bright or dark marks prevail. The directions are also compared with one another, in
    their own order and sorted, which is the same for a street plan however it is rotated.

    Args:
        scales: The number of scales; each has half the side of the one before.
        directions: The number of directions of the edges and lines, over half a circle.
        keep_gain: Add the logarithm of the chip's mean at each scale. It tells much where all chips are calibrated
            alike, and misleads where they are not. Without it, the gain changes nothing.

    >>> TextureStatistics()(torch.rand(2, 64, 64)).shape
    torch.Size([2, 216])
    """

    takes_channels = True
    chunk_values = 1 << 18  # each pixel becomes ten responses

    def __init__(self, scales: int = 4, directions: int = 4, keep_gain: bool = False) -> None:
        super().__init__()
        self.scales = check_int("scales", scales, most=MAX_COUNT)
        self.directions = check_int("directions", directions, most=MAX_COUNT)
        self.keep_gain = bool(keep_gain)

    def _forward(self, x: Tensor) -> Tensor:
        mean = chip_mean(x).clamp_min(numerics.TINY)
        relative = channels_as_chips((x / mean).clamp_min(0))
        filters = _filters(self.directions, x)
        features = []
        for _ in range(self.scales):
            image = (relative + 0.1).log()  # without a floor, the darkest speckle would rule the logarithm
            statistics = torch.cat([_quantiles(image), self._summary(_responses(image, filters))], 1)
            features.append(regrouped(statistics, x).flatten(1))
            if self.keep_gain:
                features.append(mean.flatten(1).log())
            relative = half_size(relative)
        return torch.cat(features, 1)

    def _summary(self, responses: Tensor) -> Tensor:
        """Return the statistics of responses ``[N, filters, pixels]``, which are in the order of ``_filters``."""
        floor = 1e-3  # far under any real texture; it keeps a flat chip's logarithms finite
        size = responses.abs()
        strength = (size.mean(2) + floor).log()
        power = size.square().mean(2) + floor**2
        sparsity = power.log() / 2 - strength
        brightness = (responses * size).mean(2) / power
        oriented = strength[:, : 2 * self.directions].unflatten(1, [2, self.directions])
        preference = oriented - oriented.mean(2, keepdim=True)
        symmetric = brightness[:, self.directions :]  # an edge's sign tells only which way it faces
        ranked = preference.sort(2).values
        return torch.cat([strength, sparsity, symmetric, preference.flatten(1), ranked.flatten(1)], 1)


def _responses(image: Tensor, filters: Tensor) -> Tensor:
    """Return the filters' responses to images ``[N, H, W]``, as ``[N, filters, pixels]``."""
    side = filters.shape[2]
    stride = 2 if image.shape[1] * image.shape[2] > 96 * 96 else 1  # one response in four is then enough
    padded = pad(image[:, None], [side // 2] * 4, "replicate")
    if is_traced() or not image.is_cpu:
        return conv2d(padded, filters, stride=stride).flatten(2)
    # On the CPU, a product with the patches is three times as fast as a convolution of one channel.
    patches = padded[:, 0].unfold(1, side, stride).unfold(2, side, stride).permute(0, 3, 4, 1, 2)
    return filters.flatten(1) @ patches.flatten(3).flatten(1, 2)


def _filters(directions: int, like: Tensor) -> Tensor:
    """Return Gabor filters for edges, then for lines, then a point and a spot: ``[2 directions + 2, 1, 5, 5]``.

    Each has a mean of zero and unit length. The numbers make one wave fit in the five pixels.
    """
    across = offsets_from_middle(5, like)
    down = across[:, None]
    squared_radius = across.square() + down.square()
    envelope = torch.exp(-squared_radius / (2 * 1.3**2))  # a Gaussian
    angles = torch.arange(directions, device=like.device, dtype=like.dtype)[:, None, None] * (math.pi / directions)
    along = across * angles.cos() + down * angles.sin()
    edges = envelope * torch.sin(1.2 * along)  # radians a pixel
    lines = envelope * torch.cos(1.8 * along)
    point = (squared_radius == 0).to(like.dtype)
    spot = torch.exp(-squared_radius / 2)
    filters = torch.cat([edges, lines, point[None], spot[None]])
    balanced = filters - envelope * (filters.sum((1, 2), keepdim=True) / envelope.sum())
    return unit_norm(balanced)[:, None]


def _quantiles(image: Tensor) -> Tensor:
    """Return twelve quantiles of each image. They crowd toward the top, where the few strong scatterers are."""
    shares = [0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 0.99, 0.997, 1.0]
    pixels = image.flatten(1)
    most = 4096  # pixels that are sorted; an odd stride draws on every row and column
    stride = 2 * (pixels.shape[1] // (2 * most)) + 1
    ordered = sorted_rows(pixels[:, ::stride])
    last = ordered.shape[1] - 1
    return torch.stack([ordered[:, int(share * last)] for share in shares], 1)
