"""Bringing a pretrained network's weights to the scale that the learning rates here are made for.

Before batch norm, the scale of a convolution's weights changes no output, but it divides the learning rate. Recipes
leave it anywhere: in timm's ``resnet18.a1_in1k`` it is up to ten times that of He's initialisation, and at a usual rate
such a network hardly learns.
"""

import copy

import torch
from torch import Tensor, nn

FILTER_NORM = 2.5  #: the greatest root mean square of a layer's filters' norms; chosen on training scenes
_TOLERANCE = 0.01  # of the greatest output


def shrink_normalised_weights(network: nn.Module, images: Tensor) -> None:
    """Scale each convolution before a batch norm down to ``FILTER_NORM``, and leave the network in evaluation mode.

    Its output for ``images`` stays the same. If it would not, as where a skip connection takes such a convolution's
    output too, no weight changes.
    """
    before = copy.deepcopy(network.eval().state_dict())
    with torch.no_grad():
        expected, pairs = _normalised_convolutions(network, images)
        for convolution, norm in pairs:
            _shrink(convolution, norm)
        if not (network(images) - expected).abs().max() <= _TOLERANCE * expected.abs().max():
            network.load_state_dict(before)


def _normalised_convolutions(
    network: nn.Module, images: Tensor
) -> tuple[Tensor, list[tuple[nn.Conv2d, nn.BatchNorm2d]]]:
    """The network's output, and each convolution with the batch norm that takes its output."""
    outputs: list[tuple[nn.Conv2d, Tensor]] = []
    pairs: list[tuple[nn.Conv2d, nn.BatchNorm2d]] = []

    def note_output(convolution: nn.Conv2d, _: tuple[Tensor, ...], output: Tensor) -> None:
        outputs.append((convolution, output))

    def note_pair(norm: nn.BatchNorm2d, inputs: tuple[Tensor, ...]) -> None:
        pairs.extend((convolution, norm) for convolution, output in outputs if output is inputs[0])

    hooks = []
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d) and layer.bias is None:
            hooks.append(layer.register_forward_hook(note_output))
        elif isinstance(layer, nn.BatchNorm2d) and layer.track_running_stats:
            hooks.append(layer.register_forward_pre_hook(note_pair))
    try:
        return network(images), pairs
    finally:
        for hook in hooks:
            hook.remove()


def _shrink(convolution: nn.Conv2d, norm: nn.BatchNorm2d) -> None:
    weight = convolution.weight
    factor = (FILTER_NORM / weight.flatten(1).square().sum(1).mean().sqrt()).clamp_max(1)
    weight.mul_(factor)
    norm.get_buffer("running_mean").mul_(factor)
    norm.get_buffer("running_var").add_(norm.eps).mul_(factor**2).sub_(norm.eps).clamp_min_(0)
