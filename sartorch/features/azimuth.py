"""Estimating a vehicle's azimuth from its chip."""

import math

import torch
from torch import Tensor

from sartorch.core.step import Step
from sartorch.features.gradients import GradientHistograms
from sartorch.features.ridge import Ridge
from sartorch.preprocess import CenterOnTarget, RemoveBackground
from sartorch.preprocess.scale import unit_norm
from sartorch.preprocess.smooth import gaussian_blur


class AzimuthEstimator(Step):
    """Chips ``[N, H, W]`` to degrees ``[N]``, clockwise from pointing up.

    Fitted with azimuths, it learns them all around, front and back included. Fitted without, it gives the long axis
    of the bright area, from 0 to 180.
    """

    needs_fit = True
    fixed_shape = False
    takes_images = True

    def __init__(self) -> None:
        super().__init__()
        # A model file does not hold these settings, so they are spelt out and must stay.
        self.center, self.isolate, self.describe = (
            CenterOnTarget(72, 24, 14),
            RemoveBackground(0.18, 0.5, 150),
            GradientHistograms(8, 1.2, 6),
        )
        self.ridge = Ridge(alpha=0.01, gamma=1.0, max_exact=8000, landmarks=3000, seed=0)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.center.fit(x)
        self.ridge = self.ridge.clone().to(x.device)
        if azimuth is not None and int((known := azimuth.isfinite()).sum()) > 1:
            features = torch.cat([self._features(self.isolate(self.center(part))) for part in x.split(512)])
            angle = azimuth[known].deg2rad().to(x.dtype)
            self.ridge.solve(
                features[known], torch.stack([angle.cos(), angle.sin(), (2 * angle).cos(), (2 * angle).sin()], 1)
            )

    def _features(self, targets: Tensor) -> Tensor:
        return unit_norm(self.describe(targets)).flatten(1)

    def _forward(self, x: Tensor) -> Tensor:
        targets = self.isolate(self.center(x))
        if self.ridge.weights.numel() == 0:
            return torch.rad2deg(_long_axis(targets)) % 180
        # Twice the angle gives the axis, even where front and back look alike. The angle itself picks the end.
        harmonics = self.ridge(self._features(targets))
        axis = torch.atan2(harmonics[:, 3], harmonics[:, 2]) / 2
        backward = harmonics[:, 0] * axis.cos() + harmonics[:, 1] * axis.sin() < 0
        return (torch.rad2deg(axis) + 180 * backward) % 360


def _long_axis(targets: Tensor) -> Tensor:
    """The direction of the sides that the radar lights, of the two at right angles the one nearer the area's axis."""
    body = gaussian_blur(targets.clamp(0, 1), 2.0)
    weight = body.clamp(0.25, 0.5) - 0.25 + 1e-9
    weight = weight / weight.sum((1, 2), keepdim=True)
    up = -torch.arange(targets.shape[1], device=targets.device, dtype=targets.dtype)[:, None]
    right = torch.arange(targets.shape[2], device=targets.device, dtype=targets.dtype)
    up, right = up - (weight * up).sum((1, 2), keepdim=True), right - (weight * right).sum((1, 2), keepdim=True)
    axis = (
        torch.atan2(2 * (weight * up * right).sum((1, 2)), (weight * (up * up - right * right)).sum((1, 2)) + 1e-6) / 2
    )
    # An L of two lit sides pulls that axis toward its diagonal. Four times the edges' angle is the same on both sides.
    rise, run = body[:, :-2, 1:-1] - body[:, 2:, 1:-1], body[:, 1:-1, 2:] - body[:, 1:-1, :-2]
    cos, sin = rise * rise - run * run, 2 * rise * run
    sides = torch.atan2((2 * sin * cos).sum((1, 2)), (cos * cos - sin * sin).sum((1, 2)) + 1e-12) / 4
    return sides + ((axis - sides) / (math.pi / 2)).round() * (math.pi / 2)
