"""Estimating a vehicle's azimuth from its chip, by regression or from its shape alone."""

import math

import torch
from torch import Tensor

from sartorch.core.channels import mean_channel
from sartorch.core.runtime.memory import batch_factor
from sartorch.core.step import Step
from sartorch.features.hog import HOG
from sartorch.features.ridge import Ridge
from sartorch.preprocess import CenterOnTarget, RemoveBackground
from sartorch.preprocess.filters import gaussian_blur
from sartorch.preprocess.scale import unit_norm


class AzimuthEstimator(Step):
    """Azimuth (pose) estimation: chips ``[N, H, W]`` to degrees ``[N]``, clockwise from pointing up.

    Fitted with azimuths, it learns them all around, front and back included. Fitted without, it gives the long axis
    of the bright area, from 0 to 180.
    """

    needs_fit = True
    fixed_shape = False
    takes_images = True
    takes_channels = True

    def __init__(self) -> None:
        super().__init__()
        # A model file does not hold these settings, so they are spelt out and must stay.
        self.center = CenterOnTarget(size=72, reach=24, toward_shadow=14)
        self.isolate = RemoveBackground(threshold=0.18, shadow=0.5, area=150)
        self.describe = HOG(directions=8, sigma=1.2, cell=6)
        self.ridge = Ridge(max_exact=8000, landmarks=3000, seed=0)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        x = mean_channel(x)
        self.center.fit(x)
        self.ridge = self.ridge.clone().to(x.device)
        if azimuth is None or int((known := azimuth.isfinite()).sum()) < 2:
            return
        # In chunks, so that only the features of all chips are held, and not their windows too.
        features = torch.cat([self._features(self._targets(part)) for part in x.split(512 * batch_factor(x.device))])
        angles = azimuth[known].deg2rad().to(x.dtype)
        harmonics = [angles.cos(), angles.sin(), (2 * angles).cos(), (2 * angles).sin()]  # no jump at a full turn
        self.ridge.solve(features[known], torch.stack(harmonics, 1), alpha=0.01, gamma=1.0)

    def _targets(self, x: Tensor) -> Tensor:
        return self.isolate(self.center(x))

    def _features(self, targets: Tensor) -> Tensor:
        return unit_norm(self.describe(targets)).flatten(1)

    def _forward(self, x: Tensor) -> Tensor:
        targets = self._targets(mean_channel(x))
        if self.ridge.weights.numel() == 0:  # fitted without azimuths
            return torch.rad2deg(long_axis(targets)) % 180
        cos, sin, cos_doubled, sin_doubled = self.ridge(self._features(targets)).unbind(1)
        # Twice the angle gives the axis, even where front and back look alike. The angle itself picks the end.
        axis = torch.atan2(sin_doubled, cos_doubled) / 2
        backward = cos * axis.cos() + sin * axis.sin() < 0
        return (torch.rad2deg(axis) + 180 * backward) % 360


def long_axis(targets: Tensor) -> Tensor:
    """Return each vehicle's long axis in radians clockwise from up, modulo π, from ``RemoveBackground``'s output.

    The two sides that the radar lights form an L, which pulls the area's axis toward its diagonal. So the answer is the
    direction of those sides: of the two at right angles, the one nearer that axis.
    """
    body = gaussian_blur(targets.clamp(0, 1), sigma=2.0)  # in pixels; empirical
    axis = _area_axis(body)
    sides = _side_direction(body)
    right_angle = math.pi / 2
    quarter_turns = ((axis - sides) / right_angle).round()
    return sides + quarter_turns * right_angle


def _area_axis(body: Tensor) -> Tensor:
    """Return the principal axis of the bright area's second moments."""
    # A pixel begins to count at one brightness and counts fully at another. Both are empirical.
    begins, full = 0.25, 0.5
    weight = body.clamp(begins, full) - begins + 1e-9  # never 0: the sum is a divisor, even in a blank chip
    weight = weight / weight.sum((1, 2), keepdim=True)
    up = -torch.arange(body.shape[1], device=body.device, dtype=body.dtype)[:, None]
    right = torch.arange(body.shape[2], device=body.device, dtype=body.dtype)
    up = up - (weight * up).sum((1, 2), keepdim=True)
    right = right - (weight * right).sum((1, 2), keepdim=True)
    covariance = (weight * up * right).sum((1, 2))
    elongation = (weight * (up * up - right * right)).sum((1, 2))
    return torch.atan2(2 * covariance, elongation + 1e-6) / 2  # atan2(0, 0) has no finite gradient


def _side_direction(body: Tensor) -> Tensor:
    """Return the edges' mean direction modulo 90°. Four times their angle is the same on every side of a box."""
    rise = body[:, :-2, 1:-1] - body[:, 2:, 1:-1]
    run = body[:, 1:-1, 2:] - body[:, 1:-1, :-2]
    # Each squaring of the gradient as a complex number doubles its angle, and favours the strong edges.
    cos_twice = rise * rise - run * run
    sin_twice = 2 * rise * run
    sin_fourfold = (2 * sin_twice * cos_twice).sum((1, 2))
    cos_fourfold = (cos_twice * cos_twice - sin_twice * sin_twice).sum((1, 2))
    return torch.atan2(sin_fourfold, cos_fourfold + 1e-12) / 4  # atan2(0, 0) has no finite gradient
