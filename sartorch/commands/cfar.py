"""``sartorch cfar``: find bright objects with no model and no labels."""

from typing import Any

from sartorch.detect import CellAveragingCFAR, FixedCFAR, OrderedStatisticCFAR, Prescreener, TwoParameterCFAR
from sartorch.survey.search import Search

_WINDOWED = {"ca": CellAveragingCFAR, "two-parameter": TwoParameterCFAR, "os": OrderedStatisticCFAR}


def run(method: str, pfa: float, guard: int, window: int | None, min_pixels: int, **options: Any) -> bool:
    """Search every image with the prescreener alone."""
    cfar = FixedCFAR(pfa) if method == "fixed" else _WINDOWED[method](pfa, guard, window or guard + 20)
    return Search(**options).run(Prescreener(cfar, min_mass=min_pixels))
