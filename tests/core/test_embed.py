"""``Pipeline.embed`` gives the features that a model's last classifier works on."""

import torch
from torch import nn

from sartorch import Pipeline
from sartorch.classify import LDA, Calibrated, KernelRidge, Member, Network, StackingEnsemble
from sartorch.features import HOG
from sartorch.nn import Trainer
from sartorch.preprocess import CenterCrop
from tests.helpers import rayleigh

LABELS = [0, 1] * 6


def test_the_features_of_chips_of_mixed_sizes_are_the_input_of_the_innermost_classifier():
    chips = [rayleigh(side, side, seed=side).float() for side in range(16, 28)]
    model = Pipeline(CenterCrop(16), Calibrated(Pipeline(HOG(), KernelRidge()))).fit(chips, LABELS)
    expected = torch.cat([HOG()(CenterCrop(16)(chip[None])).flatten(1) for chip in chips])
    torch.testing.assert_close(model.embed(chips), expected)


def test_an_ensemble_gives_the_features_of_its_weightiest_member():
    chips = rayleigh(12, 8, 8).float()
    chips[1::2, 0] += 9  # outside the smaller crop
    members = [Member(Pipeline(CenterCrop(side), LDA())) for side in (2, 8)]
    assert Pipeline(StackingEnsemble(members)).fit(chips, LABELS).embed(chips).shape == (12, 64)


def test_a_network_gives_its_last_hidden_layer():
    chips = rayleigh(12, 4, 4).float()
    module = nn.Sequential(nn.Flatten(), nn.Linear(16, 5), nn.ReLU(), nn.Linear(5, 2))
    model = Pipeline(Network(module, Trainer(max_epochs=1))).fit(chips, LABELS)
    torch.testing.assert_close(model.embed(chips), model[0].module[:3](chips).detach())
