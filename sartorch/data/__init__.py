"""Data sets of chips and of scenes, and the protocols that split them. The simulator's functions are offered too."""

import importlib
from typing import TYPE_CHECKING, Any

from sartorch.data.chip_reader import read_chips
from sartorch.data.chipset import ChipSet
from sartorch.data.protocols.clutter import read_clutter
from sartorch.data.protocols.table import split
from sartorch.data.scene_reader import read_scenes
from sartorch.data.sceneset import SceneSet

if TYPE_CHECKING:
    from sartorch.simulate import simulate_aircraft, simulate_chips, simulate_scenes, simulate_ships

__all__ = [
    "ChipSet",
    "SceneSet",
    "read_chips",
    "read_clutter",
    "read_scenes",
    "simulate_aircraft",
    "simulate_chips",
    "simulate_scenes",
    "simulate_ships",
    "split",
]


def __getattr__(name: str) -> Any:
    """Import the simulator's functions on first use, since the simulator is built on this package."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("sartorch.simulate"), name)
