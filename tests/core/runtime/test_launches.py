"""How many operations and waits the main jobs cost a GPU, counted with the stand-in."""

import hydra
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import sartorch
from sartorch.data import simulate_chips, simulate_ships, split
from sartorch.detect import DenseDetector
from sartorch.experiment.build import build_pipeline
from sartorch.features import SOM
from sartorch.nn import Trainer
from sartorch.nn import objective as loading
from sartorch.nn.dense_network import ResidualFPN
from sartorch.nn.muon import Muon
from tests.detectors import SHIPS, sea
from tests.helpers import rand, tiny_weights
from tests.stand_in import GPU, reset, stand_in_gpu


def step_counter(counts, steps):
    """A callback that adds the operations and the waits of each step but an epoch's first to ``steps``."""

    def count(trainer, task, batch, number):
        if number > 1:
            steps.append((counts.operations.total(), counts.waits))
        reset(counts)

    return LambdaCallback(on_train_batch_start=count)


@pytest.mark.slow
def test_ships_on_a_crowded_scene():
    seas = [scene.image / scene.image.nanmean() for scene in simulate_ships(8, land=False).scenes]
    image = torch.cat([torch.cat([seas[(row + column) % 12] for column in range(16)], 1) for row in range(4)])
    ships = sartorch.load("ships")
    expected = ships.search(image)
    with stand_in_gpu() as counts:
        ships.to(GPU)
        reset(counts)
        found = ships.search(image).to(torch.device("cpu"))
    assert image.shape == (2048, 8192)
    assert 400 < len(found) == len(expected)
    assert_close(found.scores, expected.scores, atol=1e-4, rtol=0)
    assert counts.operations.total() <= 2000
    assert counts.waits <= 80


@pytest.mark.slow
def test_whole_steps_of_dense_and_of_its_gate(monkeypatch):
    def pinned_ahead(make, seeds, workers, pin):
        assert pin
        return (tree_map(torch.Tensor.pin_memory, make(torch.Generator().manual_seed(seed))) for seed in seeds)

    monkeypatch.setattr(loading, "made_ahead", pinned_ahead)  # the stand-in cannot follow into a worker
    minimise, steps = Trainer.minimise, {}

    def counted(trainer, network, *arguments):
        watch = step_counter(counts, steps.setdefault(type(network).__name__, []))
        return minimise(trainer._replace(callbacks=[watch]), network, *arguments)

    monkeypatch.setattr(Trainer, "minimise", counted)
    with stand_in_gpu() as counts:
        trainer = Trainer(1, 16, optimizer="muon", validation_fraction=0)
        DenseDetector(trainer, start=sartorch.load("ships")).to(GPU).fit([sea(0)], [SHIPS])
    assert set(steps) == {"DenseNetwork", "GateNetwork"}
    for counted_steps in steps.values():
        operations, waits = zip(*counted_steps, strict=True)
        assert 0 < max(operations) <= 350
        assert max(waits) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["AConvNet", "ConvNet", "FineTune"])
def test_a_step_with_dropout_or_augmentation_makes_the_host_wait_for_nothing(name):
    chips, steps = simulate_chips(2, size=96), []
    arguments = ["test_resnet", tiny_weights(), 32] if name == "FineTune" else []
    with stand_in_gpu() as counts:
        trainer = Trainer(1, 3, validation_fraction=0, callbacks=[step_counter(counts, steps)])
        model = getattr(sartorch.classify, name)(*arguments, trainer=trainer).to(GPU)
        model.fit(torch.stack(chips.images).to(GPU), chips.labels)
    assert len(steps) > 3
    assert {waits for _, waits in steps} == {0}


@pytest.mark.slow
def test_a_small_fit_of_the_recogniser():
    with hydra.initialize_config_module("sartorch.conf", version_base="1.3"):
        model = build_pipeline(hydra.compose("train", ["experiment=recognizer"]))
    [data] = split(simulate_chips(20))
    expected = model.clone().fit(data.train.images, data.train.labels).predict(data.test.images)
    with stand_in_gpu() as counts:
        model.to(GPU)
        reset(counts)
        model.fit(data.train.images, data.train.labels)
        assert counts.waits <= 200
        labels = model.predict(data.test.images)
    assert sum(first == second for first, second in zip(labels, expected, strict=True)) >= 0.95 * len(expected)


def test_a_soms_epoch_takes_as_many_operations_for_more_samples():
    totals = []
    for samples in (2000, 8000):
        with stand_in_gpu() as counts:
            x = rand(samples, 20, dtype=torch.float32).to(GPU)
            reset(counts)
            SOM(61, epochs=5).fit(x)
        totals.append((counts.operations.total(), counts.waits))
    assert totals[0] == totals[1]
    assert counts.waits == 1  # for the check of the input


def test_muon_takes_the_same_steps_in_batches():
    def stepped(device):
        network = torch.nn.ModuleList([ResidualFPN([24, 48, 64, 24]), *(torch.nn.Linear(600, 256) for _ in range(3))])
        for seed, weight in enumerate(network.to(device).parameters()):
            weight.data.copy_(rand(*weight.shape, seed=seed))
        optimizer = Muon(list(network.parameters()), 0.1, 0.1)
        for step in range(3):
            for seed, weight in enumerate(network.parameters()):
                is_unused = (step, seed) == (1, 4)
                weight.grad = None if is_unused else (rand(*weight.shape, seed=99 * step + seed) - 0.5).to(weight)
            optimizer.step()
        return [weight.detach().cpu() for weight in network.parameters()]

    expected = stepped("cpu")
    with stand_in_gpu() as counts:
        assert_close(stepped(GPU), expected)
    assert counts.operations["baddbmm"] > 0
