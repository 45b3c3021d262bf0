"""The Nyström approximation of a kernel: a few samples, the landmarks, stand in for all."""

from collections.abc import Iterator

from torch import Tensor

from sartorch.core.linalg import eigen
from sartorch.core.linalg.products import product, require_gram_fits
from sartorch.core.runtime.batching import batch_factor
from sartorch.core.runtime.devices import permutation
from sartorch.features.kernels import Kernel

_CHUNK_ROWS = 2048  # samples whose features are in memory at once, on the CPU


class Nystroem:
    """``count`` landmarks drawn at random, and features whose dot products approximate the kernel.

    Attributes:
        samples: The landmarks, as rows.
        whitening: Turns a sample's kernel values with the landmarks into its features.
        colouring: Turns features back into those kernel values.
    """

    def __init__(self, kernel: Kernel, x: Tensor, count: int, seed: int) -> None:
        require_gram_fits(count, "The landmarks", "Use fewer.")
        self.kernel = kernel
        self.chunk_rows = _CHUNK_ROWS * batch_factor(x.device)
        drawn = permutation(len(x), seed, x.device)[:count]
        self.samples = x[drawn]
        values, vectors, _ = eigen.leading(kernel.gram(self.samples))
        self.whitening = vectors / values.sqrt()
        self.colouring = vectors * values.sqrt()

    def features(self, x: Tensor) -> Iterator[Tensor]:
        """Yield the features of ``x``, ``chunk_rows`` at a time."""
        return (product(self.kernel(chunk, self.samples), self.whitening) for chunk in x.split(self.chunk_rows))
