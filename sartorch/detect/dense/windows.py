"""The windows in which the network sees the blocks that a gate has passed, and the maps put together from them.

A window is a square of 1, 2 or 4 blocks a side, with a margin. The squares are the nodes of a quadtree that is fixed to
the scene, so they do not depend on the tile. Windows of one size make a batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from sartorch.core.runtime.memory import batch_factor
from sartorch.core.transfer import send
from sartorch.detect.dense.cells import STRIDE
from sartorch.detect.dense.contrast import BLOCK, enlarged, network_input, planes_at
from sartorch.detect.tile import Tile

#: Pixels a side of the largest square. Tiles meet in the middle of such nodes, so that each needs half of one more.
NODE = 4 * BLOCK


class Windows(NamedTuple):
    """``N`` windows of one size. All is counted in blocks."""

    corners: Tensor  #: ``[N, 2]``: the row and column of each square's top left block, on the CPU
    side: int
    margin: int


def windows_over(margins: Tensor, tile: Tile, block: int = BLOCK) -> list[Windows]:
    """Return, in batches, the windows of least area that give each block its margin, where the core needs them."""
    pixels = block << tile.scale  # of the scene, in a block
    above = (tile.top // pixels + 2) % 4
    before = (tile.left // pixels + 2) % 4
    rows, columns = margins.shape
    # The map of blocks is small, so the host lays the windows out. A GPU would have to be waited for at every size.
    aligned = pad(margins.cpu(), [before, -(before + columns) % 4, above, -(above + rows) % 4])
    core = torch.tensor(tile.core, device=aligned.device).view(2, 2).flip(1)
    core = (core - torch.tensor([tile.top, tile.left], device=core.device)) / pixels
    factor = batch_factor(margins.device)
    blocks_at_once = 256 if factor == 1 else 2048 * factor  # on the CPU, so few that they stay in the cache

    batches: list[Windows] = []
    for depth, nodes in enumerate(_quadtree(aligned[None])):
        side = 1 << depth
        for margin in [1, 2]:
            corners = side * (nodes[0] == margin).nonzero() - torch.tensor([above, before], device=core.device)
            corners = corners[((corners + side >= core[0]) & (corners <= core[1])).all(1)]
            if len(corners) > 0:
                count = max(1, blocks_at_once // ((side + 2 * margin) * (side + 2 * margin)))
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
    """``[N, 2, S, S]``: what the network would see there of an image of whole blocks, with no data beyond it."""
    corners = windows.corners - windows.margin
    side = windows.side + 2 * windows.margin
    height, width = levels.shape
    places, is_inside = _places(corners, side, height, width)
    rows, columns = send(torch.stack([places // width, places % width]), amplitude.device).unbind(0)
    blocks = amplitude.reshape(height, block, width, block).transpose(1, 2)
    pixels = blocks[rows, columns].masked_fill_(send(~is_inside, amplitude.device)[..., None, None], torch.nan)
    around, _ = _places(corners - 1, side + 2, height, width)
    own_levels = enlarged(levels.take(send(around, levels.device)), block)[:, block:-block, block:-block]
    return network_input(planes_at(pixels.transpose(2, 3).reshape(own_levels.shape), own_levels, white))


def _places(corners: Tensor, side: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """``[N, side, side]``: each square's positions in a flattened image, or the nearest; and which lie in it."""
    wanted_rows, wanted_columns = (corners[:, :, None] + torch.arange(side, device=corners.device)).unbind(1)
    rows = wanted_rows.clamp(0, height - 1)
    columns = wanted_columns.clamp(0, width - 1)
    is_inside = (rows == wanted_rows)[:, :, None] & (columns == wanted_columns)[:, None, :]
    return (width * rows)[:, :, None] + columns[:, None, :], is_inside


def joined_maps(
    batches: list[Windows], maps: list[Tensor], blocks: list[int], cells: int = BLOCK // STRIDE
) -> tuple[Tensor, Tensor]:
    """Those of an image of so many ``blocks``, for ``decode_cells``. Where no window answers, the score is 0.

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
        places.append(where.masked_fill(~is_inside, height * width).flatten())  # one more place takes what lies outside
        values.append(own[:, :, unused:-unused, unused:-unused].permute(0, 2, 3, 1).flatten(0, 2))
    nothing = values[0].new_zeros(1, values[0].shape[1])
    nothing[:, 0] = -torch.inf
    every_value = torch.cat([nothing] + values)
    by_logit = every_value[:, 0].argsort(stable=True)
    ranks = torch.empty_like(by_logit).scatter_(0, by_logit, torch.arange(len(by_logit), device=by_logit.device))
    every_place = send(torch.cat(places), ranks.device)
    surest = ranks.new_zeros(height * width + 1).scatter_reduce_(0, every_place, ranks[1:], "amax")
    return every_value[by_logit], surest[:-1].view(height, width)
