"""Rotating chips, and pose normalisation by azimuth."""

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from sartorch.core.channels import with_axes_of, with_channel_axis
from sartorch.core.step import PixelStep
from sartorch.errors import InputError


def rotate(x: Tensor, degrees: Tensor) -> Tensor:
    """Rotate each image anticlockwise about its centre, bilinearly, with zero padding."""
    height, width = x.shape[-2], x.shape[-1]
    angle = torch.deg2rad(degrees.to(x.dtype))[:, None, None]
    down = (torch.arange(height, device=x.device, dtype=x.dtype) - (height - 1) / 2)[:, None]
    right = torch.arange(width, device=x.device, dtype=x.dtype) - (width - 1) / 2
    # Where each pixel comes from, in grid_sample's units: -1 to 1 from edge to edge.
    columns = (angle.cos() * right - angle.sin() * down) * (2 / width)
    rows = (angle.sin() * right + angle.cos() * down) * (2 / height)
    sources = torch.stack([columns, rows], -1)
    return with_axes_of(grid_sample(with_channel_axis(x), sources, align_corners=False), x)


class Upright(PixelStep):
    """Pose normalisation: rotate each chip anticlockwise by its azimuth, so that a pixel shows one part of a vehicle.

    Args:
        fold: Rotate by the azimuth modulo 180°, for when front and back cannot be told apart.

    >>> Upright()(torch.tensor([[[0.0, 1.0], [0.0, 0.0]]]), torch.tensor([90.0])).round()
    tensor([[[1., 0.],
             [0., 0.]]])
    """

    takes_channels = True
    uses_azimuth = True

    def __init__(self, fold: bool = False) -> None:
        super().__init__()
        self.fold = bool(fold)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        if azimuth is None:
            raise InputError("Upright needs the azimuth of every chip, in degrees, as the second argument.")
        degrees = azimuth % 180 if self.fold else azimuth
        return rotate(x, degrees.to(x.device))
