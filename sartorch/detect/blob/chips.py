"""The chips that show blobs to a classifier.

Their proportions were chosen on training scenes, and a stored classifier depends on them.
"""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from sartorch.detect import clusters
from sartorch.detect.blob.blobs import Blobs


def blob_chips(image: Tensor, blobs: Blobs, scale: int, side: int) -> Tensor:
    """``[K, side, side]``: each blob lying level in the middle, with values from 0 to 2.

    The middle half of a chip shows the blob, and the rim more and more coarsely its surroundings.

    Args:
        image: The scale of the pyramid at which the blobs were found.
        blobs: With boxes that count from that image's corner.
        scale: The image has been halved this often.
        side: Of a chip.
    """
    ceiling = 2  # in units of a blob's chip level
    x, y = _sample_points(blobs, scale, side)
    x = x * (2 / image.shape[1]) - 1  # for grid_sample, an image runs from -1 to 1
    y = y * (2 / image.shape[0]) - 1
    grid = torch.stack([x, y], 3).view(1, -1, side, 2)
    samples = grid_sample(image.double()[None, None], grid, padding_mode="reflection", align_corners=False)
    chips = samples.view(-1, side, side).float().nan_to_num(0.0)
    return (chips / blobs.chip_levels[:, None, None]).clamp(0, ceiling)


def _sample_points(blobs: Blobs, scale: int, side: int) -> tuple[Tensor, Tensor]:
    """Where each pixel of each chip lies in the image: x and y ``[K, side, side]``, in pixels of this scale."""
    shortest = 3  # half length that a chip is scaled to, in pixels of this scale
    longest = 24
    pixel = float(2**scale)  # in the scene's pixels
    half_length = (blobs.outlines.half_lengths / pixel).clamp(shortest, longest)[:, None, None]
    half_width = (blobs.outlines.half_widths / pixel).clamp_max(longest)[:, None, None]
    # A third of the way to the length, so that a thin blob still looks thin in its chip.
    half_width = (half_length + 2 * half_width) / 3
    steps = _fisheye(side, blobs.boxes.device)
    along = half_length * steps
    athwart = half_width * steps[:, None]
    cos = blobs.outlines.headings.cos()[:, None, None]
    sin = blobs.outlines.headings.sin()[:, None, None]
    right = along * cos - athwart * sin
    down = along * sin + athwart * cos
    # Positions in float64: in float32 their rounding would depend on where the tile starts.
    centres = (clusters.centres(blobs.boxes) / pixel).double()
    return right + centres[:, 0, None, None], down + centres[:, 1, None, None]


def _fisheye(side: int, device: torch.device) -> Tensor:
    """How far each of a chip's pixels looks from its centre, in half lengths: 1.1 halfway out, and 3.5 at the edge."""
    linear = 1.8
    cubic = 1.7
    places = (torch.arange(side, device=device) + 0.5) * (2 / side) - 1
    return linear * places + cubic * places**3
