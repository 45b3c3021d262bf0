"""Data sets, the protocols that split them, and the simulator."""

from sartorch.data.chipset import ChipSet
from sartorch.data.discover import read_chips
from sartorch.data.protocols import split
from sartorch.data.simulate import simulate_chips

__all__ = ["ChipSet", "read_chips", "simulate_chips", "split"]
