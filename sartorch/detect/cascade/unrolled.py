"""A dense detector that has learnt from verdicts, with no branch that depends on the pixels, as ONNX needs."""

import torch
from torch import Tensor, nn

from sartorch.detect.boxes.instances import Instances
from sartorch.detect.cascade.chips import patch_corners, patch_side
from sartorch.detect.cascade.surroundings import surroundings, with_sizes
from sartorch.detect.cascade.verdicts import VerdictCascade
from sartorch.detect.dense.detector import DenseDetector
from sartorch.detect.dense.unrolled import UnrolledDetector, found_from


class UnrolledCascade(nn.Module):
    """Gives what ``measure`` of the cascade does with an exhaustive prescreener, as ``UnrolledDetector`` would."""

    def __init__(self, cascade: VerdictCascade, prescreener: DenseDetector) -> None:
        super().__init__()
        self.cascade = cascade
        self.prescreener = UnrolledDetector(prescreener)
        self.gate = float(cascade.gate if cascade.gate.numel() else prescreener.threshold)
        self.side = int(cascade.chip_side)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        found = self.prescreener.unthresholded(image)
        is_filler = torch.arange(found.scores.shape[0]) < 2  # ONNX fails on empty tensors
        [kept] = ((found.scores >= self.gate) | is_filler).nonzero().unbind(1)
        torch._check(kept.shape[0] >= 2)
        found = Instances(found.boxes[kept], found.scores[kept], found.classes[kept], found.oriented[kept])
        described = surroundings(_patches(image, found.boxes, self.side), found.boxes)
        scores = self.cascade.probabilities(with_sizes(described, found), found.scores)
        return found_from(found.replace(scores=scores * (found.scores >= self.gate)), self.cascade.threshold)


def _patches(image: Tensor, boxes: Tensor, side: int) -> Tensor:
    """Gather what ``patches_of`` cuts."""
    height, width = image.shape
    columns, rows = (patch_corners(boxes, side)[:, :, None] + torch.arange(patch_side(side))).unbind(1)
    is_within = ((rows >= 0) & (rows < height))[:, :, None] & ((columns >= 0) & (columns < width))[:, None]
    patches = image.flatten()[(rows[:, :, None] * width + columns[:, None]) * is_within]
    return patches.masked_fill(~is_within | patches.isinf(), torch.nan)
