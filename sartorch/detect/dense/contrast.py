"""What the network sees: two planes that do not depend on the image's gain."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from sartorch.core.checks import exporting
from sartorch.detect.white import USUAL_WHITE

BLOCK = 32  #: pixels a side of the squares for which the level of the surroundings is worked out
CONTRAST_REACH = 3 * BLOCK  #: pixels beyond a block's edge that count among the surroundings of its pixels


def planes(amplitude: Tensor, white: Tensor, block: int = BLOCK) -> Tensor:
    """``[2, H, W]``: each pixel's contrast to its surroundings, and its brightness from 0 to 1 as a picture shows it.

    ``white`` is from ``white_of``. Pixels without data get the values of featureless surroundings.
    """
    height, width = amplitude.shape
    levels = enlarged(block_levels(amplitude, white)[None], block)[0]
    return planes_at(amplitude, levels.narrow(0, 0, height).narrow(1, 0, width), white)


def planes_at(amplitude: Tensor, levels: Tensor, white: Tensor) -> Tensor:
    """``[..., 2, H, W]``: the same of amplitude ``[..., H, W]`` whose surroundings have these levels."""
    contrast = (amplitude / levels).nan_to_num_(0.0).clamp_(0, 1e4)  # 80 dB
    contrast.masked_fill_(amplitude.isnan(), 1)
    if exporting():
        return torch.stack([contrast, torch.where(white > 0, _brightness(amplitude, white), as_shown(contrast))], -3)
    return torch.stack([contrast, _brightness(amplitude, white) if bool(white > 0) else as_shown(contrast)], -3)


def _brightness(amplitude: Tensor, white: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    return (amplitude / white).nan_to_num_(1 / usual_white).clamp_min_(0)


def as_shown(contrast: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    """The brightness of an image that is no picture."""
    return (contrast / usual_white).clamp_max_(1)


def block_levels(amplitude: Tensor, white: Tensor, block: int = BLOCK) -> Tensor:
    """``[H / 32, W / 32]``: the level of the 5 × 5 blocks around each block.

    It is the square of the mean root of amplitude, which a ship 50 dB over the sea raises little. It leaves out NaN,
    and zeros, which fill borders.
    """
    dark_share = 0.04  # of white, is added to the level, so that a speck on a black sea has no ship's contrast
    strips = [amplitude]
    if amplitude.is_cpu and not exporting():
        strips = list(amplitude.split(block * max(1, (1 << 18) // (block * amplitude.shape[1]))))  # for the cache
    sums = torch.cat([_root_sums(strip, block) for strip in strips], 1)
    around = avg_pool2d(sums, 5, stride=1, padding=2)
    return (around[0] / around[1].clamp_min(1e-6)).square() + dark_share * white  # a whole neighbourhood may be black


def enlarged(levels: Tensor, factor: int) -> Tensor:
    """Levels ``[N, H, W]`` between the blocks' centres."""
    return interpolate(levels[:, None], scale_factor=float(factor), mode="bilinear")[:, 0]


def _root_sums(amplitude: Tensor, block: int) -> Tensor:
    """``[2, H / block, W / block]``: the sum of each block's roots, and how many are not zero."""
    height, width = amplitude.shape
    if amplitude.is_cpu and not exporting() and height % block + width % block == 0 and bool(amplitude.amin() > 0):
        sums = _block_sums(amplitude.sqrt(), block)
        return torch.stack([sums, torch.full_like(sums, block * block)])
    roots = in_whole_blocks(amplitude.sqrt().nan_to_num_(0.0), 0.0)
    return torch.stack([_block_sums(roots, block), _block_sums(roots.sign_(), block)])


def in_whole_blocks(image: Tensor, value: float, block: int = BLOCK) -> Tensor:
    """Padded with this value at the right and below."""
    margins = [0, -image.shape[-1] % block, 0, -image.shape[-2] % block]
    return pad(image, margins, value=value) if exporting() or max(margins) > 0 else image


def _block_sums(values: Tensor, block: int) -> Tensor:
    if exporting():
        return avg_pool2d(values[None, None], block)[0, 0] * (block * block)
    height, width = values.shape
    rows = values.reshape(height // block, block, width).sum(1)
    return rows.reshape(height // block, width // block, block).sum(2)


def network_input(values: Tensor, usual_white: float = USUAL_WHITE) -> Tensor:
    """From ``planes`` ``[..., 2, H, W]``. Contrast is compressed, and both are 0 for featureless surroundings."""
    contrast, brightness = values.unbind(-3)
    return torch.stack([contrast.add(1).mul_(0.5).log_(), brightness.sub(1 / usual_white).mul_(2)], -3)


def input_at(
    amplitude: Tensor, levels: Tensor, white: Tensor, rows: Tensor, columns: Tensor, block: int = BLOCK
) -> Tensor:
    """``[K, 2, H, W]``: the network's input at these pixels alone, each with the level of its block."""
    return network_input(planes_at(amplitude[rows, columns], levels[rows // block, columns // block], white))
