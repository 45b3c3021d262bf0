"""Steps that crop, scale, align and clean images."""

from sartorch.preprocess.clutter import SuppressClutter
from sartorch.preprocess.crop import CenterCrop
from sartorch.preprocess.median import MedianFilter
from sartorch.preprocess.rotate import Upright
from sartorch.preprocess.scale import Power, RemoveMean, UnitNorm
from sartorch.preprocess.smooth import GaussianSmooth
from sartorch.preprocess.taper import Taper

__all__ = [
    "CenterCrop",
    "GaussianSmooth",
    "MedianFilter",
    "Power",
    "RemoveMean",
    "SuppressClutter",
    "Taper",
    "UnitNorm",
    "Upright",
]
