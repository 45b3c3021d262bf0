import copy

import pytest
import torch
from torch import nn

from sartorch.nn.pretrained import FILTER_NORM, shrink_normalised_weights
from tests.helpers import assert_close

IMAGES = torch.linspace(-2, 2, 2 * 2 * 64).sin().view(2, 2, 8, 8)


def convolution(norm, inputs=4):
    layer = nn.Conv2d(inputs, 4, 3, padding=1, bias=False)
    layer.weight.data = norm * nn.functional.normalize(layer.weight.data, dim=(1, 2, 3))
    return layer


def filter_norm(layer):
    return layer.weight.flatten(1).norm(dim=1).mean().item()


def with_statistics(network):
    for _ in range(30):
        network(IMAGES)
    return network.eval()


def test_only_large_weights_before_a_batch_norm_shrink_and_no_output_changes():
    large, small, bare = convolution(20, inputs=2), convolution(1), convolution(20)
    network = with_statistics(nn.Sequential(large, nn.BatchNorm2d(4), nn.ReLU(True), small, nn.BatchNorm2d(4), bare))
    expected = network(IMAGES)
    shrink_normalised_weights(network, IMAGES[:1])
    assert [filter_norm(layer) for layer in (large, small, bare)] == pytest.approx([FILTER_NORM, 1, 20])
    assert_close(network(IMAGES), expected, atol=1e-3, rtol=1e-4)
    assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in network)


class PreActivation(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = convolution(20, inputs=2)
        self.norm = nn.BatchNorm2d(4)

    def forward(self, x):
        x = self.convolution(x)
        return x + self.norm(x)


def test_nothing_changes_where_a_skip_connection_takes_the_output_too():
    network = with_statistics(PreActivation())
    before = copy.deepcopy(network.state_dict())
    shrink_normalised_weights(network, IMAGES)
    assert_close(network.state_dict(), before, atol=0, rtol=0)
