"""What the network sees: two planes that do not depend on the image's gain."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from sartorch.detect.white import USUAL_WHITE

CONTRAST_REACH = 96  #: pixels beyond a block's edge that count among the surroundings of its pixels


def planes(amplitude: Tensor, white: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    """``[2, H, W]``: each pixel's contrast to its surroundings, and its brightness from 0 to 1 as a picture shows it.

    ``white`` is from ``white_of``. Pixels without data get the values of featureless surroundings.
    """
    dark_share = 0.04  # of white, is added to the level, so that a speck on a black sea has no ship's contrast
    no_data = amplitude.isnan()
    contrast = (amplitude / _levels(amplitude, dark_share * white)).nan_to_num_(0.0).clamp_(0, 1e4)  # 80 dB
    contrast.masked_fill_(no_data, 1)
    if bool(white > 0):
        return torch.stack([contrast, (amplitude / white).nan_to_num_(1 / usual_white).clamp_min_(0)])
    return torch.stack([contrast, as_shown(contrast)])


def as_shown(contrast: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    """The brightness of an image that is no picture."""
    return (contrast / usual_white).clamp_max_(1)


def _levels(amplitude: Tensor, added: Tensor, block: int = 32, blocks: int = 5) -> Tensor:
    """The level of the ``blocks`` × ``blocks`` blocks around each pixel, with something ``added``.

    It is the square of the mean root of amplitude, which a ship 50 dB over the sea raises little. It leaves out NaN,
    and zeros, which fill borders.
    """
    height, width = amplitude.shape
    roots = amplitude.nan_to_num(0.0).clamp_min_(0).sqrt_()
    roots = pad(roots, [0, -width % block, 0, -height % block])
    sums = torch.stack([_block_sums(roots, block), _block_sums(roots.sign(), block)])
    around = avg_pool2d(sums, blocks, stride=1, padding=blocks // 2)
    levels = (around[0] / around[1].clamp_min(1e-6)).square() + added  # a whole neighbourhood may be black
    return interpolate(levels[None, None], scale_factor=float(block), mode="bilinear")[0, 0, :height, :width]


def _block_sums(values: Tensor, block: int) -> Tensor:
    height, width = values.shape
    rows = values.reshape(height // block, block, width).sum(1)
    return rows.reshape(height // block, width // block, block).sum(2)


def network_input(values: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    """From ``planes`` ``[..., 2, H, W]``. Contrast is compressed, and both are 0 for featureless surroundings."""
    contrast, brightness = values.unbind(-3)
    return torch.stack([contrast.add(1).mul_(0.5).log_(), brightness.sub(1 / usual_white).mul_(2)], -3)
