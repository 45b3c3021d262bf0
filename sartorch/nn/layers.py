"""Network layers whose first weights come from a local generator, and never from the global one."""

import math

import torch
from torch import Tensor, nn

from sartorch.core.component import Component
from sartorch.core.runtime.devices import generator_on

LECUN_GAIN = 1  #: of the first weights: it keeps a signal's variance through a linear layer
HE_GAIN = 2  #: and this through a layer with a ReLU, which zeroes half of it


def first_weights(shape: tuple[int, ...], gain: float, rng: torch.Generator) -> Tensor:
    """``[outputs, inputs, ...]``, with the variance ``gain`` over the inputs to a unit."""
    return torch.randn(shape, generator=rng, device="cpu") * math.sqrt(gain / math.prod(shape[1:]))


class SeededConv2d(nn.Conv2d):
    """Torch's convolution, padded to keep the size but for its stride. It is all zeros until ``initialize``."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int = 1, gain: float = HE_GAIN) -> None:
        super().__init__(inputs, outputs, kernel, stride, padding=(kernel - 1) // 2, device="cpu")
        self.gain = gain

    def reset_parameters(self) -> None:
        for values in self.parameters():
            nn.init.zeros_(values)

    def initialize(self, rng: torch.Generator) -> None:
        """Draw the first weights."""
        self.reset_parameters()
        self.weight.data.copy_(first_weights(self.weight.shape, self.gain, rng))


def initialize_layers(network: nn.Module, rng: torch.Generator) -> None:
    """Draw the first weights of each ``SeededConv2d``."""
    for layer in network.modules():
        if isinstance(layer, SeededConv2d):
            layer.initialize(rng)


class Layer(Component):
    """A weight and a bias that are shaped when training starts. They are buffers, as a step's fitted state is."""

    weight: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._declare("weight", "bias")

    def initialize(self, shape: tuple[int, ...], gain: float, rng: torch.Generator, like: Tensor) -> None:
        """Draw the first weights, with the type and device of ``like``. The bias starts at zero."""
        self.weight = first_weights(shape, gain, rng).to(like)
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
        """Reorder the weight once, and not in each call. One that is being trained keeps its optimiser's order."""
        if self.weight.dim() == 4 and not isinstance(self.weight, nn.Parameter):
            self.weight = self.weight.contiguous(memory_format=torch.channels_last)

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
                rng = generator_on(x.device, self.rng)
                kept = torch.rand(x.shape, generator=rng, dtype=torch.float32, device=x.device) >= self.share
                return x * kept / (1 - self.share)
        return x
