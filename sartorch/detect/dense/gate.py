"""The gate: a prescreener that tells, from a few statistics, which blocks of a scene could hold a target."""

import math

import torch
from torch import Tensor

from sartorch.core.component import Component
from sartorch.detect.dense.contrast import enlarged, in_whole_blocks, network_input, planes_at
from sartorch.detect.tiling import halve
from sartorch.nn.gate_network import GateNetwork
from sartorch.preprocess.sums import known_complete

CELL = 8  #: pixels a side of the squares that the statistics describe
GATE_REACH = 192  #: pixels from a block's edge that affect its logits: 104 in the network, and those cells' levels


class Gate(Component):
    """Until it has a threshold it is open, and the detector looks at every pixel."""

    threshold: Tensor  # the lowest logit of a block that passes

    def __init__(self) -> None:
        super().__init__()
        self.network = GateNetwork().eval().to(memory_format=torch.channels_last)
        self._declare("threshold")

    def is_set(self) -> bool:
        return self.threshold.numel() > 0

    def forward(self, statistics: Tensor) -> Tensor:
        """For each block, how many around it the detector has to see with it: 0 if it is ruled out, and else 1 or 2."""
        holds_target, is_large = self.logits(statistics).unbind(0)
        return (holds_target >= self.threshold) * (1 + (is_large > 0).float())

    def logits(self, statistics: Tensor) -> Tensor:
        """``[2, H / 32, W / 32]``, from one image's ``cell_statistics``."""
        with torch.no_grad():
            logits = self.network(gate_input(statistics[None].to(self.network.output.weight)))
        return logits[0].float()


def cell_statistics(amplitude: Tensor, levels: Tensor, white: Tensor) -> Tensor:
    """``[3, 2, H / 8, W / 8]``: both planes of each cell's peak, floor and mean, once 2 × 2 pixels have been averaged.

    ``levels`` are the image's ``block_levels``.
    """
    rows = halve(in_whole_blocks(amplitude, math.nan)).unflatten(0, [-1, 4])
    if known_complete(rows):
        means = _across(rows.sum(1)).sum(0) / 16
        statistics = torch.stack([_across(rows.amax(1)).amax(0), _across(rows.amin(1)).amin(0), means])
    else:
        peaks = _across(rows.nan_to_num(0.0).amax(1)).amax(0)
        floors = _across(rows.nan_to_num(math.inf).amin(1)).amin(0)
        means = _across(rows.nansum(1)).sum(0) / _across((~rows.isnan()).sum(1)).sum(0)
        statistics = torch.stack([peaks, floors, means]).masked_fill_(means.isnan(), math.nan)
    return planes_at(statistics, enlarged(levels[None], 4), white)


def _across(values: Tensor) -> Tensor:
    """``[4, H, W / 4]``: every four neighbours in a row. Torch is slow to reduce so short a last axis."""
    return values.unflatten(1, [-1, 4]).permute(2, 0, 1).contiguous()


def gate_input(statistics: Tensor) -> Tensor:
    """``[N, 6, H, W]``, from the ``cell_statistics`` of ``N`` images."""
    return network_input(statistics).flatten(1, 2).contiguous(memory_format=torch.channels_last)
