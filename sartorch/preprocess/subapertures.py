"""Sub-aperture decomposition of complex chips."""

import math

import torch
from torch import Tensor

from sartorch.core.channels import with_channel_axis
from sartorch.core.checks import MAX_COUNT, check_choice, check_float, check_int
from sartorch.core.step import PhaseStep


class SubApertures(PhaseStep):
    """Sub-aperture looks: complex ``[N, H, W]`` to amplitude ``[N, looks, H, W]``, from the lowest Doppler up.

    Each look is the image from one part of the azimuth spectrum, under a Hann window, and so from slightly another
    aspect. A corner shows in all of them, a flat side in one, and speckle differs between them. Neighbours overlap by
    half. The radar's own taper is left in. With ``C`` channels, each gives its looks in turn: ``[N, C looks, H, W]``.

    Args:
        looks: How many.
        azimuth_axis: The direction of flight in the image: ``horizontal`` as in MSTAR and SICD, or ``vertical`` as in
            Sentinel-1.
        bandwidth: The share of the spectrum that the signal fills.
        centroid: The Doppler centroid, in cycles a pixel. None estimates each chip's from its neighbouring pixels.

    >>> SubApertures(3)(torch.ones(2, 8, 8, dtype=torch.complex64)).shape
    torch.Size([2, 3, 8, 8])
    """

    def __init__(
        self, looks: int = 3, azimuth_axis: str = "horizontal", bandwidth: float = 0.8, centroid: float | None = None
    ) -> None:
        super().__init__()
        self.looks = check_int("looks", looks, 2, most=MAX_COUNT)
        self.azimuth_axis = check_choice("azimuth_axis", azimuth_axis, ("horizontal", "vertical"))
        self.bandwidth = check_float("bandwidth", bandwidth, 0, 1, "(]")
        self.centroid = None if centroid is None else check_float("centroid", centroid, -0.5, 0.5, "[]")
        self._centroid = self.centroid or 0.0
        self._estimates_centroid = centroid is None

    def _forward(self, x: Tensor) -> Tensor:
        x = with_channel_axis(x)
        is_vertical = self.azimuth_axis == "vertical"
        lines = x.transpose(2, 3) if is_vertical else x
        spectrum = torch.fft.fft(lines)
        looks = torch.fft.ifft(spectrum[:, :, None] * self._windows(lines)).abs().flatten(1, 2)
        return looks.transpose(2, 3) if is_vertical else looks

    def _windows(self, lines: Tensor) -> Tensor:
        """``[N, 1, looks, 1, W]``: each look's weights, in the FFT's order."""
        centroid = doppler_centroid(lines)
        if not self._estimates_centroid:
            centroid = torch.full_like(centroid, self._centroid)
        width = lines.shape[3]
        frequency = torch.arange(width, dtype=centroid.dtype, device=lines.device) / width
        from_centroid = (frequency - centroid[:, None, None] + 0.5) % 1 - 0.5
        spacing = self.bandwidth / (self.looks + 1)
        places = torch.arange(self.looks, dtype=centroid.dtype, device=lines.device) - (self.looks - 1) / 2
        offset = (from_centroid / spacing - places[:, None]).clamp(-1, 1)
        return torch.cos(math.pi / 2 * offset).square()[:, None, :, None]


def doppler_centroid(lines: Tensor) -> Tensor:
    """``[N]``, in cycles a pixel along the last axis of ``[N, C, H, W]``: the phase of the correlation at lag one."""
    correlation = (lines[..., 1:] * lines[..., :-1].conj()).sum([1, 2, 3])
    return correlation.angle() / (2 * math.pi)
