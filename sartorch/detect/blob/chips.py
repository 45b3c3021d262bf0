"""The chips that show blobs to a classifier.

Their proportions were chosen on training scenes, and a stored classifier depends on them.
"""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from sartorch.detect.blob.blobs import Blobs
from sartorch.detect.boxes.geometry import centres


def blob_chips(image: Tensor, blobs: Blobs, side: int) -> Tensor:
    """``[K, side, side]``: each blob lying level in the middle, with values from 0 to 2.

    The middle half of a chip shows the blob, and the rim more and more coarsely its surroundings.

    Args:
        image: The scale of the pyramid at which the blobs were found.
        blobs: In that image's pixels.
        side: Of a chip.
    """
    x, y = _sample_points(blobs, side)
    x = x * (2 / image.shape[1]) - 1  # for grid_sample, an image runs from -1 to 1
    y = y * (2 / image.shape[0]) - 1
    grid = torch.stack([x, y], 3).view(1, -1, side, 2)
    samples = grid_sample(image.double()[None, None], grid, padding_mode="reflection", align_corners=False)
    chips = samples.view(-1, side, side).float().nan_to_num(0.0)
    return (chips / blobs.chip_levels[:, None, None]).clamp(0, 2)


def _sample_points(blobs: Blobs, side: int) -> tuple[Tensor, Tensor]:
    """Where each pixel of each chip lies in the image: x and y ``[K, side, side]``."""
    lengths, widths, angles = blobs.found.oriented[:, :, None, None].unbind(1)
    half_length = (lengths / 2).clamp(3, 24)
    half_width = (widths / 2).clamp_max(24)
    # A third of the way to the length, so that a thin blob still looks thin in its chip.
    half_width = (half_length + 2 * half_width) / 3
    steps = _fisheye(side, angles.device)
    along = half_length * steps
    across = half_width * steps[:, None]
    right = along * angles.cos() - across * angles.sin()
    down = along * angles.sin() + across * angles.cos()
    # Positions in float64: in float32 their rounding would depend on where the tile starts.
    middles = centres(blobs.found.boxes).double()
    return right + middles[:, 0, None, None], down + middles[:, 1, None, None]


def _fisheye(side: int, device: torch.device) -> Tensor:
    """How far each of a chip's pixels looks from its centre, in half lengths: 1.1 halfway out, and 3.5 at the edge."""
    places = (torch.arange(side, device=device) + 0.5) * (2 / side) - 1
    return 1.8 * places + 1.7 * places**3
