"""Eryildirim and Cetin's feature: the cepstrum of a spectrum that is averaged over a non-uniform grid."""

import math

import torch
from torch import Tensor

from sartorch.core.checks import number, one_of, whole
from sartorch.core.step import PixelStep
from sartorch.errors import InputError
from sartorch.features.cepstrum import floored_log, squared_magnitude


def cell_weights(length: int, cells: int, growth: float, decay: float, like: Tensor) -> Tensor:
    """``[cells, length]``: rows that average one axis's frequencies into cells, both in the FFT's order.

    Cell 0 holds frequency 0, and the last cell joins the highest of both signs.
    """
    half, top = cells // 2, length // 2
    index = torch.arange(length, device=like.device)
    frequency = torch.where(index > top, index - length, index)
    ring = torch.zeros_like(index)
    for step in range(half):  # each cell is one frequency wide, plus its share of the rest
        ring = ring + (frequency.abs() > step + math.floor((top - half) * (step / half) ** growth))
    cell = (ring * frequency.sign()) % cells
    weights = (cell == torch.arange(cells, device=like.device)[:, None]) * (1 + frequency.abs()).to(
        like.dtype
    ) ** -decay
    return weights / weights.sum(1, keepdim=True)


def rings(window: int) -> list[tuple[int, int]]:
    """The offsets of a square window around the origin, ring by ring outward, each ring in turning order."""
    span = range(-(window // 2), window - window // 2)
    return sorted(((r, c) for r in span for c in span), key=lambda p: (max(map(abs, p)), math.atan2(*p) % math.tau))


class GridCepstrum(PixelStep):
    """``[N, H, W]`` to ``[N, window²]``: the middle of the cepstrum of a ``cells × cells`` spectrum, scanned in rings.

    Args:
        cells: Cells along each axis of the grid; even.
        window: Side of the window around the cepstrum's origin.
        growth: How fast cells widen with frequency; 1 is a uniform grid.
        decay: Inside a cell, frequency ``f`` has the weight ``(1 + |f|) ** -decay``.
        average: What a cell averages: ``magnitude``, ``power``, or the ``complex`` values with the chip's centre as
            the origin, which makes the coarse cells look at the middle of the chip alone.
        origin: Keep the first value, the only one that depends on the image's gain.

    >>> GridCepstrum()(torch.rand(3, 64, 64)).shape
    torch.Size([3, 36])
    """

    def __init__(
        self,
        cells: int = 16,
        window: int = 6,
        growth: float = 3.0,
        decay: float = 1.0,
        average: str = "magnitude",
        origin: bool = True,
    ) -> None:
        super().__init__()
        self.cells, self.window = whole("cells", cells, 2), whole("window", window, 2)
        if self.cells % 2 or not self.window <= self.cells <= 256:
            raise InputError(f"cells must be even, from window ({window}) to 256; got {cells}.")
        self.growth = number("growth", growth, 1, ends="[)")
        self.decay = number("decay", decay, 0, 8, "[]")
        self.average = one_of("average", average, ("magnitude", "power", "complex"))
        self.origin = bool(origin)
        self.scan = [r % self.cells * self.cells + c % self.cells for r, c in rings(self.window)][0 if origin else 1 :]

    def _forward(self, x: Tensor) -> Tensor:
        if min(x.shape[1], x.shape[2]) < self.cells:
            raise InputError(
                f"GridCepstrum needs chips of at least {self.cells} pixels a side, got {list(x.shape[1:])}."
            )
        rows = cell_weights(x.shape[1], self.cells, self.growth, self.decay, x)
        columns = cell_weights(x.shape[2], self.cells, self.growth, self.decay, x)
        if self.average == "complex":
            logarithm = 0.5 * floored_log(_averaged_values(x, rows, columns))
        elif self.average == "power":
            logarithm = floored_log(_averaged(squared_magnitude(torch.fft.rfft2(x)), rows, columns))
        else:
            magnitude = squared_magnitude(torch.fft.rfft2(x)).clamp_min(1e-36).sqrt()
            logarithm = floored_log(_averaged(magnitude, rows, columns))
        cepstrum = torch.view_as_real(torch.fft.ifft2(logarithm))[..., 0]
        return cepstrum.flatten(1).index_select(1, torch.tensor(self.scan, device=x.device))


def _averaged(half: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Cell means of a point-symmetric spectrum, from the half that a real FFT returns."""
    width = columns.shape[1]
    index = torch.arange(half.shape[2], device=half.device)
    own_mirror = (index == 0) | (2 * index == width)
    grid = rows @ (half @ (columns[:, : half.shape[2]] * torch.where(own_mirror, 0.5, 1.0)).T)
    return grid + grid.flip(1, 2).roll([1, 1], [1, 2])


def _averaged_values(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Squared magnitudes of the cells' complex means. All is linear up to there, so two small products do it."""
    down = torch.view_as_real(torch.fft.fft(rows)).roll(x.shape[1] // 2, 1)
    across = torch.view_as_real(torch.fft.fft(columns)).roll(x.shape[2] // 2, 1)
    cells = rows.shape[0]
    parts = torch.cat([down[..., 0], down[..., 1]]) @ (x @ torch.cat([across[..., 0], across[..., 1]]).T)
    real = parts[:, :cells, :cells] - parts[:, cells:, cells:]
    imaginary = parts[:, :cells, cells:] + parts[:, cells:, :cells]
    return real.square() + imaginary.square()
