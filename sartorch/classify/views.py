"""Classifiers that see more than one view of a chip."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.checks import number, whole
from sartorch.core.step import Step, Wrapper
from sartorch.preprocess.smooth import gaussian_blur

_MOST_VIEWS = 6000


class ShiftSearch(Wrapper):
    """Each class's best score over the chip as it is, and moved ``shift`` pixels up, down, left and right."""

    def __init__(self, classifier: Step, shift: int = 2) -> None:
        super().__init__(classifier)
        self.takes_images = True
        self.shift = whole("shift", shift, 0)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.classifier.fit(x, y, azimuth)

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        moves = [[0, 0], [-self.shift, 0], [self.shift, 0], [0, -self.shift], [0, self.shift]][
            : 5 if self.shift > 0 else 1
        ]
        return torch.stack([self.classifier(x.roll(move, [1, 2]), azimuth) for move in moves]).amax(0)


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
        sample = x[:: 1 + len(x) // 300]
        centre, shadow = (_centroid(part.clamp_min(0).mean(0)) for part in (sample, -sample))
        across = bool((shadow - centre).abs().argmax() == 1)  # range runs along the rows, not down the columns
        if len(x) < self.mirror_below * (int(y.max()) + 1):
            x, y = torch.cat([x, x.flip(1 if across else 2)]), y.repeat(2)
            azimuth = None if azimuth is None else torch.cat([azimuth, ((180 if across else 0) - azimuth) % 360])
        sources = [torch.arange(len(x), device=x.device)]
        some = sources[0][:: 1 + len(x) // _MOST_VIEWS]
        sources += [some[first :: len(self.angles)] for first in range(len(self.angles))]
        views, filled = x.new_empty(sum(map(len, sources)), *x.shape[1:]), len(x)
        views[:filled] = x
        for angle, members in zip(self.angles, sources[1:], strict=True):
            for part in members.split(64):
                chips = x[part].mT if across else x[part]
                chips = self._steeper(chips, angle, centre[int(across)])
                views[filled : filled + len(part)] = chips.mT if across else chips
                filled += len(part)
        order = torch.cat(sources)
        self.classifier.fit(views, y[order], None if azimuth is None else azimuth[order])

    def _steeper(self, x: Tensor, angle: float, centre: Tensor) -> Tensor:
        def reach(degrees: float) -> tuple[float, float]:
            """From the centre to the far edge of a target 2.5 times as deep as high, and to its shadow's."""
            tilt = math.radians(degrees)
            return math.cos(tilt), math.cos(tilt) * (1.25 + 1 / math.tan(tilt))

        rows = torch.arange(x.shape[1], device=x.device, dtype=x.dtype) - centre
        target, shadow = (
            (1 - (rows[:, None] * (old / new) - rows).abs()).clamp_min(0)
            for old, new in zip(reach(self.depression), reach(angle), strict=True)
        )
        # The target's own dark pixels are negative too, and move with it.
        body = x * (4 * gaussian_blur(x.clamp_min(0), 2.0)).clamp(0, 1)
        moved = target @ body
        return moved + (shadow @ (x - body)) * (1 - (4 * gaussian_blur(moved.clamp_min(0), 2.0)).clamp(0, 1))

    def _forward_posed(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return self.classifier(x, azimuth)


def _centroid(weight: Tensor) -> Tensor:
    weight = weight + 1e-12
    places = [weight.sum(1 - dim) @ torch.arange(weight.shape[dim], device=weight.device).to(weight) for dim in (0, 1)]
    return torch.stack(places) / weight.sum()
