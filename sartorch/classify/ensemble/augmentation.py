"""Data augmentation that suits SAR: steeper depression angles, mirror images and small rotations."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.classify.ensemble.depression import Layout, find_layout, seen_from
from sartorch.core.checks import check_float, check_int
from sartorch.core.groups import Grouping, groups_of
from sartorch.core.step import Step, Wrapper
from sartorch.core.validation import fit_and_validate
from sartorch.preprocess.rotate import rotate

_MOST_STEEPER = 6000  # copies at other angles; a bound on the time and memory that they add
_MOST_ROTATED = 2000  # chips with their rotated copies, before the steeper copies double them


class _Augmented(NamedTuple):
    images: Tensor
    sources: Tensor  #: the training chip that each shows
    azimuth: Tensor | None


class Augmentation(Wrapper):
    """Data augmentation: train also on each chip as a steeper radar would see it and, with few, on its mirror image.

    It takes the output of ``RemoveBackground`` or ``FrameTarget``. Along range, the target shrinks with the angle's
    cosine, and the shadow with ``cos² / sin``. Each chip, up to 6000, gives one more copy, at the next of ``angles``.

    Args:
        classifier: What is trained.
        depression: The training chips' depression angle, in degrees.
        angles: The depression angles to imitate.
        mirror_below: With fewer chips a class than this, add each mirrored across the line of sight. A vehicle is
            nearly symmetric, so that fills in the aspect on its other side.
        turns: Where mirror images are added, also add each chip rotated either way by these degrees, for the aspects
            next to its own. As many of them are taken, from the first, as keep the chips under 2000.
    """

    def __init__(
        self,
        classifier: Step,
        depression: float = 17.0,
        angles: Sequence[float] = (30.0, 45.0),
        mirror_below: int = 150,
        turns: Sequence[float] = (),
    ) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.depression = check_float("depression", depression, 0, 90)
        self.angles = [check_float("angles", angle, 0, 90) for angle in angles]
        self.mirror_below = check_int("mirror_below", mirror_below, 0)
        self.turns = [check_float("turns", angle, 0, 180) for angle in turns]

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        copies = self._augmented(x, y, azimuth)
        groups = groups_of(self._groups(), copies.sources)
        self.classifier._fit_within(copies.images, y[copies.sources], copies.azimuth, groups)

    def _fit_and_validate(self, x: Tensor, y: Tensor, azimuth: Tensor | None, grouping: Grouping) -> Tensor:
        copies = self._augmented(x, y, azimuth)
        scores = fit_and_validate(
            self.classifier, copies.images, y[copies.sources], copies.azimuth, grouping.of(copies.sources)
        )
        return scores[: len(x)]

    def _augmented(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> _Augmented:
        """All that is trained on, the chips themselves first."""
        layout = find_layout(x)
        copies = _Augmented(x, torch.arange(len(x), device=x.device), azimuth)
        classes = int(y.max()) + 1
        if len(x) < self.mirror_below * classes:
            copies = _joined([copies, _mirrored(copies, layout)])
            pairs = max(0, (_MOST_ROTATED // len(copies.images) - 1) // 2)
            rotated = [_rotated(copies, layout, sign * angle) for angle in self.turns[:pairs] for sign in (1, -1)]
            copies = _joined([copies, *rotated])
        images, shown = self._with_steeper_copies(copies.images, layout)
        return _Augmented(images, copies.sources[shown], None if copies.azimuth is None else copies.azimuth[shown])

    def _with_steeper_copies(self, x: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        """The chips followed by their copies at each angle, and for each of those the chip that it shows."""
        everything = torch.arange(len(x), device=x.device)
        chosen = everything[:: 1 + len(x) // _MOST_STEEPER]
        per_angle = [chosen[first :: len(self.angles)] for first in range(len(self.angles))]
        sources = torch.cat([everything, *per_angle])
        copies = x.new_empty(len(sources), *x.shape[1:])
        copies[: len(x)] = x
        filled = len(x)
        for angle, indices in zip(self.angles, per_angle, strict=True):
            for part in indices.split(64):
                copies[filled : filled + len(part)] = seen_from(x[part], layout, self.depression, angle)
                filled += len(part)
        return copies, sources

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, azimuth)


def _joined(parts: list[_Augmented]) -> _Augmented:
    azimuths = [part.azimuth for part in parts if part.azimuth is not None]
    images = torch.cat([part.images for part in parts])
    sources = torch.cat([part.sources for part in parts])
    return _Augmented(images, sources, torch.cat(azimuths) if azimuths else None)


def _mirrored(copies: _Augmented, layout: Layout) -> _Augmented:
    """Mirrored across the line of sight."""
    images = copies.images.flip(1 if layout.range_is_horizontal else 2)
    line_of_sight = 90 if layout.range_is_horizontal else 0  # its azimuth
    azimuth = None if copies.azimuth is None else (2 * line_of_sight - copies.azimuth) % 360
    return _Augmented(images, copies.sources, azimuth)


def _rotated(copies: _Augmented, layout: Layout, degrees: float) -> _Augmented:
    """Rotated anticlockwise about the targets, which lie off the middle where room is left for a shadow."""
    along_range = 2 if layout.range_is_horizontal else 1
    off_middle = round(float(layout.centre) - (copies.images.shape[along_range] - 1) / 2)
    side = abs(off_middle)
    padded = pad(copies.images, [side] * 4)  # so that nothing is rolled over the edge
    rotated = rotate(padded.roll(-off_middle, along_range), padded.new_full((len(padded),), degrees))
    images = pad(rotated.roll(off_middle, along_range), [-side] * 4)
    azimuth = None if copies.azimuth is None else (copies.azimuth - degrees) % 360
    return _Augmented(images, copies.sources, azimuth)
