"""Classifiers that see more than one view of a chip."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.classify.depression import Layout, find_layout, seen_from
from sartorch.core.checks import number, whole
from sartorch.core.step import Step, Wrapper

_MOST_VIEWS = 6000  # at other angles; a bound on the time and memory that they add
_CHIPS_AT_ONCE = 64


class ShiftSearch(Wrapper):
    """Each class's best score over the chip as it is, and moved ``shift`` pixels up, down, left and right.

    Args:
        classifier: Any chip classifier. It is trained on the chips as they are.
        shift: In pixels. What leaves the chip at one edge comes back at the other. With 0, nothing is moved.
    """

    def __init__(self, classifier: Step, shift: int = 2) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.shift = whole("shift", shift, 0)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.classifier.fit(x, y, azimuth)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        moves = [[0, 0]]
        if self.shift > 0:
            moves += [[-self.shift, 0], [self.shift, 0], [0, -self.shift], [0, self.shift]]
        scores = [self.classifier(x.roll(move, [1, 2]), azimuth) for move in moves]
        return torch.stack(scores).amax(0)


class ExtraViews(Wrapper):
    """Train also on each chip as a steeper radar would see it and, if chips are few, on its mirror image.

    It takes the output of ``RemoveBackground``. Along range, the target shrinks with the angle's cosine, and the
    shadow with ``cos² / sin``. Each chip, up to 6000, gives one more view, at the next of ``angles``.

    Args:
        classifier: What is trained.
        depression: The training chips' angle, in degrees.
        angles: The angles to imitate.
        mirror_below: With fewer chips a class than this, add each mirrored across the line of sight. A vehicle is
            nearly symmetric, so that fills in the aspect on its other side.
    """

    def __init__(
        self,
        classifier: Step,
        depression: float = 17.0,
        angles: Sequence[float] = (30.0, 45.0),
        mirror_below: int = 150,
    ) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.depression = number("depression", depression, 0, 90)
        self.angles = [number("angles", angle, 0, 90) for angle in angles]
        self.mirror_below = whole("mirror_below", mirror_below, 0)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        layout = find_layout(x)
        classes = int(y.max()) + 1
        if len(x) < self.mirror_below * classes:
            x, y, azimuth = _with_mirror_images(x, y, azimuth, layout)
        views, sources = self._with_steeper_views(x, layout)
        self.classifier.fit(views, y[sources], None if azimuth is None else azimuth[sources])

    def _with_steeper_views(self, x: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
        """The chips followed by their views at each angle, and for each of those the chip that it shows."""
        everything = torch.arange(len(x), device=x.device)
        chosen = everything[:: 1 + len(x) // _MOST_VIEWS]
        groups = [chosen[first :: len(self.angles)] for first in range(len(self.angles))]
        sources = torch.cat([everything, *groups])
        views = x.new_empty(len(sources), *x.shape[1:])
        views[: len(x)] = x
        filled = len(x)
        for angle, group in zip(self.angles, groups, strict=True):
            for part in group.split(_CHIPS_AT_ONCE):
                views[filled : filled + len(part)] = seen_from(x[part], layout, self.depression, angle)
                filled += len(part)
        return views, sources

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, azimuth)


def _with_mirror_images(
    x: Tensor, y: Tensor, azimuth: Tensor | None, layout: Layout
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The chips, labels and azimuths, followed by those of the chips mirrored across the line of sight."""
    mirrored = x.flip(1 if layout.range_is_horizontal else 2)
    if azimuth is not None:
        line_of_sight = 90 if layout.range_is_horizontal else 0  # its azimuth
        azimuth = torch.cat([azimuth, (2 * line_of_sight - azimuth) % 360])
    return torch.cat([x, mirrored]), y.repeat(2), azimuth
