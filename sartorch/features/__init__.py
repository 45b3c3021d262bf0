"""Steps that turn images into feature vectors, and the kernels that they use."""

from sartorch.features.azimuth import AzimuthEstimator
from sartorch.features.best import BEST
from sartorch.features.cepstrum import Cepstrum, GridCepstrum
from sartorch.features.columns import OverlapSelection, Standardize
from sartorch.features.hog import HOG
from sartorch.features.image_pca import AlternativeTwoDPCA, TwoDPCA, TwoStagePCA
from sartorch.features.kernels import RBF, Kernel, Linear, Tanh, Volterra
from sartorch.features.pca import PCA, KernelPCA
from sartorch.features.pretrained import Pretrained
from sartorch.features.som import SOM
from sartorch.features.texture import TextureStatistics

__all__ = [
    "BEST",
    "HOG",
    "PCA",
    "RBF",
    "SOM",
    "AlternativeTwoDPCA",
    "AzimuthEstimator",
    "Cepstrum",
    "GridCepstrum",
    "Kernel",
    "KernelPCA",
    "Linear",
    "OverlapSelection",
    "Pretrained",
    "Standardize",
    "Tanh",
    "TextureStatistics",
    "TwoDPCA",
    "TwoStagePCA",
    "Volterra",
]
