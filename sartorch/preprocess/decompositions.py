"""Polarimetric and sub-aperture decompositions of complex chips. They give amplitudes, so any chip step can follow."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from sartorch.core import numerics
from sartorch.core.channels import channel_count, with_channel_axis
from sartorch.core.checks import MAX_COUNT, check_choice, check_float, check_int, check_odd
from sartorch.core.step import PixelStep
from sartorch.errors import InputError

_CO_POLARISED = ("HH", "VV")
_CROSS_POLARISED = ("HV", "VH")


class _PhaseStep(PixelStep):
    """A step that makes channels of amplitude from complex chips."""

    takes_channels = True
    needs_phase = True

    def _typed(self, x: Tensor) -> Tensor:
        if not x.is_complex():
            raise InputError(
                f"{self.title} needs complex chips, and got amplitude. Give it single-look complex data, and put it "
                "before every step but CenterCrop, CenterOnTarget and Align."
            )
        return x


class _Polarimetric(_PhaseStep):
    def __init__(self, bands: Sequence[str]) -> None:
        super().__init__()
        self.bands = [] if isinstance(bands, str) or not bands else [str(band).upper() for band in bands]
        distinct = set(self.bands)
        if not distinct or len(distinct) < len(self.bands) or not distinct <= {*_CO_POLARISED, *_CROSS_POLARISED}:
            raise InputError(f"{self.title} needs its channels' polarisations, such as [HH, HV, VV]; got {bands!r}.")
        self._cross = [place for place, band in enumerate(self.bands) if band in _CROSS_POLARISED]

    def _require_bands(self, x: Tensor) -> None:
        if channel_count(x) != len(self.bands):
            names = ", ".join(self.bands)
            raise InputError(f"{self.title} takes the channels {names}, got shape {list(x.shape)}. Read those bands.")


class Pauli(_Polarimetric):
    """Pauli decomposition: complex quad-polarised chips to amplitude ``[N, 3, H, W]``.

    The channels are ``|HH + VV| / √2`` (odd bounce, as from a plate or a trihedral), ``|HH - VV| / √2`` (even bounce,
    as from a wall on the ground) and ``√2 |HV|`` (volume). Their squares sum to the span.

    Args:
        bands: The polarisation of each channel: HH, VV, and HV or VH. With both of those, their mean is taken.

    >>> dihedral = torch.tensor([1, 0, -1], dtype=torch.complex64).view(1, 3, 1, 1)
    >>> Pauli()(dihedral).flatten().square().round()
    tensor([0., 2., 0.])
    """

    def __init__(self, bands: Sequence[str] = ("HH", "HV", "VV")) -> None:
        super().__init__(bands)
        if not self._cross or not set(_CO_POLARISED) <= set(self.bands):
            raise InputError(f"Pauli needs HH, VV, and HV or VH; got {self.bands}. For two, use DualPolarization.")
        self._hh, self._vv = map(self.bands.index, _CO_POLARISED)

    def _forward(self, x: Tensor) -> Tensor:
        self._require_bands(x)
        hh, vv = x[:, self._hh], x[:, self._vv]
        twice_cross = x[:, self._cross[0]] + x[:, self._cross[-1]]
        return torch.stack([hh + vv, hh - vv, twice_cross], 1).abs() / math.sqrt(2)


class DualPolarization(_Polarimetric):
    """Wave decomposition of two complex polarisations, to amplitude ``[N, 4, H, W]``.

    The first two channels are the co- and the cross-polarised amplitude. The others are the roots of the polarised
    and the unpolarised power, ``λ₁ - λ₂`` and ``2 λ₂``, from the eigenvalues of the 2 × 2 covariance matrix in a
    window. A man-made scatterer is polarised, and vegetation much less so.

    Args:
        bands: The polarisation of each channel: VV or HH, and VH or HV.
        window: The side of the square over which the covariance is averaged; odd.

    >>> DualPolarization()(torch.ones(5, 2, 8, 8, dtype=torch.complex64)).shape
    torch.Size([5, 4, 8, 8])
    """

    def __init__(self, bands: Sequence[str] = ("VV", "VH"), window: int = 3) -> None:
        super().__init__(bands)
        if len(self.bands) != 2 or len(self._cross) != 1:
            raise InputError(f"DualPolarization needs a co- and a cross-polarised band, as [VV, VH]; got {self.bands}.")
        self.window = check_odd("window", window)

    def _forward(self, x: Tensor) -> Tensor:
        self._require_bands(x)
        co, cross = x[:, 1 - self._cross[0]], x[:, self._cross[0]]
        amplitudes = torch.stack([co, cross], 1).abs()
        correlation = torch.view_as_real(co * cross.conj()).movedim(3, 1)
        products = torch.cat([amplitudes.square(), correlation], 1)
        covariance = avg_pool2d(products, self.window, stride=1, padding=self.window // 2, count_include_pad=False)
        co_power, cross_power, real, imaginary = covariance.unbind(1)
        stokes = torch.stack([co_power - cross_power, 2 * real, 2 * imaginary], 1)
        polarised = torch.linalg.vector_norm(stokes, dim=1)
        powers = torch.stack([polarised, co_power + cross_power - polarised], 1)
        return torch.cat([amplitudes, powers.clamp_min(numerics.TINY).sqrt()], 1)


class SubApertures(_PhaseStep):
    """Sub-aperture looks: complex ``[N, H, W]`` to amplitude ``[N, looks, H, W]``, from the lowest Doppler up.

    Each look is the image from one part of the azimuth spectrum, under a Hann window, and so from slightly another
    aspect. A corner shows in all of them, a flat side in one, and speckle differs between them. Neighbours overlap by
    half. The radar's own taper is left in. With ``C`` channels, each gives its looks in turn: ``[N, C looks, H, W]``.

    Args:
        looks: The number of looks.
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

    def _forward(self, x: Tensor) -> Tensor:
        x = with_channel_axis(x)
        is_vertical = self.azimuth_axis == "vertical"
        lines = x.transpose(2, 3) if is_vertical else x
        spectrum = torch.fft.fft(lines)
        looks = torch.fft.ifft(spectrum[:, :, None] * self._windows(lines)).abs().flatten(1, 2)
        return looks.transpose(2, 3) if is_vertical else looks

    def _windows(self, lines: Tensor) -> Tensor:
        """Return each look's weights in the FFT's order, as ``[N, 1, looks, 1, W]``."""
        # A chip's Doppler centroid is the phase of its correlation at lag one.
        centroid = (lines[..., 1:] * lines[..., :-1].conj()).sum([1, 2, 3]).angle() / (2 * math.pi)
        if self.centroid is not None:
            centroid = torch.full_like(centroid, self.centroid)
        width = lines.shape[3]
        frequency = torch.arange(width, dtype=centroid.dtype, device=lines.device) / width
        from_centroid = (frequency - centroid[:, None, None] + 0.5) % 1 - 0.5
        spacing = self.bandwidth / (self.looks + 1)
        places = torch.arange(self.looks, dtype=centroid.dtype, device=lines.device) - (self.looks - 1) / 2
        offset = (from_centroid / spacing - places[:, None]).clamp(-1, 1)
        return torch.cos(math.pi / 2 * offset).square()[:, None, :, None]
