"""Steps that turn images into feature vectors, and the kernels that they use."""

from sartorch.features.kernel_pca import KernelPCA
from sartorch.features.kernels import RBF, Kernel, Linear, Tanh, Volterra
from sartorch.features.pca import PCA

__all__ = ["PCA", "RBF", "Kernel", "KernelPCA", "Linear", "Tanh", "Volterra"]
