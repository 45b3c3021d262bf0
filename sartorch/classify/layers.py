"""Network layers whose weights are buffers, so that a fitted network is plain state like any other step's."""

import math

import torch
from torch import Tensor

from sartorch.core.component import Component


class Layer(Component):
    """A weight and a bias, shaped when training starts."""

    weight: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("weight", "bias")

    def start(self, shape: tuple[int, ...], gain: float, rng: torch.Generator, like: Tensor) -> None:
        """Draw weights ``[outputs, inputs, ...]`` of variance ``gain`` over the inputs to a unit."""
        self.weight = (torch.randn(shape, generator=rng, device="cpu") * math.sqrt(gain / math.prod(shape[1:]))).to(
            like
        )
        self.bias = like.new_zeros(shape[0])


class Dense(Layer):
    """``x Wᵀ + b``."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.nn.functional.linear(x, self.weight, self.bias)
