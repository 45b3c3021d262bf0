"""The real 2-D cepstrum, and Eryildirim and Cetin's cepstrum of a spectrum averaged over a non-uniform grid."""

import math

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import MAX_SIDE, check_choice, check_float, check_int, exporting
from sartorch.core.step import WORKERS_CHUNK_VALUES, PixelStep
from sartorch.errors import InputError

_MAX_CELLS = 256  # sixteen times the paper's; it keeps a slip from building a huge scan


def squared_magnitude(spectrum: Tensor) -> Tensor:
    """Return ``|z|²``, which costs a fraction of ``abs``."""
    real_squared, imaginary_squared = torch.view_as_real(spectrum).square().unbind(-1)
    return real_squared + imaginary_squared


def floored_log(power: Tensor) -> Tensor:
    """Return the logarithm of ``[N, H, W]``, floored 140 dB under each sample's peak so that a gain only adds to it."""
    resolved = 1e-14  # the square of float32's precision: a power that is lower against the peak is rounding error
    floor = (resolved * power.amax((1, 2), keepdim=True)).clamp_min(numerics.TINY)
    return torch.maximum(power, floor).log_()


class Cepstrum(PixelStep):
    """Real 2-D cepstrum, the inverse Fourier transform of ``ln |X(u, v)|``: ``[N, H, W]`` to the same shape.

    The origin is at ``[0, 0]``. An image's gain changes the value there and no other.

    >>> impulse = torch.zeros(1, 2, 2)
    >>> impulse[0, 0, 0] = torch.e
    >>> Cepstrum()(impulse)
    tensor([[[1., 0.],
             [0., 0.]]])
    """

    splits_channels = True
    chunk_values = WORKERS_CHUNK_VALUES  # each call of an FFT makes its plan anew

    def _forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[1], x.shape[2]
        logarithm = floored_log(squared_magnitude(torch.fft.rfft2(x)))
        # One pass halves the power's logarithm to the magnitude's, and normalises the inverse transforms below.
        logarithm.mul_(0.5 / (height * width))
        # The cepstrum is real and point-symmetric, so only its upper half is transformed.
        upper = torch.fft.ihfft(logarithm, dim=1, norm="forward")
        upper = torch.fft.irfft(upper, width, norm="forward")
        return torch.cat([upper, upper[:, 1 : (height + 1) // 2].flip(1, 2).roll(1, 2)], 1)


def cell_weights(length: int, cells: int, growth: float, decay: float, like: Tensor) -> Tensor:
    """Return the matrix ``[cells, length]`` that averages one axis's frequencies into cells, both in the FFT's order.

    Cell 0 holds frequency 0, and the last cell joins the highest of both signs.
    """
    highest = length // 2
    index = torch.arange(length, device=like.device)
    frequency = torch.where(index > highest, index - length, index)
    distance = frequency.abs()
    # Each cell on one side of zero is one frequency wide, plus its share of the spare ones.
    one_side = cells // 2
    spare = highest - one_side
    ring = torch.zeros_like(index)  # how many cells lie between a frequency's and zero's
    for step in range(one_side):
        last_in_cell = step + math.floor(spare * (step / one_side) ** growth)
        ring = ring + (distance > last_in_cell)
    cell = (ring * frequency.sign()) % cells
    member = cell == torch.arange(cells, device=like.device)[:, None]
    weights = member * (1 + distance).to(like.dtype) ** -decay
    return weights / weights.sum(1, keepdim=True)


def rings(window: int) -> list[tuple[int, int]]:
    """Return the offsets of a square window around the origin, ring by ring outward, each ring in order of angle."""
    span = range(-(window // 2), window - window // 2)
    offsets = [(row, column) for row in span for column in span]
    return sorted(offsets, key=lambda offset: (max(map(abs, offset)), math.atan2(*offset) % math.tau))


class GridCepstrum(PixelStep):
    """2-D cepstrum on a non-uniform grid: ``[N, H, W]`` to ``[N, window²]``.

    It is the middle of the cepstrum of a ``cells × cells`` spectrum, scanned in rings.

    Args:
        cells: Cells along each axis of the grid; even. The default is the paper's.
        window: Side of the window around the cepstrum's origin.
        growth: How fast cells widen with frequency; 1 is a uniform grid.
        decay: Inside a cell, frequency ``f`` has the weight ``(1 + |f|) ** -decay``.
        average: What a cell averages: ``magnitude``, ``power``, or the ``complex`` values with the chip's centre as
            the origin, which makes the coarse cells look at the middle of the chip alone.
        origin: Keep the first value, the only one that depends on the image's gain. Without it there is one fewer.

    >>> GridCepstrum()(torch.rand(3, 64, 64)).shape
    torch.Size([3, 36])
    """

    splits_channels = True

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
        self.cells = check_int("cells", cells, least=2, most=MAX_SIDE)
        self.window = check_int("window", window, least=2, most=MAX_SIDE)
        if self.cells % 2 or not self.window <= self.cells <= _MAX_CELLS:
            raise InputError(f"cells must be even, from window ({window}) to {_MAX_CELLS}; got {cells}.")
        self.growth = check_float("growth", growth, 1, ends="[)")
        self.decay = check_float("decay", decay, 0, 8, "[]")
        self.average = check_choice("average", average, ("magnitude", "power", "complex"))
        self.origin = bool(origin)
        offsets = rings(self.window) if origin else rings(self.window)[1:]
        # Positions in the flattened cepstrum, in which negative offsets wrap around.
        self.scan = [(row % self.cells) * self.cells + column % self.cells for row, column in offsets]

    def _forward(self, x: Tensor) -> Tensor:
        if min(x.shape[1], x.shape[2]) < self.cells:
            raise InputError(
                f"GridCepstrum needs chips of at least {self.cells} pixels a side, got {list(x.shape[1:])}."
            )
        rows = cell_weights(x.shape[1], self.cells, self.growth, self.decay, x)
        columns = cell_weights(x.shape[2], self.cells, self.growth, self.decay, x)
        if self.average == "complex":
            logarithm = 0.5 * floored_log(_averaged_values(x, rows, columns))  # half, for the magnitude's
        else:
            spectrum = _half_power_spectrum(x)
            if self.average == "magnitude":
                spectrum = spectrum.clamp_min(1e-36).sqrt()  # keeps the root's gradient finite at 0
            logarithm = floored_log(_averaged(spectrum, rows, columns))
        cepstrum = torch.view_as_real(torch.fft.ifft2(logarithm))[..., 0]
        return cepstrum.flatten(1).index_select(1, torch.tensor(self.scan, device=x.device))


def _half_power_spectrum(x: Tensor) -> Tensor:
    """Return the squared magnitudes of a real FFT. An export takes products, as onnxruntime's FFT is far slower."""
    if exporting():  # each frequency is a cell of its own
        rows = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        columns = torch.eye(x.shape[2] // 2 + 1, x.shape[2], dtype=x.dtype, device=x.device)
        return _averaged_values(x, rows, columns)
    return squared_magnitude(torch.fft.rfft2(x))


def _averaged(half: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the cell means of a point-symmetric spectrum, from the half that a real FFT gives."""
    width = columns.shape[1]
    index = torch.arange(half.shape[2], device=half.device)
    own_mirror = (index == 0) | (2 * index == width)  # these columns would count twice
    half_columns = columns[:, : half.shape[2]] * torch.where(own_mirror, 0.5, 1.0)
    grid = rows @ (half @ half_columns.T)
    return grid + grid.flip(1, 2).roll([1, 1], [1, 2])


def _averaged_values(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the squared magnitudes of the cells' complex means. The means are linear, so two small products do it."""
    products = _pixel_weights(rows) @ (x @ _pixel_weights(columns).T)
    # Its four blocks are the four real products that make up a complex one.
    down, across = rows.shape[0], columns.shape[0]
    real = products[:, :down, :across] - products[:, down:, across:]
    imaginary = products[:, :down, across:] + products[:, down:, :across]
    return real.square() + imaginary.square()


def _pixel_weights(weights: Tensor) -> Tensor:
    """Return ``cell_weights`` as they act on pixels, ``[2 cells, length]``, with the middle pixel as the origin.

    The real parts stand above the imaginary ones.
    """
    return torch.cat(torch.view_as_real(torch.fft.fft(weights)).unbind(-1)).roll(weights.shape[1] // 2, 1)
