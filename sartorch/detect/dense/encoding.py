"""From pixels to the networks' input, and from the detector's output maps to instances.

The input is two planes that do not depend on the image's gain. In the output, each cell of 4 × 4 pixels describes the
target that it lies in. The levels and the gate's statistics also take a scene's stored integers as amplitude.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from sartorch.core.checks import as_real, exporting, is_plain
from sartorch.detect.boxes.geometry import iou, sides
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.levels import DEFAULT_WHITE_LEVEL
from sartorch.detect.pyramid import cached_strips, halve, margins_to_multiple
from sartorch.nn.augmentation import flipped
from sartorch.preprocess.filters import data_weights, known_complete

BLOCK = 32  #: pixels a side of the squares for which the level of the surroundings is worked out
CELL = 8  #: pixels a side of the squares that the statistics describe
CONTRAST_REACH = 3 * BLOCK  #: pixels beyond a block's edge that count among the surroundings of its pixels

STRIDE = 4  #: pixels a cell


def planes(amplitude: Tensor, white_level: Tensor, block: int = BLOCK) -> Tensor:
    """Return two planes ``[2, H, W]``: each pixel's local contrast, and its brightness from 0 to 1 in a picture.

    ``white_level`` is from ``white_level_of``. Pixels without data get the values of featureless surroundings.
    """
    height, width = amplitude.shape
    levels = enlarged(block_levels(amplitude, white_level)[None], block)[0]
    return planes_at(amplitude, levels.narrow(0, 0, height).narrow(1, 0, width), white_level)


def planes_at(amplitude: Tensor, levels: Tensor, white_level: Tensor) -> Tensor:
    """Return the planes ``[..., 2, H, W]`` of amplitude ``[..., H, W]`` whose surroundings have these ``levels``."""
    contrast = (amplitude / levels).nan_to_num_(1.0).clamp_(0, 1e4)  # 80 dB
    if exporting():
        brightness = torch.where(white_level > 0, _brightness(amplitude, white_level), default_brightness(contrast))
    else:
        brightness = _brightness(amplitude, white_level) if bool(white_level > 0) else default_brightness(contrast)
    return torch.stack([contrast, brightness], -3)


def _brightness(amplitude: Tensor, white_level: Tensor, default_white: float = DEFAULT_WHITE_LEVEL) -> Tensor:
    return (amplitude / white_level).nan_to_num_(1 / default_white).clamp_min_(0)


def default_brightness(contrast: Tensor, default_white: float = DEFAULT_WHITE_LEVEL) -> Tensor:
    """Return the brightness plane of an image that is not an 8-bit picture, from its contrast."""
    return (contrast / default_white).clamp_max_(1)


def block_levels(amplitude: Tensor, white_level: Tensor, block: int = BLOCK) -> Tensor:
    """Return the background level ``[H / 32, W / 32]`` of the 5 × 5 blocks around each block.

    It is the square of the mean root of amplitude, which a ship 50 dB over the sea raises little. It leaves out NaN,
    and zeros, which fill borders.
    """
    dark_share = 0.04  # of the white level; added, so that a speck on a black sea has no ship's contrast
    sums = torch.cat([_root_sums(strip, block) for strip in cached_strips(amplitude, block)], 1)
    around = avg_pool2d(sums, 5, stride=1, padding=2)
    # A whole neighbourhood may be black. Its pixels then have no contrast, and only a gap gives NaN.
    levels = (around[0] / around[1].clamp_min(1e-6)).square() + dark_share * white_level
    return levels.clamp_min(1e-37)


def enlarged(levels: Tensor, factor: int) -> Tensor:
    """Enlarge levels ``[N, H, W]`` by interpolating between the blocks' centres."""
    return interpolate(levels[:, None], scale_factor=float(factor), mode="bilinear")[:, 0]


