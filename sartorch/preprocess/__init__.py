"""Steps that crop, scale, align, filter and segment chips."""

from sartorch.preprocess.decompositions import DualPolarization, Pauli, SubApertures
from sartorch.preprocess.filters import GaussianSmooth, LeeFilter, MedianFilter, Taper
from sartorch.preprocess.frame import FrameTarget, TurnLevel
from sartorch.preprocess.geometry import Align, CenterCrop, Resize, Upright
from sartorch.preprocess.scale import Power, RemoveMean, UnitNorm
from sartorch.preprocess.target import CenterOnTarget, RemoveBackground
from sartorch.preprocess.thresholds import Otsu, QuantileStretch, SuppressClutter
from sartorch.preprocess.working_size import WorkingSize

__all__ = [
    "Align",
    "CenterCrop",
    "CenterOnTarget",
    "DualPolarization",
    "FrameTarget",
    "GaussianSmooth",
    "LeeFilter",
    "MedianFilter",
    "Otsu",
    "Pauli",
    "Power",
    "QuantileStretch",
    "RemoveBackground",
    "RemoveMean",
    "Resize",
    "SubApertures",
    "SuppressClutter",
    "Taper",
    "TurnLevel",
    "UnitNorm",
    "Upright",
    "WorkingSize",
]
