"""A user's own step and detector, as the stored models have them."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

import sartorch
from sartorch.detect import Detector, Instances, Tile, Tiling, nms


class Clip(sartorch.Step):
    needs_fit = True
    ceiling: Tensor

    def __init__(self, quantile=0.99):
        super().__init__()
        self.quantile = quantile
        self._declare("ceiling")

    def _fit(self, x, y, azimuth):
        self.ceiling = x.quantile(self.quantile)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.minimum(x, self.ceiling)


class BrightSpots(Detector):
    side: Tensor

    def __init__(self, least_contrast=1.5):
        super().__init__()
        self.least_contrast = least_contrast
        self._declare("side")

    def tiling(self) -> Tiling:
        return Tiling(halo=16 + int(self.side))

    def learn(self, scenes):
        boxes = scenes.boxes()
        self.side = (boxes[:, 2:] - boxes[:, :2]).median()

    def propose(self, tile: Tile) -> Instances:
        contrast = avg_pool2d(tile.pixels.nan_to_num(0.0)[None], 15, 1, 7) / tile.level
        is_peak = (contrast == max_pool2d(contrast, 15, 1, 7)) & (contrast > 1.5)
        centres = is_peak[0].nonzero().flip(1) + 0.5
        return Instances(torch.cat([centres - self.side / 2, centres + self.side / 2], 1), contrast[is_peak])

    def postprocess(self, candidates: Instances, threshold: float | None) -> Instances:
        return nms(candidates.at_least(self.least_contrast if threshold is None else threshold), 0.2)
