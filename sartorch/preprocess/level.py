"""Turning targets level without knowing their azimuth."""

import torch
from torch import Tensor

from sartorch.core.step import PixelStep
from sartorch.preprocess.extent import bar_tilt, moments_of
from sartorch.preprocess.rotate import rotate
from sartorch.preprocess.smooth import gaussian_blur


class TurnLevel(PixelStep):
    """Turn each image about its centre, by at most 90°, until its target's long axis lies along the rows.

    It takes the output of ``FrameTarget``. A pixel then shows the same part of a hull whatever the heading.

    >>> diagonal = torch.eye(9)[None]
    >>> TurnLevel()(diagonal)[0].sum(1).argmax()
    tensor(4)
    """

    def _forward(self, x: Tensor) -> Tensor:
        # The weight saturates, so that the axis is the shape's and not that of its strongest scatterers. The numbers
        # were chosen on training chips of ships and vehicles.
        begins = 0.2
        rise = 0.3
        least_weight = 1e-9  # a guard against division by zero in a blank image
        weight = (gaussian_blur(x, sigma=1.5) - begins).clamp(least_weight, rise)
        return rotate(x, torch.flatten(bar_tilt(moments_of(weight))))
