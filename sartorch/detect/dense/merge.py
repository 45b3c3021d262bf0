"""Making one detection of the candidates that show one target, at one scale or at several. Its limits are empirical."""

import torch

from sartorch.detect import clusters
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.boxes.iou import areas, pairs_in_common_rows, shared_areas, unsuppressed


def merge(found: Candidates) -> Candidates:
    """Of ranked candidates that overlap much, or of which one lies within the other, keep the best.

    Those that overlap it vote on its box, and the best of them raises its score. The result is ranked again.
    """
    most_overlap = 0.45
    most_within = 0.85
    support_share = 0.5
    better, worse = pairs_in_common_rows(found.boxes)
    shared = shared_areas(found.boxes[better], found.boxes[worse])
    sizes = areas(found.boxes)
    agree = shared > most_overlap * (sizes[better] + sizes[worse] - shared)
    rivals = agree | (shared > most_within * torch.minimum(sizes[better], sizes[worse]))
    kept = unsuppressed(len(sizes), better[rivals], worse[rivals])

    winners = better[agree]
    voters = worse[agree]
    votes = found.scores.square()[:, None]
    pulls = votes[voters] * (found.boxes[voters] - found.boxes[winners])
    pull = torch.zeros_like(found.boxes).index_add_(0, winners, pulls)
    boxes = found.boxes + pull / votes.index_add(0, winners, votes[voters])
    support = clusters.highest(found.scores[voters], winners, len(sizes))
    scores = found.scores + support_share * (1 - found.scores) * support
    merged = Candidates(boxes, scores, found.passed_coarse, found.passed_fine, found.outlines, found.classes)
    return candidates.ranked(candidates.select(merged, kept))
