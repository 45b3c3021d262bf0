"""Network layers whose weights are buffers, so that a fitted network is plain state like any other step's."""

import math

import torch
from torch import Tensor

from sartorch.core.component import Component

LECUN_GAIN = 1  #: of the first weights: it keeps a signal's variance through a linear layer
HE_GAIN = 2  #: and this through a layer with a ReLU, which zeroes half of it


class Layer(Component):
    """A weight and a bias, shaped when training starts."""

    weight: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("weight", "bias")

    def start(self, shape: tuple[int, ...], gain: float, rng: torch.Generator, like: Tensor) -> None:
        """Draw weights ``[outputs, inputs, ...]`` of variance ``gain`` over the inputs to a unit.

        They take the type and device of ``like``. The bias starts at zero.
        """
        inputs = math.prod(shape[1:])
        weight = torch.randn(shape, generator=rng, device="cpu") * math.sqrt(gain / inputs)
        self.weight = weight.to(like)
        self.bias = like.new_zeros(shape[0])


class Dense(Layer):
    """``x Wᵀ + b``."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.nn.functional.linear(x, self.weight, self.bias)


class Convolution(Layer):
    """A 2-D convolution, computed with the channels last, which is the faster order on the CPU."""

    def __init__(self, stride: int = 1, padding: int = 0) -> None:
        super().__init__()
        self.stride = stride
        self.padding = padding

    def _restore(self) -> None:
        if self.weight.dim() == 4:
            # Once, and not in each call. Through data, as the weight is a parameter when DDP hands its result back.
            self.weight.data = self.weight.data.contiguous(memory_format=torch.channels_last)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.to(memory_format=torch.channels_last)
        return torch.nn.functional.conv2d(x, weight, self.bias, self.stride, self.padding)


class Dropout(Component):
    """Dropout that acts only while the trainer has lent it a generator, so that it never draws on the global one."""

    def __init__(self, share: float) -> None:
        super().__init__()
        self.share = share
        self.rng: torch.Generator | None = None

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
            if self.training and self.rng is not None:
                kept = torch.rand(x.shape, generator=self.rng, dtype=torch.float32) >= self.share
                return x * kept.to(x.device) / (1 - self.share)
        return x
