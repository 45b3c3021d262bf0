"""The networks of the chip classifiers: a multilayer perceptron (MLP), a small CNN, and A-ConvNet."""

from collections.abc import Iterable

from torch import Tensor, nn

from sartorch.core.runtime.devices import generator
from sartorch.nn.layers import Convolution, Dense, Dropout, Layer

ACTIVATIONS = {"tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "relu": nn.ReLU}


def perceptron(hidden_layers: int, activation: str) -> nn.Sequential:
    """Dense layers with one of ``ACTIVATIONS`` between them."""
    layers: list[nn.Module] = []
    for _ in range(hidden_layers):
        layers += [Dense(), ACTIVATIONS[activation]()]
    return nn.Sequential(*layers, Dense())


def small_cnn(stages: int) -> nn.Sequential:
    """Convolutions of 3 × 3, of which every other halves the size, and two dense layers."""
    layers: list[nn.Module] = []
    for index in range(stages):
        layers += [Convolution(stride=2 if index % 2 == 0 else 1, padding=1), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers, nn.Flatten(), Dense(), nn.ReLU(), Dense())


def a_convnet() -> nn.Sequential:
    """Five convolutions, of which the first three are pooled."""
    pooled: list[nn.Module] = []
    for _ in range(3):
        pooled += [Convolution(), nn.MaxPool2d(2), nn.ReLU()]  # the last two commute, and this order is cheaper
    return nn.Sequential(*pooled, Convolution(), nn.ReLU(), Dropout(0.5), Convolution(), nn.Flatten())


def initialize(network: nn.Sequential, probe: Tensor, sizes: Iterable[tuple[int, ...]], gain: float, seed: int) -> None:
    """Draw the first weights. ``sizes`` has each layer's outputs and, for a convolution, its kernel's two sides.

    One sample, ``probe``, is passed along to show each layer the size of its input.
    """
    rng = generator(seed)
    remaining = iter(sizes)
    for layer in network:
        if isinstance(layer, Layer):
            outputs, *kernel = next(remaining)
            layer.initialize((outputs, probe.shape[1], *kernel), gain, rng, probe)
        probe = layer(probe)
