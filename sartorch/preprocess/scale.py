"""Steps that change each sample's values and keep its shape."""

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import check_float
from sartorch.core.step import PixelStep, Step


def per_sample(values: Tensor, x: Tensor) -> Tensor:
    """Shape one value a sample, ``[N]``, to broadcast against ``x``."""
    return values.reshape([-1] + [1] * (x.dim() - 1))


def unit_norm(x: Tensor) -> Tensor:
    """Divide each sample by its Euclidean length. A blank sample stays blank."""
    peak = x.detach().flatten(1).abs().amax(1).clamp_min(numerics.TINY)
    x = x / per_sample(peak, x)  # so that the squares neither overflow nor vanish
    length = torch.linalg.vector_norm(x.flatten(1), dim=1).clamp_min(1e-6)  # 1 or more, but for a blank sample
    return x / per_sample(length, x)


class UnitNorm(Step):
    """L2 normalisation: ``x / |x|`` for each sample, which removes the radar's gain.

    >>> UnitNorm()(torch.tensor([[3.0, 4.0]]))
    tensor([[0.6000, 0.8000]])
    """

    chunk_values = PixelStep.chunk_values

    def _forward(self, x: Tensor) -> Tensor:
        return unit_norm(x)


class RemoveMean(Step):
    """Mean removal: subtract each sample's own mean.

    >>> RemoveMean()(torch.tensor([[1.0, 3.0]]))
    tensor([[-1.,  1.]])
    """

    chunk_values = PixelStep.chunk_values

    def _forward(self, x: Tensor) -> Tensor:
        return x - per_sample(x.flatten(1).mean(1), x)


class Power(Step):
    """Power transform: ``sign(x) |x| ** exponent``. Below 1 it keeps a few bright scatterers from dominating.

    Args:
        exponent: Positive. The default takes the square root.

    >>> Power(0.5)(torch.tensor([[0.0, 9.0]]))
    tensor([[0., 3.]])
    """

    chunk_values = PixelStep.chunk_values

    def __init__(self, exponent: float = 0.5) -> None:
        super().__init__()
        self.exponent = check_float("exponent", exponent)

    def _forward(self, x: Tensor) -> Tensor:
        # The floor keeps the gradient finite at 0.
        return x.sign() * x.abs().clamp_min(numerics.TINY).pow(self.exponent)
