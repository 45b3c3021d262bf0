"""Classes as targets for least squares."""

import torch
from torch import Tensor


def class_targets(y: Tensor, like: Tensor) -> Tensor:
    """``[N, classes]``: each class's indicator over the root of its size, and so 1 where the sizes are equal.

    Plain indicators would give every close call to the larger class, and dividing by the size itself would ignore how
    common a class is. The root lies between the two.
    """
    counts = y.bincount().to(like.dtype)
    indicators = y[:, None] == torch.arange(len(counts), device=y.device)
    return indicators * (counts.mean() / counts).sqrt()


def margins_only(scores: Tensor) -> Tensor:
    """Scores less each sample's mean score, which favours no class."""
    return scores - scores.mean(1, keepdim=True)
