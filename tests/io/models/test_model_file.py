import json
import os

import pytest
import safetensors
import safetensors.torch
import torch

import sartorch
from sartorch import InputError, Pipeline, Step
from sartorch.classify import LDA
from sartorch.io.atomic import write_files
from tests.helpers import blobs


@pytest.fixture
def saved(tmp_path):
    sartorch.save(Pipeline(LDA()).fit(*blobs()), tmp_path / "m.safetensors")
    return tmp_path / "m.safetensors"


def with_header(path, **changes):
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["sartorch"]) | changes
    path.write_bytes(
        safetensors.torch.save(safetensors.torch.load(path.read_bytes()), {"sartorch": json.dumps(header)})
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-9]), "truncated"),
        (lambda p: torch.save({"a": 1}, p), "not a model file"),
        (lambda p: safetensors.torch.save_file({"a": torch.ones(1)}, p), "not a sartorch model"),
        (lambda p: with_header(p, format=3), "version 3.*Upgrade"),
        (lambda p: with_header(p, model={"type": "os.system", "settings": {"command": "true"}}), "does not have"),
        (lambda p: with_header(p, model={"type": "LDA", "settings": {}}), "damaged"),
        (lambda p: with_header(p, model=7), "damaged"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b"[6,3]", b"[3,6]")), "damaged"),
        (lambda p: p.unlink(), "does not exist"),
    ],
)
def test_a_bad_file_is_refused_by_name(saved, damage, message):
    damage(saved)
    with pytest.raises(InputError, match=f"m.safetensors.*{message}"):
        sartorch.load(saved)


def test_own_steps_load_only_when_passed(tmp_path):
    class Double(Step):
        def _forward(self, x):
            return 2 * x

    sartorch.save(Pipeline(Double()), tmp_path / "m")
    with pytest.raises(InputError, match="Double"):
        sartorch.load(tmp_path / "m")
    assert sartorch.load(tmp_path / "m", steps=[Double])(torch.ones(1, 1)) == 2


def test_an_unfitted_model_is_not_saved(tmp_path):
    with pytest.raises(sartorch.NotFittedError):
        sartorch.save(Pipeline(LDA()), tmp_path / "m")


def test_a_full_disk_leaves_every_old_file_whole(tmp_path, monkeypatch):
    paths = [tmp_path / "a", tmp_path / "b"]
    write_files(dict.fromkeys(paths, b"old"))
    room = [True, False]

    def fsync(descriptor):
        if not room.pop(0):
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="b: No space left"):
        write_files(dict.fromkeys(paths, b"new"))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old", b"old"]


def test_a_users_class_with_the_name_of_one_of_ours_is_told_apart(saved, tmp_path):
    class LDA(Step):
        def _forward(self, x):
            return 2 * x

    assert sartorch.load(saved, steps=[LDA])[0].classifies
    sartorch.save(Pipeline(LDA()), tmp_path / "own")
    assert isinstance(sartorch.load(tmp_path / "own", steps=[LDA])[0], LDA)
    without_modules = {"type": "Pipeline", "settings": {"steps": [{"type": "LDA", "settings": {}}]}}
    with_header(tmp_path / "own", format=1, model=without_modules)  # as the first release wrote it
    assert isinstance(sartorch.load(tmp_path / "own", steps=[LDA])[0], LDA)
