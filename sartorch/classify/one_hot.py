"""One-hot targets for least squares."""

import torch
from torch import Tensor


def one_hot_targets(y: Tensor, like: Tensor) -> Tensor:
    """``[N, classes]``: one-hot targets over the root of the class's size, and so 1 where the sizes are equal.

    Plain ones would give every close call to the larger class, and dividing by the size itself would ignore how
    common a class is. The root lies between the two.
    """
    counts = y.bincount().to(like.dtype)
    one_hot = y[:, None] == torch.arange(len(counts), device=y.device)
    return one_hot * (counts.mean() / counts).sqrt()
