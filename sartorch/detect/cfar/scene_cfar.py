"""The search that needs no model, with windows that suit each scene's resolution."""

import math
from dataclasses import dataclass

from sartorch.detect import DBSCAN, CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, Prescreener, TwoParameterCFAR
from sartorch.detect.cfar.thresholds import CFAR, LARGEST_STEP

_WINDOWED = {"ca": CellAveragingCFAR, "two-parameter": TwoParameterCFAR, "os": OrderedStatisticCFAR}
_USUAL_GUARD = 41  # pixels, and the least that is chosen: 400 m at Sentinel-1's spacing
_RING = 10  # samples of clutter on each side of the guard square, where no window is given
_LONGEST_SHIP = 400  # metres
_LONGEST_DETECTION = 1.25  # times that, or the guard, for smears and wakes
_USUAL_SIZE = 400  # pixels: the least limit on a detection's side
_WIDEST_GAP = 12  # metres between the bright parts of one ship
_GAP_RANGE = (5, 64)  # pixels


@dataclass(frozen=True)
class SceneCFAR:
    """The settings of ``sartorch cfar``. Without ``guard`` and ``window``, it is made anew for each scene."""

    method: str = "ca"
    pfa: float = 1e-6
    guard: int | None = None
    window: int | None = None
    min_pixels: int = 3

    def __post_init__(self) -> None:
        self.suited_to((1, 1), None)  # refuses bad settings before any work

    def suited_to(self, shape: tuple[int, int], resolution: tuple[float, float] | None) -> Prescreener:
        """The detector for a scene of this shape, with these metres a row and a column."""
        if resolution is None or self.guard is not None or self.window is not None:
            guard = _USUAL_GUARD if self.guard is None else self.guard
            longest = max(_USUAL_SIZE, math.ceil(_LONGEST_DETECTION * guard))
            return Prescreener(self._cfar(guard, 1), None, self.min_pixels, longest, drop_sidelobes=True)
        metres = min(resolution)
        pixels = min(_LONGEST_SHIP / metres, 2 * max(shape) / 3, min(shape))  # a ring must fit into the scene
        doublings = math.floor(math.log2(max(1, pixels / (_USUAL_GUARD - 1))))
        step = min(LARGEST_STEP, 2**doublings)
        guard = max(_USUAL_GUARD, round(pixels / step) // 2 * 2 + 1)
        narrowest, widest = _GAP_RANGE
        cluster = DBSCAN(min(widest, max(narrowest, _WIDEST_GAP / metres)), min_samples=1)
        longest = max(_USUAL_SIZE, math.ceil(min(_LONGEST_DETECTION * _LONGEST_SHIP / metres, max(shape))))
        return Prescreener(self._cfar(guard, step), cluster, self.min_pixels, longest, drop_sidelobes=True)

    def _cfar(self, guard: int, step: int) -> CFAR:
        if self.method == "fixed":
            return FixedCFAR(self.pfa)
        return _WINDOWED[self.method](self.pfa, guard, self.window or guard + 2 * _RING, step=step)
