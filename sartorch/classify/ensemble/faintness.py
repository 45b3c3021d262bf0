"""The gate of a mixture of experts: how faint a chip is, to an ensemble.

Two things must hold. Its target stands out as little as in a degraded copy, and it is unlike the training chips. The
first alone would take in training-like chips on bright ground. The second alone would take in new variants of a
vehicle, which the members that see an outline name best.
"""

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.core.linalg.ranks import kth_highest
from sartorch.preprocess.crop import centre_crop
from sartorch.preprocess.extent import smooth_roots
from sartorch.preprocess.target import median_level


def log_contrast(x: Tensor) -> Tensor:
    """``[N, 1]``: the logarithm of the target-to-clutter ratio in the middle 64 pixels. No outline is sought."""
    smooth = smooth_roots(mean_channel(centre_crop(x, 64, 64)))
    target = kth_highest(smooth.flatten(1), 10)[:, None]  # halved pixels, so that no single scatterer sets it
    height = target / median_level(smooth).flatten(1) - 1
    return height.clamp(0.02, 100).log()  # a chip may be flat, or its ground black


def middle_contrast(clear: Tensor, degraded: Tensor) -> Tensor:
    """The ``log_contrast`` under which a chip is more like the degraded copies than like the clear ones."""
    return (clear.mean() + degraded.mean()) / 2


def fit_gate(clear: Tensor, degraded: Tensor, closeness: Tensor | None) -> Tensor:
    """The middles and the slopes of two logistic functions.

    Args:
        clear: The ``log_contrast`` of training chips.
        degraded: That of degraded copies. The first function is the two sets' linear discriminant.
        closeness: Of held-out chips to the other training chips, if it is known. The second function has its middle
            a little beyond the furthest twentieth of them.
    """
    variance = (clear.var() + degraded.var()) / 2 + 1e-3  # chips may be all alike
    slope = 2 * (degraded.mean() - clear.mean()) / variance  # sharpened, since the mildest copies are hardly degraded
    of_contrast = torch.stack([middle_contrast(clear, degraded), slope])
    if closeness is None:
        return torch.cat([of_contrast, clear.new_tensor([torch.inf, -1])])  # every chip counts as unlike
    low, median = closeness.quantile(closeness.new_tensor([0.05, 0.5]))
    spread = (median - low).clamp_min(0.01)
    return torch.cat([of_contrast, torch.stack([low - spread / 2, -4 / spread])])


def faintness(contrast: Tensor, scores: Tensor, gate: Tensor) -> Tensor:
    """``[N, 1]``, from 0 to 1, by chips' ``log_contrast`` and by the closeness that one member's ``scores`` tell."""
    middle, slope, closeness_middle, closeness_slope = gate.unbind()
    is_unlike = torch.sigmoid(closeness_slope * (scores.mean(1, keepdim=True) - closeness_middle))
    return is_unlike * torch.sigmoid(slope * (contrast - middle))
