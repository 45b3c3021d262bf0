"""The cross-polarised band of simulated chips. The values are plausible, and come from no measurement."""

import copy
import zlib

import torch

from sartorch.core.runtime.devices import generator
from sartorch.data.simulate.target import Target

BANDS = ("VV", "VH")
GROUND_RATIO = 0.45  #: of VH to VV in amplitude: grass is 7 dB darker
_PLATE_RATIO = 0.2
_ROUGH_RATIO = 0.9
_ROUGH_PARTS = 3
_ROUGH_REACH = 1.1  # metres


def cross_polarised(target: Target, name: str) -> Target:
    """The target as VH shows it. Its plates are dim, and a few rough parts, placed by ``name``, depolarise."""
    order = torch.randperm(len(target.points), generator=generator(zlib.crc32(f"{name} VH".encode())))
    is_rough = torch.cdist(target.points, target.points[order[:_ROUGH_PARTS]]).amin(1) < _ROUGH_REACH
    crossed = copy.copy(target)
    crossed.gain = torch.where(is_rough, _ROUGH_RATIO, _PLATE_RATIO)
    return crossed
