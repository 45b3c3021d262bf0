"""The ground: grass under a chip, fields and woods under a scene, and what the radar receives from them.

Amplitudes are against a plain scatterer's 0.8. A spread is the standard deviation of the amplitude's logarithm, and a
grain is the size of a pattern's features in pixels. The values are plausible, and come from no measurement.
"""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

from sartorch.data.simulate.radar import speckle

_GRASS = 0.16
_RECEIVER_NOISE = 0.04

_TUFT_GRAIN = 8
_TUFT_SPREAD = 0.2
_CHIP_SPREAD = 0.2  # from one chip's grass to the next
_FIELD_GRAIN = 200
_FIELD_SPREAD = 0.25

_WOOD_GRAIN = 160
_WOOD_EDGE_GRAIN = 20
_WOOD_EDGE_WEIGHT = 0.5
_WOOD_THRESHOLD = 1.1  # woods stand where the sum of those two patterns is higher
_WOOD_SHADOW = 30  # pixels
_TREES = 1.6 * _GRASS
_TREE_GRAIN = 7
_TREE_SPREAD = 0.6


def grass(count: int, size: int, rng: torch.Generator) -> Tensor:
    """The mean amplitude ``[count, size, size]`` of the ground in as many chips."""
    tufts = _TUFT_SPREAD * _texture((count, size, size), _TUFT_GRAIN, rng)
    levels = _CHIP_SPREAD * torch.randn(count, 1, 1, generator=rng)
    return _GRASS * (tufts + levels).exp()


def landscape(size: int, rng: torch.Generator) -> Tensor:
    """The mean amplitude ``[size, size]`` of fields, of woods, and of the shadows behind the woods."""
    shape = (1, size, size)
    woodland = _texture(shape, _WOOD_GRAIN, rng)
    ragged_edge = _WOOD_EDGE_WEIGHT * _texture(shape, _WOOD_EDGE_GRAIN, rng)
    is_wood = woodland + ragged_edge > _WOOD_THRESHOLD

    plots = _FIELD_SPREAD * _texture(shape, _FIELD_GRAIN, rng)
    tufts = _TUFT_SPREAD * _texture(shape, _TUFT_GRAIN, rng)
    fields = _GRASS * (plots + tufts).exp()
    lit_fields = fields.masked_fill(_behind(is_wood), 0)

    crowns = _TREE_SPREAD * _texture(shape, _TREE_GRAIN, rng)
    trees = _TREES * crowns.exp()
    return torch.where(is_wood, trees, lit_fields)[0]


def ground_echoes(amplitude: Tensor, rng: torch.Generator) -> Tensor:
    """Complex speckle from ground of this mean amplitude, with the receiver's noise added in power."""
    with_noise = (amplitude.square() + _RECEIVER_NOISE**2).sqrt()
    return with_noise * speckle(tuple(amplitude.shape), rng)


def _texture(shape: tuple[int, int, int], grain: int, rng: torch.Generator) -> Tensor:
    """A smooth random field of about unit variance, with features of ``grain`` pixels."""
    count, height, width = shape
    # Two more samples each way leave something to interpolate between, even if the grain is larger than the image.
    coarse = torch.randn(count, 1, height // grain + 2, width // grain + 2, generator=rng)
    return interpolate(coarse, size=(height, width), mode="bicubic")[:, 0]


def _behind(is_wood: Tensor) -> Tensor:
    """Where a wood is near enough below a pixel to hide it from the radar, which is at the bottom."""
    extended = pad(is_wood.float(), (0, 0, 0, _WOOD_SHADOW))
    return max_pool2d(extended, (_WOOD_SHADOW + 1, 1), stride=1) > 0
