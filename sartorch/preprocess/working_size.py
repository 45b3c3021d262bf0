"""Choosing the size at which a set of chips is worked on."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from sartorch.core.batches import LazyList, as_samples, joined_batches
from sartorch.core.checks import MAX_SIDE, as_real, check_float, check_int, check_size
from sartorch.core.step import PixelStep
from sartorch.core.streams import is_stream
from sartorch.preprocess.extent import find_extent, is_distinct, span_of
from sartorch.preprocess.geometry import centre_crop, resize

_MOST = 0.9  # the share of the chips, and of the targets, that must fit whole
#: MSTAR's vehicles are about a quarter of a 128-pixel chip long, and the vehicle steps are made for that.
_USUAL_SHARE = 0.27
_LONG_SHARE = 0.375  # targets longer than this share of the side are shrunk to the usual one
#: Resampling blurs, so a chip without a distinct target is cut down instead while it is under this many sides wide.
_CUT_WITHIN = 1.6
_FEW_SIZES = 16  # a set that was cut to one size for each class or each collection has no more


class WorkingSize(PixelStep):
    """Bring chips of any size to one square that suits their targets: ``[N, H, W]`` to ``[N, S, S]``.

    ``fit`` measures the chips and their targets. Small chips stay as they are. Large ones are cut down to their middle
    where the targets fit in it, and are otherwise shrunk, all by one factor, so that a longer target stays longer.

    Args:
        side: The most that ``S`` may be.
        room_for: The size of a crop that follows. If that is larger than ``side``, it takes its place.
        zoom: The factor, up to 1, in place of the one that ``fit`` would choose.
        close_cut: If the chips have many sizes, take them to be cut close to their targets, and resize each whole. A
            target then fills its chip, and its size is lost.

    Attributes:
        sides: The side of the square that is cut from a chip, or 0 if each is resized whole, and ``S``.

    >>> WorkingSize().fit(torch.ones(2, 512, 512)).sides
    tensor([512, 128])
    """

    takes_channels = True
    needs_fit = True
    fixed_shape = False
    fits_mixed_sizes = True
    fit_samples = 128  # enough for a few quantiles
    sides: Tensor

    def __init__(
        self, side: int = 128, room_for: int | Sequence[int] = 1, zoom: float | None = None, close_cut: bool = False
    ) -> None:
        super().__init__()
        self.side = check_int("side", side, most=MAX_SIDE)
        self.room_for = check_size("room_for", room_for)
        self.zoom = None if zoom is None else check_float("zoom", zoom, 0, 1, "(]")
        self.close_cut = bool(close_cut)
        self._declare("sides")
        self._restore()

    def fit(self, x: Any, y: Any = None, azimuth: Any = None, *, groups: Any = None) -> Self:
        """Measure chips ``x``, which may be a list of mixed sizes, and return the step."""
        if is_stream(x):
            return super().fit(x)
        chips = as_samples(x, images=True)
        if isinstance(chips, Tensor) or not chips:
            return super().fit(chips)
        if isinstance(chips, LazyList):
            chips = chips[:: 1 + len(chips) // self.fit_samples]
        for chip in chips:
            self._check_dims(chip[None])
        longer_sides = sorted(max(chip.shape[-2:]) for chip in chips)
        side = longer_sides[int(_MOST * len(chips))]
        super().fit(joined_batches([as_real(centre_crop(chip[None], side, side)) for chip in chips]))
        if self.close_cut and len({chip.shape for chip in chips}) > _FEW_SIZES:
            self.sides[0] = 0
            self._restore()
        return self

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        chip_side = max(x.shape[-2:])
        limit = max(self.side, *self.room_for)
        if self.zoom is not None:
            cut = min(chip_side, round(limit / self.zoom))
            working = max(1, round(cut * self.zoom))
        elif chip_side > limit:
            cut = _side_to_cut(centre_crop(x, chip_side, chip_side), limit)
            working = limit
        else:
            cut = working = chip_side
        self.sides = torch.tensor([cut, working], device=x.device)
        self._restore()

    def _restore(self) -> None:
        self._cut, self._working = self.sides.tolist() or [0, 0]

    def _forward(self, x: Tensor) -> Tensor:
        if self._cut > 0:
            x = centre_crop(x, self._cut, self._cut)
        return x if self._cut == self._working else resize(x, self._working, self._working)


def _side_to_cut(x: Tensor, limit: int) -> int:
    """Return the side of the part of square chips that is to fill ``limit`` pixels."""
    chip_side = x.shape[-1]
    measured_side = min(chip_side, 128)  # what find_extent is made for
    extent = find_extent(resize(x, measured_side, measured_side))
    if not is_distinct(extent):
        return limit if chip_side <= _CUT_WITHIN * limit else chip_side
    pixel = chip_side / measured_side
    span = pixel * span_of(extent, _MOST)
    length = pixel * float(extent.length.median())
    if span <= limit and length <= _LONG_SHARE * limit:
        return limit
    wanted = max(1.15 * span, length / _USUAL_SHARE)  # with some room around the target
    return min(chip_side, round(wanted))
