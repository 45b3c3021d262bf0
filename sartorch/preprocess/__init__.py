"""Steps that crop, scale, align and clean images."""

from sartorch.preprocess.align import Align
from sartorch.preprocess.background import RemoveBackground
from sartorch.preprocess.center import CenterOnTarget
from sartorch.preprocess.clutter import SuppressClutter
from sartorch.preprocess.crop import CenterCrop
from sartorch.preprocess.lee import LeeFilter
from sartorch.preprocess.median import MedianFilter
from sartorch.preprocess.otsu import Otsu
from sartorch.preprocess.rotate import Upright
from sartorch.preprocess.scale import Power, RemoveMean, UnitNorm
from sartorch.preprocess.smooth import GaussianSmooth
from sartorch.preprocess.taper import Taper

__all__ = [
    "Align",
    "CenterCrop",
    "CenterOnTarget",
    "GaussianSmooth",
    "LeeFilter",
    "MedianFilter",
    "Otsu",
    "Power",
    "RemoveBackground",
    "RemoveMean",
    "SuppressClutter",
    "Taper",
    "UnitNorm",
    "Upright",
]
