"""The detector of ``sartorch cfar``."""

import math

from sartorch.core.checks import check_choice
from sartorch.detect.boxes.instances import Instances
from sartorch.detect.cfar.dbscan import DBSCAN
from sartorch.detect.cfar.prescreener import Prescreener
from sartorch.detect.cfar.thresholds import (
    CFAR,
    LARGEST_STEP,
    CellAveragingCFAR,
    FixedCFAR,
    OrderedStatisticCFAR,
    TwoParameterCFAR,
)
from sartorch.detect.tiling import MaskedImage

_WINDOWED = {"ca": CellAveragingCFAR, "two-parameter": TwoParameterCFAR, "os": OrderedStatisticCFAR}
_USUAL_GUARD = 41  # pixels, and the least that is chosen: 400 m at Sentinel-1's spacing
_LONGEST_SHIP = 400  # metres
_LONGEST_DETECTION = 1.25  # times that, or the guard, for smears and wakes
_USUAL_SIZE = 400  # pixels: the least limit on a detection's side


class SceneCFAR(Prescreener):
    """CFAR detector for any scene: a ``Prescreener`` that drops sidelobes, with windows that suit the resolution.

    Where a scene gives its resolution and neither side is set, the guard covers a ship of 400 m.

    Args:
        method: ``ca`` for cell averaging, ``two-parameter``, ``os`` for the ordered statistic, or ``fixed``.
        pfa: The share of Rayleigh clutter pixels that raise an alarm.
        guard: The odd side of the square that covers a target. Without a resolution it is 41.
        window: The odd side of the square of clutter around it. By default it is 20 more.
        min_pixels: The fewest pixels in a detection.
    """

    def __init__(
        self,
        method: str = "ca",
        pfa: float = 1e-6,
        guard: int | None = None,
        window: int | None = None,
        min_pixels: int = 3,
    ) -> None:
        check_choice("method", method, [*_WINDOWED, "fixed"])
        side = _USUAL_GUARD if guard is None else guard
        longest = max(_USUAL_SIZE, math.ceil(_LONGEST_DETECTION * side))
        super().__init__(_cfar(method, pfa, side, window), None, min_pixels, longest, drop_sidelobes=True)
        self.method = method
        self.pfa = pfa
        self.guard = guard
        self.window = window
        self.min_pixels = min_pixels

    def _candidates(self, image: MaskedImage, size: int, every_stage: bool) -> list[Instances]:
        if image.resolution is None or self.guard is not None or self.window is not None:
            return super()._candidates(image, size, every_stage)
        suited = self._suited_to(image.shape, min(image.resolution))
        return suited.to(self.max_extent.device)._candidates(image, size, every_stage)

    def _suited_to(self, shape: tuple[int, ...], metres: float) -> Prescreener:
        """The detector for a scene of this shape, with so many metres a pixel."""
        pixels = min(_LONGEST_SHIP / metres, 2 * max(shape) / 3, min(shape))  # a ring must fit into the scene
        doublings = math.floor(math.log2(max(1, pixels / (_USUAL_GUARD - 1))))
        step = min(LARGEST_STEP, 2**doublings)
        guard = max(_USUAL_GUARD, round(pixels / step) // 2 * 2 + 1)
        gap = min(64, max(5, 12 / metres))  # pixels; the bright parts of one ship lie up to 12 m apart
        longest = max(_USUAL_SIZE, math.ceil(min(_LONGEST_DETECTION * _LONGEST_SHIP / metres, max(shape))))
        cfar = _cfar(self.method, self.pfa, guard, None, step)
        return Prescreener(cfar, DBSCAN(gap, min_samples=1), self.min_pixels, longest, drop_sidelobes=True)


def _cfar(method: str, pfa: float, guard: int, window: int | None, step: int = 1) -> CFAR:
    if method == "fixed":
        return FixedCFAR(pfa)
    return _WINDOWED[method](pfa, guard, guard + 20 if window is None else window, step=step)
