"""Networks, their objectives and optimisers, and the Lightning trainer."""

from sartorch.nn.objective import Objective
from sartorch.nn.pretrained import TimmBackbone
from sartorch.nn.trainer import Trainer

__all__ = ["Objective", "TimmBackbone", "Trainer"]
