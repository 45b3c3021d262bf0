"""Halving an image, for the scales of a pyramid and for statistics of its blocks."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from sartorch.core.checks import as_real, exporting, is_plain
from sartorch.preprocess.filters import data_weights, known_complete


def margins_to_multiple(image: Tensor, multiple: int) -> list[int]:
    """Return the margins for ``pad``, at the right and below, that make each side a multiple of this number.

    They are not written as remainders, since ``torch.export`` would carry those through every later size.
    """
    height, width = image.shape[-2], image.shape[-1]
    rows, columns = (height + multiple - 1) // multiple, (width + multiple - 1) // multiple
    return [0, columns * multiple - width, 0, rows * multiple - height]


def cached_strips(image: Tensor, multiple: int, pixels: int = 1 << 19) -> list[Tensor]:
    """Cut an image on the CPU into strips of a ``multiple`` of rows and about so many pixels, which fit the cache."""
    if not image.is_cpu or exporting():
        return [image]
    return list(image.split(multiple * max(1, pixels // (multiple * image.shape[1]))))


def halve(image: Tensor) -> Tensor:
    """Return the next scale of an image pyramid: the mean of each 2 × 2 block's pixels that have data."""
    height, width = image.shape
    if exporting() or height % 2 + width % 2 > 0:
        image = pad(as_real(image)[None], margins_to_multiple(image, 2), mode="replicate")[0]
    halves: list[Tensor] = []
    for strip in cached_strips(image, 2):
        if strip.is_floating_point() and not known_complete(strip):
            halves.append(_block_means(strip.nan_to_num(0.0)) / _block_means(data_weights(strip)))
        else:
            halves.append(_block_means(strip))
    return halves[0] if len(halves) == 1 else torch.cat(halves)


def _block_means(image: Tensor) -> Tensor:
    """Return the mean of each 2 × 2 block. On the CPU, additions are faster than pooling, and NumPy's are fastest."""
    if exporting() or not image.is_cpu:
        return avg_pool2d(as_real(image)[None, None], 2)[0, 0]
    if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
        if is_plain(image) and image.dtype in (torch.uint8, torch.uint16, torch.float32):
            sums = _numpy_block_sums(image.numpy(), np.uint16 if image.dtype == torch.uint8 else np.float32)
            return sums.float().mul_(0.25)
    rows = as_real(image[0::2]) + as_real(image[1::2])
    return (rows[:, 0::2] + rows[:, 1::2]).mul_(0.25)


def block_totals(image: Tensor) -> Tensor:
    """Return four times what ``halve`` does. Whole numbers on the CPU are added in 16 bits."""
    if image.is_floating_point():
        return halve(image).mul_(4)
    pixels = image.numpy()
    if any(side % 2 for side in pixels.shape):
        pixels = np.pad(pixels, [(0, side % 2) for side in pixels.shape], "edge")
    return _numpy_block_sums(pixels, np.uint16)


def _numpy_block_sums(pixels: np.ndarray, dtype: type) -> Tensor:
    pairs = np.add(pixels[0::2], pixels[1::2], dtype=dtype)
    return torch.from_numpy(pairs[:, 0::2] + pairs[:, 1::2])