def _root_sums(amplitude: Tensor, block: int) -> Tensor:
    """Return ``[2, H / block, W / block]``: the sum of each block's square roots, and how many are not zero."""
    amplitude = in_whole_blocks(amplitude, 0.0)
    if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
        if is_plain(amplitude) and amplitude.dtype in (torch.uint8, torch.uint16, torch.float32):
            return _quick_root_sums(amplitude, block)
    roots = as_real(amplitude).sqrt().nan_to_num(0.0)
    return torch.stack([_block_sums(roots, block), _block_sums(roots.sign(), block)])


@np.errstate(invalid="ignore")
def _quick_root_sums(amplitude: Tensor, block: int) -> Tensor:
    """Return what ``_root_sums`` does, in half the time. Torch takes four times as long over a root of 0 or NaN."""
    is_float = amplitude.is_floating_point()
    if is_float and amplitude.amin() > 0:
        sums = _block_sums(amplitude.sqrt(), block)
        return torch.stack([sums, torch.full_like(sums, block * block)])
    roots = torch.from_numpy(np.sqrt(amplitude.numpy(), dtype=np.float32))
    sums = _block_sums(roots.nan_to_num_(0.0) if is_float else roots, block)
    in_columns = (amplitude.numpy() > 0).view(np.uint8).reshape(len(sums), block, -1).sum(1, np.uint8)
    return torch.stack([sums, torch.from_numpy(in_columns).view(*sums.shape, block).float().sum(2)])


def in_whole_blocks(image: Tensor, value: float, block: int = BLOCK) -> Tensor:
    """Pad an image to whole blocks with this value, at the right and below."""
    margins = margins_to_multiple(image, block)
    return pad(image, margins, value=value) if exporting() or max(margins) > 0 else image


