"""A seeded SAR simulator: the data that experiments use when they are given none."""

from sartorch.simulate.chips import simulate_aircraft, simulate_chips
from sartorch.simulate.scenes import simulate_scenes, simulate_ships

__all__ = ["simulate_aircraft", "simulate_chips", "simulate_scenes", "simulate_ships"]
