"""Arithmetic on class scores: margins, one-hot targets, and McNemar's test between two classifiers."""

import math

import torch
from torch import Tensor


def margins(scores: Tensor) -> Tensor:
    """Return by how much the second class of ``[N, 2]``, the target, outscores the first, the clutter."""
    return scores[:, 1] - scores[:, 0]


def top2_margin(scores: Tensor) -> Tensor:
    """Return by how much each sample's best score exceeds its second."""
    best_two = scores.topk(2).values
    return best_two[:, 0] - best_two[:, 1]


def centred_scores(scores: Tensor) -> Tensor:
    """Return each class's margin over the sample's mean score, which favours no class."""
    return scores - scores.mean(-1, keepdim=True)


def one_hot_targets(y: Tensor, like: Tensor) -> Tensor:
    """Return one-hot targets ``[N, classes]`` over the root of the class's size; 1 where the sizes are equal.

    Plain ones would give every close call to the larger class, and dividing by the size itself would ignore how
    common a class is. The root lies between the two.
    """
    counts = y.bincount().to(like.dtype)
    one_hot = y[:, None] == torch.arange(len(counts), device=y.device)
    return one_hot * (counts.mean() / counts).sqrt()


def mcnemar_z(correct: Tensor, rival_correct: Tensor) -> float:
    """Return by how many standard errors one classifier beats another on the same samples (McNemar's test).

    The 1 is the continuity correction, without which five lucky samples would pass for significant.
    """
    wins, losses = torch.stack([correct & ~rival_correct, rival_correct & ~correct]).sum(1).tolist()
    return (wins - losses - 1) / math.sqrt(max(1, wins + losses))
