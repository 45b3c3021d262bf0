"""A seeded SAR simulator: the data that experiments use when they are given none."""

from sartorch.data.simulate.chips import simulate_chips

__all__ = ["simulate_chips"]
