"""``sartorch cfar``: find bright objects with no model and no labels."""

from typing import Any

from sartorch.commands.search import search_and_write
from sartorch.detect import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, Prescreener, TwoParameterCFAR

_WINDOWED = {"ca": CellAveragingCFAR, "two-parameter": TwoParameterCFAR, "os": OrderedStatisticCFAR}
_RING = 10  # pixels of clutter on each side of the guard square, where no window is given


def run(method: str, pfa: float, guard: int, window: int | None, min_pixels: int, **options: Any) -> bool:
    """Search every image with the prescreener alone."""
    window = window or guard + 2 * _RING
    cfar = FixedCFAR(pfa) if method == "fixed" else _WINDOWED[method](pfa, guard, window)
    return search_and_write(Prescreener(cfar, min_mass=min_pixels), namer=None, **options)
