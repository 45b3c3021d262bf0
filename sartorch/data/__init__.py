"""Data sets, the protocols that split them, and the simulator."""

from sartorch.data.chips.chipset import ChipSet
from sartorch.data.chips.discover import read_chips
from sartorch.data.protocols.clutter import read_clutter
from sartorch.data.protocols.table import split
from sartorch.data.scenes.discover import read_scenes
from sartorch.data.scenes.sceneset import SceneSet
from sartorch.data.simulate import simulate_aircraft, simulate_chips, simulate_scenes, simulate_ships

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
