"""Steps that crop, scale, align and clean images."""

from sartorch.preprocess.clutter import SuppressClutter
from sartorch.preprocess.crop import CenterCrop
from sartorch.preprocess.rotate import Upright
from sartorch.preprocess.scale import Power, RemoveMean, UnitNorm
from sartorch.preprocess.smooth import GaussianSmooth

__all__ = ["CenterCrop", "GaussianSmooth", "Power", "RemoveMean", "SuppressClutter", "UnitNorm", "Upright"]
