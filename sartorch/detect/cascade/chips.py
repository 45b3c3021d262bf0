"""Cutting a chip around each box, centred on its target. Training and detection cut alike.

A classifier that has learnt from centred chips fails on those that are a few pixels off, and detectors' boxes are. The
sizes here are shares of a chip's side, and were chosen on training scenes.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core import numerics
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.transfer import feed
from sartorch.detect.boxes.geometry import centres, sides
from sartorch.detect.tiling import MaskedImage
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.geometry import windows
from sartorch.preprocess.target import half_size, root


def patch_side(side: int) -> int:
    """Return the side of the patch around a box, within which a chip of this ``side`` is centred."""
    return 2 * (7 * side // 8)


def batch_size(side: int, device: torch.device) -> int:
    """Return how many patches are worked on at once: about 25 MB on the CPU, and up to 200 MB on a GPU."""
    return max(1, (1 << 21) // (side * side)) * min(8, batch_factor(device))  # they are gathered on the host


def patch_corners(boxes: Tensor, side: int) -> Tensor:
    """Return the x and y ``[K, 2]`` of the top left corner of each box's patch."""
    return centres(boxes).floor().long() - patch_side(side) // 2


def patches_of(image: Tensor, boxes: Tensor, side: int) -> Tensor:
    """Cut the boxes' patches ``[K, P, P]`` from an image in memory, with NaN beyond its edge."""
    size = patch_side(side)
    corners: list[list[int]] = patch_corners(boxes, side).tolist()
    patches: list[Tensor] = []
    for corner in corners:
        left, top = corner
        part = image[max(0, top) : max(0, top + size), max(0, left) : max(0, left + size)]
        patches.append(_placed(part, top, left, size))
    return torch.stack(patches)


def over_patches(image: MaskedImage, boxes: Tensor, side: int, work: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Apply ``work(patches, boxes)`` to one box or more, in batches, reading from the top down as a zip file needs."""
    order = boxes[:, 1].argsort()
    batches = boxes[order].split(batch_size(side, boxes.device))
    parts = [work(_read_patches(image, some, side), some) for some in batches]
    return torch.cat(parts)[order.argsort()]


def read_chips(image: MaskedImage, boxes: Tensor, side: int) -> Tensor:
    """Read each box's chip from a scene, as ``[K, side, side]``."""
    if len(boxes) == 0:
        return boxes.new_empty(0, side, side)
    return over_patches(image, boxes, side, lambda patches, some: centred_chips(patches, some, side))


def _read_patches(image: MaskedImage, boxes: Tensor, side: int) -> Tensor:
    """Read the boxes' patches ``[K, P, P]`` from a scene, and nothing else of it."""
    size = patch_side(side)
    height, width = image.shape
    patches = []
    for left, top in patch_corners(boxes, side).tolist():
        rows = range(max(0, top), min(height, top + size))
        columns = range(max(0, left), min(width, left + size))
        part = torch.cat(list(image.strips(rows, columns))).float()
        patches.append(_placed(part, top, left, size))
    [batch] = feed([torch.stack(patches)], boxes.device)
    return batch


def _placed(part: Tensor, top: int, left: int, size: int) -> Tensor:
    """Pad the ``part`` of a patch that lies in the image with NaN, to the whole patch."""
    above = min(size, max(0, -top))
    before = min(size, max(0, -left))
    return pad(part, [before, size - before - part.shape[1], above, size - above - part.shape[0]], value=math.nan)


def target_offsets(patches: Tensor, boxes: Tensor) -> Tensor:
    """Return the x and y ``[K, 2]``, in whole pixels, from each patch's middle to its bright object's centroid.

    The box may be loose, or hold only a part of the object. Where nothing stands out, its own centre stays.
    """
    size = patches.shape[1]
    halved = half_size(patches)  # half size is fine enough
    background = halved.flatten(1).nanmedian(1).values.nan_to_num(0.0)[:, None, None]
    smooth = gaussian_blur(root(torch.where(halved.isnan(), background, halved)), sigma=size / 200) - root(background)
    places = 2 * torch.arange(smooth.shape[1], device=patches.device) + 1 - size // 2

    in_box = _within(places, torch.zeros_like(boxes[:, :2]), sides(boxes) / 2 + 1)
    # The brightest area, which a wide blur tells from the brightest scatterer.
    peak = (gaussian_blur(smooth, sigma=size / 100) * in_box).flatten(1).argmax(1)
    offsets = torch.stack([places[peak % len(places)], places[torch.div(peak, len(places), rounding_mode="floor")]], 1)
    height = (smooth * in_box).amax([1, 2], keepdim=True)
    # The weights saturate, so that the centroid is the shape's and not that of the strongest scatterer.
    silhouette = (smooth / height.clamp_min(numerics.TINY) - 0.4).clamp(0, 0.3)
    reach = (0.75 * sides(boxes).amax(1, keepdim=True)).clamp(size / 16, size / 8).expand(-1, 2)
    offsets = offsets.to(smooth.dtype)
    for _ in range(3):
        weights = silhouette * _within(places, offsets, reach)
        moments = torch.stack([(weights.sum(1) * places).sum(1), (weights.sum(2) * places).sum(1)], 1)
        offsets = moments / weights.sum([1, 2])[:, None].clamp_min(numerics.TINY)
    # Of a target that is longer than that reach, the box is the better guide to the middle.
    near = _within(places, offsets, reach)
    is_long = (silhouette * in_box * ~near).sum([1, 2]) > 0.5 * (silhouette * near).sum([1, 2])
    return (offsets * ~is_long[:, None]).round().long()


def _within(places: Tensor, middles: Tensor, reaches: Tensor) -> Tensor:
    """Return ``[K, H, W]`` booleans: which ``places`` of a grid lie within ``reaches`` ``[K, 2]`` of ``middles``."""
    near = (places - middles[:, :, None]).abs() <= reaches[:, :, None]
    return near[:, 1, :, None] & near[:, 0, None, :]


def centred_chips(patches: Tensor, boxes: Tensor, side: int) -> Tensor:
    """Cut a chip ``[K, side, side]`` from each patch, centred on its box's bright object."""
    return cut_chips(patches, target_offsets(patches, boxes), side)


def cut_chips(patches: Tensor, offsets: Tensor, side: int) -> Tensor:
    """Cut chips ``[K, side, side]`` at these ``offsets`` from the patches' middles, and fill their gaps."""
    margin = (patches.shape[1] - side) // 2
    left, top = (margin + offsets.clamp(-margin, margin)).unbind(1)
    chips = windows(patches, top, left, side, side)
    gapped = chips.sum([1, 2]).isnan().nonzero()[:, 0]
    return chips.index_copy(0, gapped, _filled(chips[gapped])) if len(gapped) > 0 else chips


def _filled(chips: Tensor) -> Tensor:
    """Replace NaN with speckle from the darker nine tenths of each chip. A flat fill would make an edge."""
    pixels = chips.flatten(1)
    known = (~pixels.isnan()).sum(1, keepdim=True)
    # Squares of the golden ratio's multiples look random, and are the same in every run and on every device.
    places = torch.arange(pixels.shape[1], device=chips.device, dtype=torch.float64)
    shares = 0.9 * (0.6180339887498949 * places.square()).frac()
    speckle = pixels.nan_to_num(math.inf).sort(1).values.gather(1, (shares * known).long())
    return torch.where(pixels.isnan(), speckle.nan_to_num(0.0, 0.0), pixels).view_as(chips)
