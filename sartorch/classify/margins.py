"""One number from the scores of two classes."""

from torch import Tensor


def margins(scores: Tensor) -> Tensor:
    """``[N]`` from ``[N, 2]``: by how much the second class, the target, leads the first, the clutter."""
    return scores[:, 1] - scores[:, 0]
