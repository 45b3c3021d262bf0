"""A fitted dense detector with no branch or loop that depends on the pixels, as ``torch.export`` and ONNX need."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d

from sartorch.detect.boxes.geometry import areas, clipped
from sartorch.detect.boxes.instances import Instances, as_found, concatenate
from sartorch.detect.boxes.nms import vote
from sartorch.detect.dense.detector import DenseDetector, lie_on_data
from sartorch.detect.dense.encoding import (
    as_cell_maps,
    described_peaks,
    in_whole_blocks,
    network_input,
    planes,
    suitability,
)
from sartorch.detect.dense.measuring import measure_oriented, sample_points, with_hull_lengths
from sartorch.detect.levels import white_level_of
from sartorch.detect.pyramid import halve

_NMS_ROUNDS = 16  # each decides one more link of a chain of duplicates


class UnrolledDetector(nn.Module):
    """Gives what ``measure`` of an exhaustive detector does, as a plain tuple."""

    def __init__(self, detector: DenseDetector) -> None:
        super().__init__()
        self.detector = detector
        self.scales = detector.scales.tolist()
        self.learnt_outlines = bool(detector.learnt_outlines)

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        return found_from(self.unthresholded(image), self.detector.threshold)

    def unthresholded(self, image: Tensor) -> Instances:
        """Return the detections with no threshold, and the dropped candidates with the score 0."""
        height, width = image.shape
        image = image.masked_fill(image.isinf(), torch.nan)
        white_level = white_level_of(image)
        parts = []
        for scale in range(self.scales[-1] + 1):
            if scale > 0:
                image = halve(image)
            if scale in self.scales:
                parts.append(self._candidates(image, white_level, scale).scaled(float(2**scale)))
        found = self._voting_nms(_sorted(concatenate(parts)))
        boxes = clipped(found.boxes + self.detector.label_shift, height, width)
        return found.replace(boxes=boxes)

    def _candidates(self, image: Tensor, white_level: Tensor, scale: int) -> Instances:
        """Return the candidates at one scale. Those that the detector would drop have the score 0."""
        detector = self.detector
        height, width = image.shape
        seen = network_input(planes(image, white_level))
        maps = detector._mean_maps(in_whole_blocks(seen, 0.0, detector.network.coarsest_stride)[None], detector.views)[
            0
        ]
        peaks = _peaks(maps, detector.score_thresh, detector.voting_thresh)
        boxes = clipped(peaks.boxes, height, width)
        scores = peaks.scores * suitability(peaks.boxes, scale, self.scales[0], self.scales[-1])
        is_possible = (scores >= detector.score_thresh) & (areas(boxes) > 0) & lie_on_data(boxes, image)
        peaks = peaks.replace(boxes, scores * is_possible)
        if not self.learnt_outlines:
            rows, columns = sample_points(boxes, height, width)
            peaks = peaks.replace(oriented=measure_oriented(seen[0][rows, columns], boxes))
        return with_hull_lengths(peaks, image) if detector.measure_hulls else peaks

    def _voting_nms(self, found: Instances) -> Instances:
        """Apply ``voting_nms`` to instances by falling score. Those that it would drop get the score 0."""
        better, worse = _pairs_across(found.boxes)
        found, duplicates = vote(found, better, worse, self.detector.nms_thresh, self.detector.containment_thresh)
        kept = torch.ones_like(found.scores)
        for _ in range(_NMS_ROUNDS):
            kept = (torch.zeros_like(kept).scatter_add(0, worse, kept[better] * duplicates) == 0).float()
        return found.replace(scores=found.scores * kept)


def found_from(found: Instances, threshold: Tensor) -> tuple[Tensor, ...]:
    """Return the fields of ``Found`` for the instances from this score on, by falling score."""
    found = _sorted(found)
    [kept] = (found.scores >= threshold).nonzero().unbind(1)
    return tuple(values.index_select(0, kept) for values in as_found(found))


def _peaks(maps: Tensor, score_thresh: float, voting_thresh: float) -> Instances:
    """Decode the peaks, as ``decode`` does, and two more cells with the score 0: ONNX fails on empty tensors."""
    cells = as_cell_maps(maps)
    scores = maps[0].sigmoid()
    is_peak = (scores >= max_pool2d(scores[None, None], 3, stride=1, padding=1)[0, 0]) & (scores >= score_thresh)
    rows, columns = (is_peak | (cells.entries < 2)).nonzero().unbind(1)
    torch._check(rows.shape[0] >= 2)
    torch._check(rows.shape[0] < 2**31)  # without a bound, that of several scales' sum would overflow in ONNX
    peaks = described_peaks(cells, rows, columns, voting_thresh)
    return peaks.replace(scores=peaks.scores * is_peak[rows, columns])


def _pairs_across(boxes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower and the higher position of each two boxes that overlap along x, and of each box with itself.

    In the order of their left edges, a box pairs with those that begin before it ends.
    """
    count = boxes.shape[0]
    lefts, order = boxes[:, 0].sort()
    edges = torch.cat([lefts, boxes[order, 2]]).argsort()
    begun = torch.zeros_like(edges).scatter(0, edges, (edges < count).long().cumsum(0))  # boxes, at each edge
    places = torch.arange(count)
    partners = (begun[count + places] - places).clamp_min(1)
    starts = partners.cumsum(0) - partners
    total: Any = partners.sum().item()
    torch._check(total >= 2)
    pairs = torch.arange(total)
    owners = torch.zeros_like(pairs).scatter(0, starts, torch.ones_like(starts)).cumsum(0) - 1
    first, second = order[owners], order[owners + pairs - starts[owners]]
    return torch.minimum(first, second), torch.maximum(first, second)


def _sorted(found: Instances) -> Instances:
    """Return the instances by falling score."""
    scores, order = found.scores.sort(descending=True)
    return Instances(found.boxes[order], scores, found.classes[order], found.oriented[order])
