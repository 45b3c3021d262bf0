"""Filters on images: Gaussian, median and Lee's, with the box sums that they use, and the Hann window."""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import _disable_current_modes

from sartorch.core.checks import as_real, check_float, check_odd, exporting, is_eager, is_traced
from sartorch.core.step import WORKERS_CHUNK_VALUES, PixelStep

_LONGEST_CACHED = 256  # pixels; a bound on the memory of the cache of blur matrices


def blur_matrix(length: int, sigma: float, like: Tensor) -> Tensor:
    """Return rows of Gaussian weights, cut at three sigma and at the image's edge, each summing to 1.

    The matrix may be shared, so do not change it.
    """
    if not torch.jit.is_scripting():
        if is_eager(like) and length <= _LONGEST_CACHED:
            return _cached_blur_matrix(length, sigma, like.dtype, like.device)
        if exporting() and isinstance(length, int) and length <= _LONGEST_CACHED:
            # Made out of the trace's sight, it is a constant of the export. That halves the recogniser's operations.
            with _disable_current_modes(), torch._C.DisableTorchFunction():
                return _cached_blur_matrix(length, sigma, like.dtype, like.device)
    return _blur_matrix(length, sigma, like.dtype, like.device)


@lru_cache(maxsize=64)
def _cached_blur_matrix(length: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Cache the matrix, since making it anew for each chunk of chips takes as long as using it."""
    with torch.inference_mode(False):
        return _blur_matrix(length, sigma, dtype, device)


def _blur_matrix(length: int, sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    position = torch.arange(length, device=device, dtype=dtype)
    offset = position[:, None] - position
    sigmas = (offset / sigma).clamp(-4, 4)  # weights beyond are cut or negligible, and would be slow denormal numbers
    weights = torch.exp(-0.5 * sigmas**2) * (offset.abs() <= _radius(sigma))
    return weights / weights.sum(1, keepdim=True)


def _radius(sigma: float) -> int:
    """Return three sigma, to the nearest pixel."""
    return int(3 * sigma + 0.5)


def gaussian_blur(x: Tensor, sigma: float) -> Tensor:
    """Smooth the last two dimensions. At chip sizes two matrix products beat a convolution, and avoid TF32."""
    if _radius(sigma) == 0:
        return x
    down = blur_matrix(x.shape[-2], sigma, x)
    across = down if _is_square(x) else blur_matrix(x.shape[-1], sigma, x)
    return down @ (x.flatten(0, -2) @ across.T).view(x.shape)


def _is_square(x: Tensor) -> bool:
    """Tell whether the images are known to be square. Where an export leaves their sides free, it must not ask."""
    height, width = x.shape[-2], x.shape[-1]
    return isinstance(height, int) and isinstance(width, int) and height == width


class GaussianSmooth(PixelStep):
    """Gaussian filter, which averages speckle away. At the edge, only pixels inside the image count.

    Args:
        sigma: The Gaussian's standard deviation, in pixels. 0 changes nothing.

    >>> GaussianSmooth(1.0)(torch.ones(1, 2, 2))
    tensor([[[1., 1.],
             [1., 1.]]])
    """

    splits_channels = True

    def __init__(self, sigma: float = 1.0) -> None:
        super().__init__()
        self.sigma = check_float("sigma", sigma, ends="[)")

    def _forward(self, x: Tensor) -> Tensor:
        return gaussian_blur(x, self.sigma)


def _median_of_three(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def _median3(x: Tensor) -> Tensor:
    """Return the 3 × 3 median of padded images."""
    if exporting():  # ONNX has no strides
        x = as_real(x)
        return _median_of_rows(x[:, :-2], x[:, 1:-1], x[:, 2:])
    count, height, width = x.shape
    # As one long row, every operation is a single vectorised loop. What wraps around lands in the padding.
    line = x.flatten()
    median = _median_of_rows(line[: -2 * width], line[width:-width], line[2 * width :])
    return median.as_strided(size=[count, height - 2, width - 2], stride=[height * width, width, 1])


def _median_of_rows(above: Tensor, centre: Tensor, below: Tensor) -> Tensor:
    """Return the median of each three adjacent columns of three rows, by a sorting network.

    With each column of three sorted, it is the middle of the highest low, the middle mid and the lowest high.
    """
    least = torch.minimum(above, centre)
    most = torch.maximum(above, centre)
    low = torch.minimum(least, below)
    high = torch.maximum(most, below)
    mid = torch.maximum(least, torch.minimum(most, below))
    # From each column to each three columns side by side.
    low = torch.maximum(torch.maximum(low[..., :-2], low[..., 1:-1]), low[..., 2:])
    high = torch.minimum(torch.minimum(high[..., :-2], high[..., 1:-1]), high[..., 2:])
    mid = _median_of_three(mid[..., :-2], mid[..., 1:-1], mid[..., 2:])
    return _median_of_three(low, mid, high)


class MedianFilter(PixelStep):
    """Median filter: the median of each ``size × size`` window, with the edge pixels repeated outward.

    Args:
        size: The window's side; odd.

    >>> spike = torch.zeros(1, 5, 5)
    >>> spike[0, 2, 2] = 9
    >>> MedianFilter()(spike).max()
    tensor(0.)
    """

    splits_channels = True
    chunk_values = WORKERS_CHUNK_VALUES  # its operations are so short that threads would queue for the interpreter

    def __init__(self, size: int = 3) -> None:
        super().__init__()
        self.size = check_odd("size", size)

    def _checked(self, x: Tensor) -> Tensor:
        x = self._with_expected_axes(x)
        return x if x.dtype == torch.uint8 else as_real(x)  # bytes compare four times as fast as floats

    def _forward(self, x: Tensor) -> Tensor:
        padded = pad(x, [self.size // 2] * 4, mode="replicate")
        if self.size == 3:
            return as_real(_median3(padded))
        squares = padded.unfold(1, self.size, 1).unfold(2, self.size, 1)  # [N, H, W, size, size]
        return as_real(squares.flatten(3).median(3).values)


def box_sum(x: Tensor, size: int) -> Tensor:
    """Sum ``[N, H, W]`` over an odd window, at a cost that does not grow with it. Beyond the edge all is zero."""
    if size == 3:  # four additions beat the running sums
        x = pad(x, [1, 1, 1, 1])
        x = (x[:, :-2] + x[:, 1:-1]).add_(x[:, 2:])
        return (x[:, :, :-2] + x[:, :, 1:-1]).add_(x[:, :, 2:])
    across = _row_sums(x, size).transpose(1, 2)
    return _row_sums(across, size).transpose(1, 2).to(x.dtype).contiguous()


def _row_sums(x: Tensor, size: int) -> Tensor:
    """Sum over an odd window along each row, as the difference of a running sum at its two ends."""
    reach = size // 2
    # A running sum in float32 would lose a dark window behind a bright target.
    running = pad(x, [reach + 1, reach]).cumsum(2, dtype=torch.float64)
    return running[:, :, size:] - running[:, :, :-size]


def axis_counts(length: int, size: int, like: Tensor) -> Tensor:
    """Return how many of an odd window's positions lie inside an axis, at each place along it."""
    index = torch.arange(length, device=like.device, dtype=like.dtype)
    before = index.clamp_max(size // 2)
    after = (length - 1 - index).clamp_max(size // 2)
    return before + after + 1


def known_complete(x: Tensor) -> bool:
    """Return whether ``x`` is known to have no NaN.

    On a GPU it is not asked, since the answer would stall the queue. Nor is it in a trace, which has no values.
    """
    return x.is_cpu and not is_traced() and not bool(x.sum().isnan())


def data_weights(x: Tensor) -> Tensor:
    """Return 1 where ``x`` has data and 0 where it is NaN, in its own type."""
    x = x.detach()
    if not x.is_cpu or is_traced():
        return (x == x).to(x.dtype)
    return torch.eq(x, x, out=torch.empty_like(x))  # several times as fast as a comparison that gives booleans


class LeeFilter(PixelStep):
    """Lee filter: ``m + k (x - m)`` with ``k = max(0, 1 - c² m² / v)``, the local mean where speckle explains ``v``.

    ``m`` and ``v`` are the window's mean and variance, and ``c² = (4/π - 1) / looks``. NaN marks pixels without data:
    they stay NaN and count in no window.

    Args:
        size: The window's side; odd.
        looks: The image's equivalent number of looks (ENL). More looks mean less speckle, and so less smoothing.

    >>> LeeFilter()(torch.tensor([[[1.0, 2.0]]]))
    tensor([[[1.5000, 1.5000]]])
    """

    splits_channels = True

    def __init__(self, size: int = 3, looks: float = 1.0) -> None:
        super().__init__()
        self.size = check_odd("size", size)
        self.looks = check_float("looks", looks)

    def _forward(self, x: Tensor) -> Tensor:
        height = x.shape[1]
        # A scene goes through in strips of 1 MB, which stay in the cache. Their margins, which are filtered twice,
        # must be a small part.
        rows = max(16 * self.size, (1 << 18) // x.shape[2])
        if x.is_cuda or is_traced() or height <= 2 * rows:
            return self._filter(x)
        reach = self.size // 2
        out = x.new_empty(x.shape)
        for top in range(0, height, rows):
            above = min(top, reach)  # the rows before the strip that its windows cover
            with_margins = x[:, top - above : top + rows + reach]
            out[:, top : top + rows] = self._filter(with_margins)[:, above : above + rows]
        return out

    def _filter(self, x: Tensor) -> Tensor:
        if known_complete(x):
            filled, count = x, axis_counts(x.shape[1], self.size, x)[:, None] * axis_counts(x.shape[2], self.size, x)
        else:
            filled, count = x.nan_to_num(0.0), box_sum(data_weights(x), self.size).clamp_min(1)
        mean = box_sum(filled, self.size) / count
        squared_mean = mean * mean
        variance = (box_sum(filled * filled, self.size) / count).sub_(squared_mean)
        rayleigh_variance = 4 / math.pi - 1  # of one look's amplitude, over its squared mean
        guard = 1e-37  # against division by zero in a blank window; just above float32's denormal numbers
        speckle_variance = (squared_mean * (rayleigh_variance / self.looks)).add_(guard)
        speckle_share = speckle_variance / torch.maximum(variance, speckle_variance)
        return torch.lerp(x, mean, speckle_share)


class Taper(PixelStep):
    """Hann window (apodisation): fade each chip to its own mean.

    The spectrum then describes the middle of the chip, and not the jumps between its opposite edges.

    >>> Taper()(torch.tensor([[[4.0, 0.0], [0.0, 0.0]]]))
    tensor([[[1., 1.],
             [1., 0.]]])
    """

    splits_channels = True

    def _forward(self, x: Tensor) -> Tensor:
        rows = torch.hann_window(x.shape[1], dtype=x.dtype, device=x.device)
        columns = torch.hann_window(x.shape[2], dtype=x.dtype, device=x.device)
        window = rows[:, None] * columns
        return torch.lerp(x.mean((1, 2), keepdim=True), x, window)