def _block_sums(values: Tensor, block: int) -> Tensor:
    if exporting():
        return avg_pool2d(values[None, None], block)[0, 0] * (block * block)
    height, width = values.shape
    rows = values.reshape(height // block, block, width).sum(1)
    return rows.reshape(height // block, width // block, block).sum(2)


def network_input(values: Tensor, default_white: float = DEFAULT_WHITE_LEVEL) -> Tensor:
    """Normalise planes ``[..., 2, H, W]``. Contrast is compressed, and both are 0 for featureless surroundings."""
    contrast, brightness = values.unbind(-3)
    return torch.stack([contrast.add(1).mul_(0.5).log_(), brightness.sub(1 / default_white).mul_(2)], -3)


def input_at(
    amplitude: Tensor, levels: Tensor, white_level: Tensor, rows: Tensor, columns: Tensor, block: int = BLOCK
) -> Tensor:
    """Return the network's input ``[K, 2, H, W]`` at these pixels alone, each with the level of its block."""
    return network_input(
        planes_at(as_real(amplitude[rows, columns]), levels[rows // block, columns // block], white_level)
    )


def cell_statistics(amplitude: Tensor, levels: Tensor, white_level: Tensor, block: int = BLOCK) -> Tensor:
    """Return the gate's statistics ``[3, 2, H / 8, W / 8]``: both planes of each cell's maximum, minimum and mean.

    They are taken once 2 × 2 pixels have been averaged. ``levels`` are the image's ``block_levels``.
    """
    strips = [_of_cells(halve(strip), block // 2) for strip in cached_strips(amplitude, block, 1 << 21)]
    return planes_at(torch.cat(strips, 1), enlarged(levels[None], 4), white_level)


def _of_cells(halved: Tensor, block: int) -> Tensor:
    """Return the maximum, minimum and mean ``[3, H / 4, W / 4]`` of the pixels with data in each square of 4 × 4."""
    rows = in_whole_blocks(halved, math.nan, block).unflatten(0, [-1, 4])
    if known_complete(rows):
        means = _across(rows.sum(1)).sum(0) / 16
        return torch.stack([_across(rows.amax(1)).amax(0), _across(rows.amin(1)).amin(0), means])
    filled = rows.nan_to_num(0.0)
    peaks = _across(filled.amax(1)).amax(0)
    floors = _across(rows.nan_to_num(math.inf).amin(1)).amin(0)
    means = _across(filled.sum(1)).sum(0) / _across(data_weights(rows).sum(1)).sum(0)
    return torch.stack([peaks, floors, means]).masked_fill_(means.isnan(), math.nan)


def _across(values: Tensor) -> Tensor:
    """Regroup every four neighbours in a row as ``[4, H, W / 4]``. Torch is slow to reduce so short a last axis."""
    return values.unflatten(1, [-1, 4]).permute(2, 0, 1).contiguous()


class Cells(NamedTuple):
    """The network's outputs at some cells ``[...]``."""

    logits: Tensor  #: of the score
    shifts: Tensor  #: ``[..., 2]``: from the cell to the box's centre, in units that grow with the box
    log_sides: Tensor  #: ``[..., 2]``: of the box's width and height, over 18 pixels
    shapes: Tensor  #: ``[..., 4]``: the oriented box, as ``encode_oriented`` has it
    class_logits: Tensor  #: ``[..., classes]``


def cells_of(values: Tensor) -> Cells:
    """Name the channels of ``values`` ``[..., channels]``."""
    # The gradient of a split takes one operation, where that of slices takes two for each.
    logits, shifts, log_sides, shapes, class_logits = values.split([1, 2, 2, 4, values.shape[-1] - 9], -1)
    return Cells(logits.squeeze(-1), shifts, log_sides, shapes, class_logits)


def flipped_back(maps: Tensor, flip: int) -> Tensor:
    """Turn the maps ``[N, channels, H, W]`` of an image under ``flip``, from 0 to 3, into those of the image itself."""
    along_x = -1.0 if flip & 1 else 1.0
    along_y = -1.0 if flip & 2 else 1.0
    parts = [maps[:, :1], along_x * maps[:, 1:2], along_y * maps[:, 2:3], maps[:, 3:6]]
    return flipped(torch.cat(parts + [along_x * along_y * maps[:, 6:7], maps[:, 7:]], 1), flip)


def cell_centres(rows: Tensor, columns: Tensor, stride: int = STRIDE) -> Tensor:
    """Return the x and y ``[..., 2]`` of the cells' centres, in pixels."""
    return (torch.stack([columns, rows], -1) + 0.5) * stride


def boxes_of(cells: Cells, places: Tensor) -> Tensor:
    """Return the boxes ``[..., 4]`` that cells with the centres ``places`` describe."""
    extents = 18.0 * cells.log_sides.clamp(-3, 2.5).exp()  # from 1 to 220 pixels
    middles = places + (cells.shifts * extents.detach().sqrt()).clamp(-16, 16)  # which bounds how far a tile must reach
    return torch.cat([middles - extents / 2, middles + extents / 2], -1)


def encode_oriented(found: Instances) -> Tensor:
    """Encode oriented boxes as ``[K, 4]``: cos and sin of twice the angle, log(length / diagonal) and log(aspect).

    An angle doubled is the same from either end. Its vector shrinks as the box nears a square, which has none.
    """
    lengths, widths, angles = found.oriented.unbind(1)
    aspects = widths / lengths
    axis = [(1 - aspects) * (2 * angles).cos(), (1 - aspects) * (2 * angles).sin()]
    return torch.stack([*axis, (lengths / sides(found.boxes).norm(dim=1)).log(), aspects.log()], 1)


def decode_oriented(codes: Tensor, boxes: Tensor) -> Tensor:
    """Invert ``encode_oriented``. The angle is NaN where its vector is short: a square's, or a mere guess."""
    cos, sin, log_lengths, log_aspects = codes.unbind(1)
    lengths = log_lengths.exp() * sides(boxes).square().sum(1).sqrt()
    angles = (torch.atan2(sin, cos) / 2).masked_fill(torch.hypot(sin, cos) < 0.2, torch.nan)
    return torch.stack([lengths, lengths * log_aspects.clamp_max(0).exp(), angles], 1)


class CellMaps(NamedTuple):
    """An image's output maps. Many cells may share one entry, as all those do that a gate has ruled out."""

    values: Tensor  #: ``[V, channels]``
    scores: Tensor  #: ``[V]``
    entries: Tensor  #: ``[H, W]``: each cell's position among those


def as_cell_maps(maps: Tensor) -> CellMaps:
    """Give each cell of ``maps`` ``[channels, H, W]`` an entry of its own."""
    _, height, width = maps.shape
    entries = torch.arange(height * width, device=maps.device).view(height, width)
    return CellMaps(maps.permute(1, 2, 0).flatten(0, 1), maps[0].contiguous().sigmoid().flatten(), entries)


def decode_cells(maps: CellMaps, is_candidate: Tensor, iou_threshold: float) -> Instances:
    """Return an instance for each peak of the score among the candidates ``[H, W]``."""
    rows, columns = is_candidate.nonzero().unbind(1)
    _, _, scores = _around(maps, rows, columns, 1)
    peaks = (scores[:, scores.shape[1] // 2] >= scores.amax(1)).nonzero()[:, 0]
    return described_peaks(maps, rows[peaks], columns[peaks], iou_threshold)


def described_peaks(maps: CellMaps, rows: Tensor, columns: Tensor, iou_threshold: float) -> Instances:
    """Return an instance for each of these peaks, with box voting by the cells around it."""
    near_rows, near_columns, scores = _around(maps, rows, columns, 2)
    near = cells_of(maps.values[maps.entries[near_rows, near_columns]])
    near_boxes = boxes_of(near, cell_centres(near_rows, near_columns))
    own = scores.shape[1] // 2
    votes = scores.square() * (iou(near_boxes, near_boxes[:, own, None]) > iou_threshold)
    votes = (votes / votes.sum(1, keepdim=True))[:, :, None]
    boxes = (votes * near_boxes).sum(1)
    classes = (votes * near.class_logits).sum(1).argmax(1)
    return Instances(boxes, scores[:, own], classes, decode_oriented((votes * near.shapes).sum(1), boxes))


def _around(maps: CellMaps, rows: Tensor, columns: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows, columns and scores ``[K, cells]`` of the square around each cell, with 0 beyond the map."""
    steps = torch.arange(-reach, reach + 1, device=rows.device)
    wanted_rows = rows[:, None] + steps[:, None].expand(-1, len(steps)).flatten()
    wanted_columns = columns[:, None] + steps.repeat(len(steps))
    near_rows = wanted_rows.clamp(0, maps.entries.shape[0] - 1)
    near_columns = wanted_columns.clamp(0, maps.entries.shape[1] - 1)
    on_map = (near_rows == wanted_rows) & (near_columns == wanted_columns)
    return near_rows, near_columns, maps.scores[maps.entries[near_rows, near_columns]] * on_map


def halvings(length: float, limit: float) -> int:
    """Return how often ``length`` must be halved not to pass ``limit``."""
    return math.ceil(math.log2(max(1, length / limit)))


def suitability(boxes: Tensor, scale: int, first_scale: int, last_scale: int) -> Tensor:
    """Return a weight from 0 to 1 for each box at this scale. It falls where the next suits its size better."""
    shortest, short_enough, long_enough, longest = 8.0, 28.0, 120.0, 170.0  # empirical
    longest_sides = sides(boxes).amax(1)
    share = torch.ones_like(longest_sides)
    if scale > first_scale:
        share *= ((longest_sides - shortest) / (short_enough - shortest)).clamp(0, 1)
    if scale < last_scale:
        share *= ((longest - longest_sides) / (longest - long_enough)).clamp(0, 1)
    return share
