"""torch's Datasets, into ``fit`` and out of the readers."""

import pickle
import weakref
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.testing import assert_close
from torch.utils.data import ChainDataset, DataLoader, Dataset, Subset, TensorDataset

from sartorch import InputError, Pipeline
from sartorch.classify import LDA, NearestNeighbors, Network
from sartorch.core.runtime.devices import seeded_globally
from sartorch.data import read_chips, simulate_chips, simulate_scenes
from sartorch.detect import TwoStageDetector
from sartorch.nn import Trainer
from sartorch.preprocess import CenterCrop, Upright
from tests.helpers import rand


def network():
    with seeded_globally(0):
        return Network(nn.Sequential(nn.Flatten(), nn.Linear(64, 3)), Trainer(2, 8, validation_fraction=0.2))


def test_a_loader_with_workers_reads_the_files_and_keeps_none(chip_folder):
    chips = read_chips(chip_folder)
    chips = chips.of(chips.chips[::14])  # of one size
    images, labels = map(torch.cat, zip(*DataLoader(chips, batch_size=4, num_workers=2), strict=True))
    assert_close(images[:, 0], torch.tensor(np.stack([Image.open(chip.file) for chip in chips])).float())
    assert [chips.classes[label] for label in labels] == chips.labels
    assert chips[-1][0].dim() == 3
    assert all(chip.image is None for chip in chips)


def test_a_set_in_memory_goes_to_a_spawned_worker_by_value():
    chips = simulate_chips(1, size=32)
    sent = pickle.loads(ForkingPickler.dumps(chips))
    assert_close(sent[3], chips[3])
    assert not any(image.is_shared() for image in chips.images)


def test_a_chip_set_or_a_part_of_it_brings_its_names_and_azimuths():
    chips = simulate_chips(2, size=32)
    model = Pipeline(Upright(), NearestNeighbors())
    expected = model.clone().fit(chips.images[::2], chips.labels[::2], chips.azimuth[::2])
    model.fit(Subset(chips, range(0, len(chips), 2)))
    assert model.classes == expected.classes
    assert_close(model.scores(chips), expected.scores(chips.images, chips.azimuth))


@pytest.mark.parametrize("make", [LDA, network, lambda: Pipeline(CenterCrop(8), network())])
def test_a_dataset_gives_the_model_that_its_tensors_do(make):
    x, y = rand(30, 8, 8).float(), torch.arange(30) % 3
    assert_close(make().fit(TensorDataset(x[:, None], y))(x), make().fit(x, y)(x))


class Counted(Dataset):
    """Knows the most of its samples that were ever in memory at once."""

    classes = ["c", "b", "a"]

    def __init__(self):
        self.alive = []
        self.most = 0

    def __len__(self):
        return 600

    def __getitem__(self, index):
        sample = np.full((9 + index % 2, 9), index % 3 + 1, np.float32)
        self.alive = [each for each in self.alive if each() is not None] + [weakref.ref(sample)]
        self.most = max(self.most, len(self.alive))
        return sample, index % 3


def test_a_network_never_holds_a_dataset():
    dataset = Counted()
    model = Pipeline(CenterCrop(8), network()).fit(dataset)
    assert model.classes == ["a", "b", "c"]
    assert 8 <= dataset.most < 100


@pytest.mark.slow
def test_a_run_on_more_chips_than_fit_in_memory_gives_the_same_model(train, chip_folder, tmp_path, monkeypatch):
    words = f"data.root={chip_folder}", "experiment=aconvnet", "trainer.max_epochs=1", "trainer.min_steps=0", "stress=9"
    train(*words)
    expected = (tmp_path / "run/model.safetensors").read_bytes()
    for module in ("data.decoding", "core.chain"):
        monkeypatch.setattr(f"sartorch.{module}.memory_budget", lambda: 100_000)
    chips = read_chips(chip_folder).readable()
    assert len(chips.images) == 240
    assert sum(chip.image.nbytes for chip in chips if chip.image is not None) <= 100_000
    train(*words)
    assert (tmp_path / "run/model.safetensors").read_bytes() == expected


def test_a_detector_fits_on_a_scene_set_or_on_items_like_its():
    scenes = simulate_scenes(2, size=384)
    images, targets = zip(*DataLoader(scenes, batch_size=None, num_workers=1), strict=True)
    assert_close(images[0][0], scenes.scenes[0].image)
    assert [scenes.classes[label] for label in targets[0]["labels"]] == [box.label for box in scenes.scenes[0].targets]
    expected = TwoStageDetector().fit([image[0] for image in images], [each["boxes"] for each in targets])
    for dataset in (scenes, Subset(scenes, [0, 1, 2]), Subset(list(zip(images, targets, strict=True)), [0, 1, 2])):
        assert_close(TwoStageDetector().fit(dataset).state_dict(), expected.state_dict())


def test_each_fault_names_its_remedy():
    pairs = TensorDataset(rand(4, 8, 8), torch.arange(4))
    faults = {
        "cannot be shuffled": ChainDataset([]),
        "is empty": Subset(pairs, []),
        "got no labels": TensorDataset(rand(4, 8, 8)),
        "index 2 holds NaN": TensorDataset(rand(4, 8, 8).index_fill(0, torch.tensor(2), torch.nan), torch.arange(4)),
        "differ in size": Counted(),
    }
    for remedy, dataset in faults.items():
        with pytest.raises(InputError, match=remedy):
            LDA().fit(dataset)
    with pytest.raises(InputError, match="DataLoader's dataset"):
        TwoStageDetector().fit(DataLoader(pairs))
    with pytest.raises(InputError, match="needs the boxes"):
        TwoStageDetector().fit([rand(8, 8)])
