"""A user's own network, from its class to the commands."""

import copy
import json
import shutil
import sys

import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import InputError
from sartorch.classify import Network
from sartorch.nn import Trainer
from sartorch.testing.steps import Chips
from tests import own_network
from tests.helpers import table
from tests.own_network import MLP, Net, Unscriptable

X, Y, _ = Chips().draw(dtype=torch.float32)


def test_it_learns_and_stays_in_evaluation_mode():
    model = Network(module := Net.seeded(), Trainer(40, 8, 0.02, validation_fraction=0)).fit(X, Y).train()
    assert model.module is module
    assert not any(part.training for part in module.modules())
    assert model(X).shape == (24, 2)
    assert torch.equal(model(X).argmax(1), Y)
    assert module.body[1].num_batches_tracked == 40 * 3


def test_the_best_epochs_buffers_come_with_its_weights():
    noise = torch.tensor([0, 0, 1, 1] * 6)
    model = Network(Net.seeded(), Trainer(30, 32, 0.05, validation_fraction=0.5)).fit(X, noise)
    best = int(model.history[:, 1].argmin())
    assert best < len(model.history) - 1
    assert model.module.body[1].num_batches_tracked == best + 1


def test_a_second_fit_and_a_clone_start_anew():
    model = Network(Net.seeded(), Trainer(2)).fit(X, Y)
    first = copy.deepcopy(model.state_dict())
    assert_close(model.clone().fit(X, Y).state_dict(), first)
    assert_close(model.fit(X, Y).state_dict(), first)


def test_it_resumes_to_the_same_weights(tmp_path, monkeypatch):
    def fitted(folder):
        return Network(Net.seeded(), Trainer(4, 8, validation_fraction=0.25, checkpoints=tmp_path / folder)).fit(X, Y)

    expected = fitted("a").state_dict()
    forward = Net.forward

    def failing(self, x):
        if self.training and self.body[1].num_batches_tracked == 7:
            raise MemoryError
        return forward(self, x)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Net, "forward", failing)
        fitted("b")
    assert_close(fitted("b").state_dict(), expected)


@pytest.mark.slow
@pytest.mark.usefixtures("workers_end_cleanly")
def test_it_trains_in_two_processes():
    model = Network(Net.seeded(), Trainer(30, 12, 0.02, validation_fraction=0, devices=2)).fit(X, Y)
    assert torch.equal(model(X).argmax(1), Y)
    assert model.module.body[1].num_batches_tracked == 60


@pytest.mark.parametrize(("module", "is_named"), [(MLP, True), (Unscriptable, False)])
def test_any_module_is_saved_and_exported(module, is_named, tmp_path):
    model = sartorch.Pipeline(Network(module(3), Trainer(2))).fit(X, Y)
    sartorch.save(model, tmp_path / "m")
    sartorch.export(model, tmp_path / "m.pt")
    if is_named:
        with pytest.raises(InputError, match=r"--import tests\.own_network"):
            sartorch.load(tmp_path / "m")
    for twin in (sartorch.load(tmp_path / "m", steps=[MLP]), torch.jit.load(tmp_path / "m.pt")):
        assert_close(twin(X), model(X))


def test_a_module_that_does_not_fit_is_told():
    with pytest.raises(InputError, match=r"logits \[N, 2\].*gives \[2, 1\]"):
        Network(Net(1)).fit(X, Y)
    with pytest.raises(InputError, match=r"Linear cannot take samples of shape \[1, 20, 18\]"):
        Network(torch.nn.Linear(5, 2)).fit(X, Y)
    with pytest.raises(InputError, match="an instance"):
        Network(Net)


EXPERIMENT = """# @package _global_
steps:
  crop: {_target_: sartorch.preprocess.CenterCrop, size: 32}
  classifier: {_target_: sartorch.classify.Network, module: {_target_: lab_nets.Net}, trainer: "${trainer}"}
"""


@pytest.mark.slow
def test_from_a_configuration_of_the_users_to_every_command(chip_folder, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(own_network.__file__, tmp_path / "lab_nets.py")
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/mine.yaml").write_text(EXPERIMENT)
    words = "experiment=mine", "--config-dir", "conf", f"data.root={chip_folder}", "trainer.max_epochs=2"
    cli("train", *words, "hydra.run.dir=run")
    cli("train", *words, "-m", "seed=0,1", "hydra.sweep.dir=sweep")
    assert (tmp_path / "sweep/0/predictions.csv").read_text() == (tmp_path / "run/predictions.csv").read_text()
    scores = torch.tensor(
        [json.loads((tmp_path / f"sweep/{job}/metrics.json").read_text())["accuracy"] for job in "01"]
    )
    [line] = table((tmp_path / "sweep/seeds.csv").read_text())
    assert [float(line[key]) for key in ("accuracy", "accuracy_std")] == pytest.approx(
        [float(scores.mean()), float(scores.std())], abs=1e-5
    )

    for command in (["predict", "run", chip_folder], ["evaluate", "run", chip_folder], ["export", "run", "-o", "m.pt"]):
        assert "--import lab_nets" in cli(*command, status=2).err
        cli(*command, "--import", "lab_nets")
    scene = next(chip_folder.rglob("*.png"))
    cli("detect", "ships", scene, "--classify", "run", "--import", tmp_path / "lab_nets.py")
    assert "Cannot import nothing" in cli("info", "run", "--import", "nothing", status=2).err
