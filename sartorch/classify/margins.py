"""Margins: how far apart a sample's class scores lie."""

from torch import Tensor


def margins(scores: Tensor) -> Tensor:
    """``[N]`` from ``[N, 2]``: by how much the second class, the target, outscores the first, the clutter."""
    return scores[:, 1] - scores[:, 0]


def top2_margin(scores: Tensor) -> Tensor:
    """``[N]``: by how much each sample's best score exceeds its second."""
    best_two = scores.topk(2).values
    return best_two[:, 0] - best_two[:, 1]


def centred_scores(scores: Tensor) -> Tensor:
    """Each class's margin over the sample's mean score, which favours no class."""
    return scores - scores.mean(1, keepdim=True)
