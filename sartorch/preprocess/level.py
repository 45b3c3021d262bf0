"""Pose normalisation without an azimuth: rotating targets until they lie horizontal."""

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.core.step import PixelStep
from sartorch.preprocess.extent import moments_of, orientation
from sartorch.preprocess.rotate import rotate
from sartorch.preprocess.smooth import gaussian_blur


class TurnLevel(PixelStep):
    """Principal-axis alignment: rotate each image, by at most 90°, until its target's long axis is horizontal.

    It takes the output of ``FrameTarget``. A pixel then shows the same part of a hull whatever the heading.

    >>> diagonal = torch.eye(9)[None]
    >>> TurnLevel()(diagonal)[0].sum(1).argmax()
    tensor(4)
    """

    takes_channels = True

    def _forward(self, x: Tensor) -> Tensor:
        # The weight saturates, so that the axis is the shape's and not that of its strongest scatterers. The numbers
        # were chosen on training chips of ships and vehicles.
        smooth = gaussian_blur(mean_channel(x), sigma=1.5)
        weight = (smooth - 0.2).clamp(1e-9, 0.3)  # never 0, or a blank image would divide by zero
        return rotate(x, torch.flatten(orientation(moments_of(weight))))
