"""Fine-tuning timm's networks, with random weights from a file."""

import sys

import huggingface_hub
import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import Pipeline
from sartorch.classify import FineTune
from sartorch.classify.fine_tune import _Augmenter
from sartorch.core.runtime.devices import generator
from sartorch.data import simulate_chips
from sartorch.nn import Trainer
from sartorch.nn.augmentation import flipped, symmetries
from sartorch.preprocess import Resize, WorkingSize
from tests.helpers import rand, rayleigh, tiny_weights


def bars(count, seed):
    """A bright bar in the middle, of a length that is the class."""
    chips, labels = rayleigh(count, 48, 48, seed=seed).float(), torch.arange(count) % 2
    for chip, label in zip(chips, labels.tolist(), strict=True):
        chip[22:26, 20 - 6 * label : 28 + 6 * label] *= 8
    return chips, labels


@pytest.mark.slow
def test_it_learns_whatever_the_gain_and_is_deployed_without_timm(tmp_path, monkeypatch):
    trainer = Trainer(15, 16, 0.005, validation_fraction=0)
    model = Pipeline(FineTune("test_resnet", tiny_weights(), 32, trainer=trainer)).fit(*bars(64, 0))
    chips, labels = bars(40, 1)
    assert (model.predict(chips) == labels).float().mean() >= 0.95
    assert_close(model(chips * 300), model(chips), atol=1e-3, rtol=1e-3)
    sartorch.save(model, tmp_path / "m")
    monkeypatch.setitem(sys.modules, "timm", None)
    sartorch.export(sartorch.load(tmp_path / "m"), tmp_path / "m.pt")
    assert_close(torch.jit.load(tmp_path / "m.pt")(chips), model(chips), atol=1e-4, rtol=1e-4)


def test_chips_are_flipped_only_across_their_shadows():
    square = rand(5, 5)
    assert len({tuple(flipped(square, flip).flatten().tolist()) for flip in range(8)}) == 8
    vehicles = torch.stack(simulate_chips(12, size=64).images)[:, None].sqrt()
    assert {tuple(symmetries(vehicles)), tuple(symmetries(vehicles.mT))} == {(0, 1), (0, 2)}
    assert symmetries(rayleigh(200, 1, 16, 16)) == list(range(8))


def test_chips_that_are_cut_close_are_resized_whole():
    many_sizes = [rand(20 + side, 30) for side in range(20)]
    step = WorkingSize(close_cut=True).fit(many_sizes)
    assert_close(step(many_sizes[0][None]), Resize(38)(many_sizes[0][None]))
    few_sizes = many_sizes[:2] * 10
    assert_close(WorkingSize(close_cut=True).fit(few_sizes).sides, WorkingSize().fit(few_sizes).sides)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["experiment=finetune"], "local file of weights (network.file)"),
        (["experiment=dense", "detector.backbone=resnet18.a1_in1k"], "file of weights (detector.backbone_file)"),
        (["experiment=finetune", "network.file=my weights.pth"], "my weights.pth do not exist"),
        (["experiment=finetune", "network.name=resnet18.a9"], "Choose from resnet18.a1_in1k"),
    ],
)
def test_missing_weights_are_refused_before_the_data_is_read(words, remedy, cli, monkeypatch):
    def unreachable(*args, **kwargs):
        raise ConnectionError("no route")

    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *args: None)
    monkeypatch.setattr(huggingface_hub, "get_hf_file_metadata", unreachable)
    assert remedy in " ".join(cli("train", *words, "data.root=nowhere", status=2).err.split())


def test_training_views_have_the_grain_of_test_chips():
    trained, tested = (_Augmenter(32, 48, [0])(rayleigh(128, 32, 32), rng) for rng in (generator(0), None))
    assert float(trained[:64].diff().std()) == pytest.approx(float(tested.diff().std()), rel=0.1)
    assert torch.isclose(trained, tested).flatten(1).all(1).tolist() == [False] * 64 + [True] * 64
    assert _Augmenter(32, 48, [0])(rayleigh(1, 32, 32), generator(0)).shape == (1, 1, 48, 48)


@pytest.mark.slow
def test_two_views_score_a_chip_and_its_mirror_image_alike():
    chips, labels = rayleigh(16, 32, 32).float(), torch.arange(16) % 2
    model = FineTune("test_resnet", tiny_weights(), 32, trainer=Trainer(1, validation_fraction=0), views=2)
    model.fit(chips, labels)
    assert_close(model(flipped(chips, int(model.used_flips[1]))), model(chips), atol=1e-4, rtol=1e-4)


def test_smoothed_labels_are_the_probabilities_that_are_learnt():
    network, labels = torch.nn.Linear(2, 2), torch.tensor([0, 1])
    trainer = Trainer(150, 2, 0.1, weight_decay=0, validation_fraction=0)
    trainer.fit(network, torch.eye(2), labels, label_smoothing=0.2)
    assert_close(network(torch.eye(2)).softmax(1), torch.tensor([[0.9, 0.1], [0.1, 0.9]]), atol=0.01, rtol=0)
