"""A fitted dense detector with no branch or loop that depends on the pixels, as ``torch.export`` and ONNX need."""

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d, pad

from sartorch.detect.boxes.geometry import areas, clipped, containment, iou, sides
from sartorch.detect.boxes.instances import Instances, as_found, concatenate
from sartorch.detect.boxes.nms import SUPPORT
from sartorch.detect.dense.detector import DenseDetector, lie_on_data
from sartorch.detect.dense.encoding import (
    described_peaks,
    measure_oriented,
    network_input,
    planes,
    sample_points,
    suitability,
)
from sartorch.detect.levels import white_level_of
from sartorch.detect.tiling import halve

_CANDIDATES = 2048  # the best, at each scale and in all
_NMS_ROUNDS = 8  # each decides one more link of a chain of duplicates


class UnrolledDetector(nn.Module):
    """Gives what ``measure`` of an exhaustive detector does, as a plain tuple."""

    def __init__(self, detector: DenseDetector) -> None:
        super().__init__()
        self.detector = detector
        self.scales = detector.scales.tolist()
        self.learnt_outlines = bool(detector.learnt_outlines)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        height, width = image.shape
        image = image.masked_fill(image.isinf(), torch.nan)
        white_level = white_level_of(image)
        parts = []
        for scale in range(self.scales[-1] + 1):
            if scale > 0:
                image = halve(image)
            if scale in self.scales:
                parts.append(self._candidates(image, white_level, scale).scaled(float(2**scale)))
        found = self._voting_nms(_best(concatenate(parts)))
        boxes = clipped(found.boxes + self.detector.label_shift, height, width)
        found = _best(found.replace(boxes=boxes))
        [kept] = (found.scores >= self.detector.threshold).nonzero().unbind(1)
        return tuple(values.index_select(0, kept) for values in as_found(found))

    def _candidates(self, image: Tensor, white_level: Tensor, scale: int) -> Instances:
        """Return a fixed number of candidates at one scale. Those that the detector would drop have the score 0."""
        detector = self.detector
        height, width = image.shape
        seen = network_input(planes(image, white_level))
        stride = detector.network.coarsest_stride
        maps = detector._mean_maps(pad(seen, [0, -width % stride, 0, -height % stride])[None])[0]
        peaks = _peaks(maps, detector.voting_thresh)
        boxes = clipped(peaks.boxes, height, width)
        scores = peaks.scores * suitability(sides(peaks.boxes).amax(1), scale, self.scales[0], self.scales[-1])
        is_possible = (scores >= detector.score_thresh) & (areas(boxes) > 0) & lie_on_data(boxes, image)
        peaks = peaks.replace(boxes, scores * is_possible)
        if self.learnt_outlines:
            return peaks
        rows, columns = sample_points(boxes, height, width)
        return peaks.replace(oriented=measure_oriented(seen[0][rows, columns], boxes))

    def _voting_nms(self, found: Instances) -> Instances:
        """Apply ``voting_nms`` on all pairs. Row ``i`` of a matrix is about the boxes that are worse than ``i``."""
        first, second = found.boxes[:, None], found.boxes
        places = torch.arange(len(found))
        is_worse = (places[:, None] < places) & (found.scores > 0)
        agree = is_worse & (iou(first, second) > self.detector.nms_thresh)
        duplicates = (agree | (is_worse & (containment(first, second) > self.detector.containment_thresh))).float()
        kept = torch.ones_like(found.scores)
        for _ in range(_NMS_ROUNDS):
            kept = (kept @ duplicates == 0).float()
        own_votes = found.scores.square()[:, None]
        votes = agree * own_votes.T
        total = own_votes + votes.sum(1, keepdim=True)
        pull = votes @ found.boxes - votes.sum(1, keepdim=True) * found.boxes
        scores = found.scores + SUPPORT * (1 - found.scores) * (agree * found.scores).amax(1)
        return found.replace(boxes=found.boxes + pull / total.clamp_min(1e-12), scores=scores * kept)


def _peaks(maps: Tensor, voting_thresh: float) -> Instances:
    """Decode a fixed number of peaks, as ``decode`` does. Where there are fewer, the others have the score 0."""
    _, height, width = maps.shape
    scores = maps[0].sigmoid()
    of_peaks = scores * (scores >= max_pool2d(scores[None, None], 3, stride=1, padding=1)[0, 0])
    best, places = pad(of_peaks.flatten(), [0, _CANDIDATES]).topk(_CANDIDATES)
    places = places * (best > 0)
    cells = torch.arange(height * width).view(height, width)
    rows = torch.arange(height)[:, None].expand(height, width).flatten()[places]
    values = maps.permute(1, 2, 0).flatten(0, 1)
    return described_peaks(values, cells, scores, rows, places - rows * width, voting_thresh).replace(scores=best)


def _best(found: Instances) -> Instances:
    """Return a fixed number of the best instances, by falling score."""
    scores, order = found.scores.topk(_CANDIDATES)
    return Instances(found.boxes[order], scores, found.classes[order], found.oriented[order])
