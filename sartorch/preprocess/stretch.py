"""Contrast stretching between quantiles."""

from torch import Tensor

from sartorch.core.channels import channels_as_chips, for_all_channels, mean_channel, regrouped
from sartorch.core.checks import check_float
from sartorch.core.linalg.ranks import kth_highest
from sartorch.core.step import PixelStep
from sartorch.errors import InputError
from sartorch.preprocess.smooth import gaussian_blur
from sartorch.preprocess.target import root


class QuantileStretch(PixelStep):
    """Percentile stretch of the smoothed root of amplitude: 0 up to one quantile, 1 at another, and at most 1.5.

    The same share of every chip shows, however little its target stands out. No outline has to be found.

    Args:
        low: The share of the pixels that become 0.
        high: The share that stay under 1.
        sigma: Of the Gaussian that averages speckle first, in pixels.
    """

    takes_channels = True

    def __init__(self, low: float = 0.8, high: float = 0.97, sigma: float = 1.2) -> None:
        super().__init__()
        self.low = check_float("low", low, 0, 1)
        self.high = check_float("high", high, 0, 1)
        if self.low >= self.high:
            raise InputError(f"low must be under high, got {low} and {high}.")
        self.sigma = check_float("sigma", sigma, ends="[)")

    def _forward(self, x: Tensor) -> Tensor:
        smooth = gaussian_blur(root(x), self.sigma)
        raised = smooth - regrouped(_quantile(channels_as_chips(smooth), self.low), x)
        least_span = 0.01 * mean_channel(smooth).mean((1, 2), keepdim=True)  # a chip may be flat
        span = _quantile(mean_channel(raised), self.high).maximum(least_span)
        ceiling = 1.5  # so that a clipped copy of a chip looks much like the whole one
        return (raised / for_all_channels(span, x)).clamp(0, ceiling)


def _quantile(smooth: Tensor, share: float) -> Tensor:
    """``[N, 1, 1]``, from one pixel in four."""
    sample = smooth[:, ::2, ::2].flatten(1)
    return kth_highest(sample, max(1, int((1 - share) * sample.shape[1])))[:, None, None]
