"""Steps that crop, scale, align and clean images."""

from sartorch.preprocess.align import Align
from sartorch.preprocess.background import RemoveBackground
from sartorch.preprocess.center import CenterOnTarget
from sartorch.preprocess.clutter import SuppressClutter
from sartorch.preprocess.crop import CenterCrop
from sartorch.preprocess.frame import FrameTarget
from sartorch.preprocess.lee import LeeFilter
from sartorch.preprocess.level import TurnLevel
from sartorch.preprocess.median import MedianFilter
from sartorch.preprocess.otsu import Otsu
from sartorch.preprocess.polarimetry import DualPolarization, Pauli
from sartorch.preprocess.resize import Resize
from sartorch.preprocess.rotate import Upright
from sartorch.preprocess.scale import Power, RemoveMean, UnitNorm
from sartorch.preprocess.smooth import GaussianSmooth
from sartorch.preprocess.stretch import QuantileStretch
from sartorch.preprocess.subapertures import SubApertures
from sartorch.preprocess.taper import Taper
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
