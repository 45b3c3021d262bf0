"""An export holds nothing but the model, and a model file loses nothing of a user's module."""

import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import sartorch
from sartorch import InputError, Pipeline
from sartorch.classify import LDA, MLP, Member, Network
from sartorch.nn import Trainer
from sartorch.preprocess import CenterCrop, Otsu
from tests.helpers import rand

X, Y = rand(12, 8, 8).float(), torch.arange(12) % 2


def content(path):
    if not zipfile.is_zipfile(path):
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(name.encode() + archive.read(name) for name in archive.namelist())


@pytest.mark.parametrize("ending", ["pt", *(pytest.param(each, marks=pytest.mark.slow) for each in ("pt2", "onnx"))])
def test_an_export_holds_no_path_and_no_example_chip(ending, tmp_path):
    network = MLP([3], trainer=Trainer(1, checkpoints=tmp_path / "kept"))
    model = Pipeline(Member(Pipeline(CenterCrop(8), network))).fit(X, Y)
    model.notes = {"data": "the-fingerprint"}
    sartorch.export(model, tmp_path / f"m.{ending}")
    written = content(tmp_path / f"m.{ending}")
    for secret in (tmp_path, Path(sartorch.__file__).parent, sys.prefix, "site-packages", "the-fingerprint"):
        assert str(secret).encode() not in written
    assert not any(chip.numpy().tobytes() in written for chip in X)
    assert model.notes and network.trainer.checkpoints


@pytest.mark.slow
def test_a_program_gives_no_answer_for_a_chip_with_nan(tmp_path):
    sartorch.export(Pipeline(Otsu(), LDA()).fit(X, Y), tmp_path / "m.pt2")
    chips = X[:3].clone()
    chips[1, 0, 0] = torch.nan
    assert torch.export.load(tmp_path / "m.pt2").module()(chips).isnan().all(1).tolist() == [False, True, False]


class Projection(nn.Module):
    def __init__(self, kind="tensor"):
        super().__init__()
        self.kind = kind
        self.gain = 1.0
        self.out = nn.Sequential(nn.LeakyReLU(), nn.Linear(4, 2))
        basis = torch.randn(64, 4)
        if kind == "tensor":
            self.basis = basis
        else:
            self.register_buffer("basis", basis, persistent=kind != "transient")

    def forward(self, x):
        return self.out(self.gain * x.flatten(1) @ self.basis)


@pytest.mark.parametrize("kind", ["tensor", "transient", "number", "layer", "setting"])
def test_a_network_comes_back_as_it_was_saved(kind, tmp_path):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = Projection(kind)
    module.gain = 3.0 if kind == "number" else 1.0
    module.out[0] = nn.Tanh() if kind == "layer" else nn.LeakyReLU(0.5 if kind == "setting" else 0.01)
    model = Network(module, Trainer(1)).fit(X, Y)
    sartorch.save(model, tmp_path / "m")
    assert_close(sartorch.load(tmp_path / "m")(X), model(X))


class Shift(sartorch.Step):
    needs_fit = True

    def __init__(self, options=None):
        super().__init__()
        self.options = options
        self.mean = np.zeros(1)

    def _fit(self, x, y, azimuth):
        if self.options["learn"]:
            self.mean = x.mean().numpy()

    def _forward(self, x):
        return x - float(self.mean.sum())


def test_a_step_that_would_lose_what_it_learnt_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Shift\.mean is lost"):
        sartorch.save(Pipeline(Shift({"learn": True}), LDA()).fit(X, Y), tmp_path / "m")
    assert not (tmp_path / "m").exists()
    sartorch.save(Pipeline(Shift({"learn": False}), LDA()).fit(X, Y), tmp_path / "m")
    assert sartorch.load(tmp_path / "m", steps=[Shift])[0].options == {"learn": False}
