"""Chips with channels, ``[N, C, H, W]``, beside those without, ``[N, H, W]``. Each function takes both."""

from torch import Tensor

from sartorch.core.checks import as_real


def channel_count(x: Tensor) -> int:
    """``C``, or 1."""
    return x.shape[1] if x.dim() == 4 else 1


def mean_channel(x: Tensor) -> Tensor:
    """``[N, H, W]``: the mean amplitude, in which a chip's geometry is found once for all its channels."""
    x = as_real(x)
    return x.mean(1) if x.dim() == 4 else x


def with_channel_axis(x: Tensor) -> Tensor:
    """``[N, C, H, W]``, as convolutions and resampling take it."""
    return x[:, None] if x.dim() == 3 else x


def with_axes_of(images: Tensor, x: Tensor) -> Tensor:
    """``images`` ``[N, C, H, W]``, without the channel axis if ``x`` has none."""
    return images[:, 0] if x.dim() == 3 else images


def for_all_channels(values: Tensor, x: Tensor) -> Tensor:
    """A mask ``[N, H, W]`` or a level ``[N, 1, 1]`` of each chip, shaped to broadcast against ``x``."""
    return values[:, None] if x.dim() == 4 else values


def channels_as_chips(x: Tensor) -> Tensor:
    """``[N C, H, W]``."""
    return x.flatten(0, 1) if x.dim() == 4 else x


def regrouped(values: Tensor, x: Tensor) -> Tensor:
    """``[N, C, ...]`` from ``[N C, ...]``, what was made of ``channels_as_chips(x)``."""
    return values.unflatten(0, [-1, x.shape[1]]) if x.dim() == 4 else values


def chip_mean(x: Tensor) -> Tensor:
    """Over all of a chip's channels, so that dividing by it keeps their ratio. It broadcasts against ``x``."""
    return x.mean(list(range(1, x.dim())), keepdim=True)
