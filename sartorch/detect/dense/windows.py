"""The windows in which the network sees the blocks that a gate has passed, and the maps put together from them.

A window is a square of 1, 2 or 4 blocks a side, with a margin. The squares are the nodes of a quadtree that is fixed to
the scene, so they do not depend on the tile. Windows of one size make a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from sartorch.detect.dense.cells import STRIDE
from sartorch.detect.dense.contrast import BLOCK, enlarged, network_input, planes_at
from sartorch.detect.tile import Tile

#: Pixels beyond a tile's core, as far as a square may reach that has a say in it: a block, and three in its node.
NODE_REACH = 4 * BLOCK


class Windows(NamedTuple):
    """``N`` windows of one size. All is counted in blocks."""

    corners: Tensor  #: ``[N, 2]``: the row and column of each square's top left block
    side: int
    margin: int


def windows_over(margins: Tensor, tile: Tile, block: int = BLOCK) -> list[Windows]:
    """In batches, the windows of least area that give each block of a tile its margin, where the core needs them."""
    pixels = block << tile.scale  # of the scene, in a block
    above = tile.top // pixels % 4
    before = tile.left // pixels % 4
    rows, columns = margins.shape
    aligned = pad(margins, [before, -(before + columns) % 4, above, -(above + rows) % 4])
    core = torch.tensor(tile.core, device=margins.device).view(2, 2).flip(1)
    core = (core - core.new_tensor([tile.top, tile.left])) / pixels

    batches: list[Windows] = []
    for depth, nodes in enumerate(_quadtree(aligned[None])):
        side = 1 << depth
        for margin in [1, 2]:
            corners = side * (nodes[0] == margin).nonzero() - core.new_tensor([above, before]).long()
            corners = corners[((corners + side >= core[0]) & (corners <= core[1])).all(1)]
            if len(corners) > 0:
                count = max(1, 256 // ((side + 2 * margin) * (side + 2 * margin)))  # so that a batch stays in the cache
                batches.extend([Windows(some, side, margin) for some in corners.split(count)])
    return batches


def _quadtree(margins: Tensor) -> list[Tensor]:
    """For nodes of 1, 2 and 4 blocks a side, the margin of each that is a window, and 0 for the others.

    Four nodes are joined if one window over them is no larger than their own.
    """
    levels = [margins]
    areas = (margins > 0) * (1 + 2 * margins).square()
    for side in [2, 4]:
        margins = max_pool2d(margins, 2)
        apart = avg_pool2d(areas, 2, divisor_override=1)
        together = (side + 2 * margins).square()
        is_joined = together <= apart
        areas = torch.minimum(together, apart)
        levels = [finer * ~_repeated(is_joined, finer.shape[1] // is_joined.shape[1]) for finer in levels]
        levels.append(margins * is_joined)
    return levels


def _repeated(marks: Tensor, times: int) -> Tensor:
    return marks.repeat_interleave(times, 1).repeat_interleave(times, 2)


def window_input(amplitude: Tensor, levels: Tensor, white: Tensor, windows: Windows, block: int = BLOCK) -> Tensor:
    """``[N, 2, S, S]``: what the network would see there of the whole image. Beyond its edge there is no data."""
    corners = windows.corners - windows.margin
    side = windows.side + 2 * windows.margin
    pixels, is_inside = _squares(amplitude, block * corners, block * side)
    around, _ = _squares(levels, corners - 1, side + 2)
    own_levels = enlarged(around, block)[:, block:-block, block:-block]
    return network_input(planes_at(pixels.masked_fill_(~is_inside, torch.nan), own_levels, white))


def _squares(image: Tensor, corners: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """``[N, side, side]``: the values from these rows and columns on, or the nearest; and which lie in the image."""
    places, is_inside = _places(corners, side, image.shape[0], image.shape[1])
    return image.take(places), is_inside


def _places(corners: Tensor, side: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The same as positions in the flattened image."""
    wanted_rows, wanted_columns = (corners[:, :, None] + torch.arange(side, device=corners.device)).unbind(1)
    rows = wanted_rows.clamp(0, height - 1)
    columns = wanted_columns.clamp(0, width - 1)
    is_inside = (rows == wanted_rows)[:, :, None] & (columns == wanted_columns)[:, None, :]
    return (width * rows)[:, :, None] + columns[:, None, :], is_inside


def joined_maps(batches: list[Windows], maps: list[Tensor], blocks: list[int], cells: int = BLOCK // STRIDE) -> Tensor:
    """Those of an image of so many ``blocks``, from each batch's. A cell that no window answers for has a score of 0.

    A window also answers for the cells around its square that vote on a box in it. Where two answer, the surer counts.
    """
    rim = 2
    height = cells * blocks[0]
    width = cells * blocks[1]
    places = []
    values = []
    for windows, own in zip(batches, maps):  # noqa: B905 - TorchScript has no `strict`
        unused = cells * windows.margin - rim
        where, is_inside = _places(cells * windows.corners - rim, cells * windows.side + 2 * rim, height, width)
        places.append(where[is_inside])
        values.append(own[:, :, unused:-unused, unused:-unused].permute(0, 2, 3, 1)[is_inside])
    every_place = torch.cat(places)
    every_value = torch.cat(values)
    logits = every_value.new_full([height * width], -torch.inf).scatter_reduce_(
        0, every_place, every_value[:, 0], "amax"
    )
    counts = every_value[:, 0] == logits[every_place]
    joined = every_value.new_zeros(height * width, every_value.shape[1])
    joined[every_place[counts]] = every_value[counts]
    joined[:, 0] = logits
    return joined.view(height, width, -1).permute(2, 0, 1)
