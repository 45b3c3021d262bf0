"""``sartorch cfar``: find bright objects with no model and no labels."""

from typing import Any

from sartorch.commands import search
from sartorch.detect import SceneCFAR


def run(method: str, pfa: float, guard: int | None, window: int | None, min_pixels: int, **options: Any) -> bool:
    """Search every scene with the prescreener alone."""
    return search.run(model=SceneCFAR(method, pfa, guard, window, min_pixels), **options)
