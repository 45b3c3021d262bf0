"""The Nyström form of a kernel: the features of a few landmarks stand in for those of all samples."""

from collections.abc import Iterator

from torch import Tensor

from sartorch.core import eigen
from sartorch.core.devices import permutation
from sartorch.core.products import require_gram_fits
from sartorch.features.kernels import Kernel


class Landmarks:
    """``count`` seeded samples, and features whose dot products approximate the kernel."""

    def __init__(self, kernel: Kernel, x: Tensor, count: int, seed: int) -> None:
        require_gram_fits(count, "The landmarks", "Use fewer.")
        self.kernel, self.samples = kernel, x[permutation(len(x), seed, x.device)[:count]]
        values, vectors, _ = eigen.leading(kernel.gram(self.samples))
        self.whitening, self.colouring = vectors / values.sqrt(), vectors * values.sqrt()

    def features(self, x: Tensor) -> Iterator[Tensor]:
        """The features of ``x``, a chunk at a time."""
        return (self.kernel(chunk, self.samples) @ self.whitening for chunk in x.split(2048))
